"""Small helpers on top of the public interface."""

import numpy as np

import parpme as pm

BOUNDARIES = ["exterior", "periodic", "reflect"]
SMALL_CASE = """\
# A small case, with a coût in a comment.
[parameters]
width = 0.5

[grid]
lower = [-3, -2]
upper = [3, 2]
cells = [24, 16]

[[operator]]
kind = "fractional"
alpha = 1.5

[phi]
kind = "power"
m = 2

[initial]
expression = "exp(-((x - 0.5)**2 + y**2) / width)"

[time]
end = 0.4
step = 0.05

[output]
every = 0.1
picture = false
"""


def box(cells, boundary="exterior", h=0.25, exterior=0.0):
    lower = -0.4 * h * np.array(cells)
    return pm.Grid(lower, lower + h * np.array(cells), cells, boundary, exterior)


def noise(grid, seed=0):
    return np.random.default_rng(seed).uniform(0, 1, grid.cells)


def apply(operator, grid, values, backend="auto"):
    """L values, on any number of ranks."""
    from parpme.distributed.runtime import MPI

    with pm.matrix(operator, grid, backend=backend) as mat:
        block = tuple(slice(*ends) for ends in mat.getDM().getRanges())
        x, y = mat.createVecs()
        x.array[:] = values[block].T.ravel()
        mat.mult(x, y)
        result = np.zeros(grid.cells)
        result[block] = y.array.reshape(values[block].T.shape).T
    return MPI.COMM_WORLD.allreduce(result)


def initial_field(grid, initial):
    with pm.Simulation(pm.Problem(grid=grid, operator=pm.Laplacian(), initial=initial), end=1, theta=0) as simulation:
        return simulation.solution.gather()


def write_case(folder, text, name="case.toml"):
    """A case file, with the Laplacian unless the text has an operator."""
    path = folder / name
    path.write_text(text + '\n[[operator]]\nkind = "laplacian"\n' * ("[[operator]]" not in text), encoding="utf-8")
    return path
