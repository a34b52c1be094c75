"""Integrators, step controllers, and the loop that joins them."""
