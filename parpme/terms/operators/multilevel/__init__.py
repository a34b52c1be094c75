"""The `multilevel` backend: short stencils on the finest grids, and an FFT on one that is four times coarser."""
