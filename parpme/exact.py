"""Solutions known in closed form, for use as initial data and as `exact`.

Each is called as `solution(x, ..., t)`, in N = 1, 2 or 3 dimensions. It is for you to set the matching equation.

Examples
--------
>>> solution = pm.exact.Barenblatt(m=2)
>>> grid = pm.Grid(-6, 6, 256)
>>> problem = pm.Problem(grid=grid, operator=pm.Laplacian(), phi=pm.Power(2), initial=solution, exact=solution)
>>> pm.solve(problem, start=1, end=2, theta=0).summary["error"]["l1"] < 1e-3
True
"""

from parpme.model.exact import Barenblatt, Extinction, FractionalBarenblatt, NeumannStefan, PoissonKernel

__all__ = ["Barenblatt", "Extinction", "FractionalBarenblatt", "NeumannStefan", "PoissonKernel"]
