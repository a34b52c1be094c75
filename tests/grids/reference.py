"""Dense finite volumes on a product of graded axes, written from the formulas with no use of the package."""

import functools
import math

import numpy as np
from scipy.optimize import root


def line(edges, dimension=1, ends=("closed", "closed")):
    """The cells' volumes, and the matrix of the second difference. An end is "closed", "wall", "ghost" or "ring"."""
    sphere = 1.0 if dimension == 1 else 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
    volumes, centres = sphere * np.diff(edges**dimension) / dimension, (edges[1:] + edges[:-1]) / 2
    area, count = sphere * edges ** (dimension - 1), len(centres)
    matrix = np.zeros((count, count))
    links = [(i, i + 1, area[i + 1] / (centres[i + 1] - centres[i])) for i in range(count - 1)]
    if ends[0] == "ring":
        links.append((0, count - 1, 1 / (centres[0] - edges[0] + edges[-1] - centres[-1])))
    for i, j, conductance in links:
        for a, b in ((i, j), (j, i)):
            matrix[a, b] += conductance
            matrix[a, a] -= conductance
    for cell, end in zip((0, -1), ends):
        if end in ("wall", "ghost"):
            matrix[cell, cell] -= area[cell] / abs(centres[cell] - edges[cell]) / (2 if end == "ghost" else 1)
    return volumes, matrix / volumes[:, None]


def laplacian(edges, radial=None, end="closed", factors=(1, 1, 1)):
    """The volumes and the matrix for fields [x, y, z] that are flattened."""
    volumes, lines = zip(*(line(e, radial if radial and k == 0 else 1, (end, end)) for k, e in enumerate(edges)))
    units = [np.eye(len(part)) for part in lines]
    parts = ([*units[:k], c * own, *units[k + 1 :]] for k, (c, own) in enumerate(zip(factors, lines)))
    return functools.reduce(np.kron, volumes), sum(functools.reduce(np.kron, part) for part in parts)


def function_of(volumes, matrix, symbol):
    """-symbol(-matrix)."""
    scale = np.sqrt(volumes)
    rates, vectors = np.linalg.eigh(-matrix * scale[:, None] / scale)
    rates[rates < 1e-13 * rates.max()] = 0
    return -(vectors * symbol(rates)) @ vectors.T / scale[:, None] * scale


def implicit_steps(terms, u, dt, count):
    """Backward Euler for a sum of (matrix, φ), by Powell's method."""
    shape, u = u.shape, u.ravel()
    for _ in range(count):
        u = root(lambda v, old=u: v - old - dt * sum(matrix @ phi(v) for matrix, phi in terms), u, tol=1e-13).x
    return u.reshape(shape)


def rough_edges(cells, seed=0):
    """From 0 on, with widths that differ up to twentyfold from one cell to the next."""
    random = np.random.default_rng(seed)
    return [np.append(0, np.cumsum(np.exp(random.uniform(-3, 0, n)))) for n in cells]


def orders(errors):
    """Those of errors on grids that are halved."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
