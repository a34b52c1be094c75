"""What watches a run's steps."""
