"""The preconditioners: one matrix-free V-cycle with two ways of coarsening, and PETSc's algebraic multigrid."""
