"""Several runs of one case: convergence and scaling."""
