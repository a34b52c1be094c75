"""Weights on the lattice, what becomes of them at the box's edge, and integrals over cells. NumPy and SciPy only."""
