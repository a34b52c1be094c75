"""The terms r that depend on u in their own cell only."""
