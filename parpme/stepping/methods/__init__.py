"""The time integrators."""
