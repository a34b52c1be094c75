"""The search for a steady state."""
