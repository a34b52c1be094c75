"""Write weights as short stencils on the finest grids, and a table on one that is four times coarser."""
