"""The decomposition of the grid, and weights as distributed PETSc matrices."""
