"""The error of time stepping: measured by twin runs on the run's own grid, and held to a given accuracy."""
