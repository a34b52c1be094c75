"""Operators on grids whose cells differ: graded, radial and unbounded ones. All are functions of the Laplacian."""
