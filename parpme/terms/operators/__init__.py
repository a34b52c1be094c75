"""The discrete operator: assembled, as a matrix-free stencil, or by FFT."""
