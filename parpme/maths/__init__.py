"""Grids, nonlinearities, Lévy operators and their weights. NumPy and SciPy only."""
