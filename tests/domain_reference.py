"""The scheme on domains as dense serial matrices, cell by cell, sharing no code with the package.

Shapes are balls, whose crossings and normals are known in closed form.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from tests.reference import power_weights, second_difference


@dataclass
class Walls:
    """`kinds` maps a wall's name to (value, flux, transfer), each None or a function of (x, ..., t)."""

    grid: object
    kinds: dict
    ball: tuple = None  # Centre and radius.
    periodic: tuple = ()
    cells: list = field(init=False)

    def __post_init__(self):
        self.cells = [i for i in itertools.product(*map(range, self.grid.cells)) if self.holds(self.centre(i))]

    def centre(self, index):
        return np.array(self.grid.lower) + (np.array(index) + 0.5) * self.grid.h

    def holds(self, x):
        return self.ball is None or np.linalg.norm(x - self.ball[0]) < self.ball[1]

    def links(self):
        """Each cell's number with its neighbour's, or else with the wall's name, s, |n_a| and the point on it."""
        numbers, h = {cell: k for k, cell in enumerate(self.cells)}, self.grid.h
        for (k, cell), axis, sign in itertools.product(enumerate(self.cells), range(self.grid.dimension), (-1, 1)):
            step, x, n = sign * np.eye(len(cell), dtype=int)[axis], self.centre(cell), self.grid.cells[axis]
            other = cell + step
            other[axis] %= n if axis in self.periodic else 10**9
            if tuple(other) in numbers:
                yield k, numbers[tuple(other)], None
            elif other[axis] >= n and self.holds(x + step * h / 2):
                yield k, None, (f"{'xyz'[axis]}_{'upper' if sign > 0 else 'lower'}", 0.5, 1.0, x + step * h / 2)
            else:
                d, radius = x - self.ball[0], self.ball[1]
                along = np.sqrt((d @ step) ** 2 + radius**2 - d @ d)
                yield k, None, ("edge", (along - d @ step) / h, along / radius, x + (along - d @ step) * step)


@dataclass
class Operator:
    """L v = W v - (W 1) v + Σ rate (φ(g) - v). `contacts(t)` lists (cell, wall, rate, g)."""

    weights: np.ndarray
    contacts: object
    unwalled: np.ndarray  # The diagonal if walls cut no links.

    def parts(self, phi, u, t):
        """What the other cells give each cell, and what each contact does."""
        v = phi(u)
        gains = [(k, wall, rate * (phi(g) - v[k])) for k, wall, rate, g in self.contacts(t)]
        return self.weights @ v - self.weights.sum(axis=1) * v, gains

    def __call__(self, phi, u, t):
        inner, gains = self.parts(phi, u, t)
        for k, _, gain in gains:
            inner[k] += gain
        return inner

    def diagonal(self, t):
        nu = self.weights.sum(axis=1)
        for k, _, rate, _ in self.contacts(t):
            nu[k] += rate
        return nu


def laplacian(walls, k=lambda *x: 1.0):
    h, ks = walls.grid.h, [k(*walls.centre(cell)) for cell in walls.cells]
    weights, cuts, unwalled = np.zeros((len(ks), len(ks))), [], np.zeros(len(ks))
    for i, j, cut in walls.links():
        if cut:
            cuts.append((i, *cut))
            unwalled[i] += ks[i] / h**2
        elif ks[i] and ks[j] and i != j:
            weights[i, j] += 2 / (1 / ks[i] + 1 / ks[j]) / h**2

    def contacts(t):
        for i, name, s, normal, x in cuts:
            value, _, transfer = walls.kinds[name]
            if value and ks[i]:
                resistance = s * h * h / ks[i] + (h / normal / transfer(*x, t) if transfer else 0)
                yield i, name, 1 / resistance, value(*x, t)

    return Operator(weights, contacts, unwalled + weights.sum(axis=1))


def fractional(walls, alpha, definition, value=None, k=lambda *x: 1.0):
    """`value` is a function of t. Beyond the box, k is that of the cell where a jump starts."""
    grid, cells = walls.grid, np.array(walls.cells)
    if definition == "spectral":
        matrix = np.zeros((1, 1))
        for n in grid.cells:
            line = second_difference(n, "exterior") - np.diag(np.eye(n)[0] + np.eye(n)[-1])
            matrix = np.kron(matrix, np.eye(n)) + np.kron(np.eye(len(matrix)), line)
        values, vectors = np.linalg.eigh(-matrix)
        weights = -(vectors * values ** (alpha / 2)) @ vectors.T / grid.h**alpha
        rates = -weights.sum(axis=1)
        np.fill_diagonal(weights, 0)
        plain = rates
    else:
        table, total = (part / grid.h**alpha for part in power_weights(grid.dimension, alpha, max(grid.cells)))
        table.flat[0] = 0
        box = np.array(list(itertools.product(*map(range, grid.cells))))
        roots = np.sqrt([k(*walls.centre(cell)) for cell in box])
        inside = np.array([walls.holds(walls.centre(cell)) for cell in box])
        to_box = table[tuple(np.abs(cells[:, None] - box).transpose(2, 0, 1))]
        scaled = roots[inside, None] * to_box * roots
        weights = scaled[:, inside]
        plain = scaled[:, ~inside].sum(axis=1) + roots[inside] ** 2 * (total - to_box.sum(axis=1))
        plain = plain * (definition == "restricted")
        rates, felt = plain.copy(), 0.5 + alpha / 4
        for i, _, cut in walls.links() if definition == "restricted" else ():
            if cut:
                _, s, normal, x = cut
                here = walls.centre(cells[i])
                beyond = here + (x - here) / s
                is_in_box = ((beyond > grid.lower) & (beyond < grid.upper)).all()
                link = np.sqrt(k(*here) * k(*(beyond if is_in_box else here)))
                rates[i] += link * normal ** (2 - alpha) * (felt - s) / (1 - felt + s) / grid.h**alpha

    def contacts(t):
        return [(i, "outside", rate, value(t)) for i, rate in enumerate(rates) if rate]

    return Operator(weights, contacts, plain + weights.sum(axis=1))


def patch(walls, cell, name, x):
    """Points (axis, point) and weights on the tangent plane at x, over the face of the link from a cell to x."""
    grid, (nodes, weights) = walls.grid, np.polynomial.legendre.leggauss(6)
    axis = np.abs(x - walls.centre(cell)).argmax()
    normal = x - walls.ball[0] if name == "edge" else np.eye(len(x))[axis]
    points, shares = x[:, None], np.ones(1)
    slopes = np.clip(-normal / normal[axis], -4, 4) * (np.arange(len(x)) != axis)
    rise, room = np.abs(slopes).sum() * grid.h / 2, min(x[axis] - grid.lower[axis], grid.upper[axis] - x[axis])
    slopes *= room / rise if rise > abs(room) else 1  # It stays in the box.
    for other in set(range(len(x))) - {axis}:
        side = np.eye(len(x))[other] + np.eye(len(x))[axis] * slopes[other]
        points = (points[:, :, None] + np.outer(side, grid.h * nodes / 2)[:, None]).reshape(len(x), -1)
        shares = np.outer(shares, weights / 2).ravel()
    return points, shares


def flux_integral(walls, t0, t1):
    """For each cell and wall, by Gauss rules of high order."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    for i, _, cut in walls.links():
        if cut and (flux := walls.kinds[cut[0]][1]):
            points, shares = patch(walls, walls.cells[i], cut[0], cut[3])
            rates = [(shares * flux(*points, t0 + (t1 - t0) * (s + 1) / 2)).sum() for s in nodes]
            mean = weights @ rates / 2
            yield i, cut[0], (t1 - t0) * mean * cut[2] / walls.grid.h


def steps(walls, terms, u, times, source=0.0, reaction=lambda u, *_: 0 * u):
    """The θ-scheme for terms (operator, φ, θ). Returns the field, with NaN outside, and each wall's inflow.

    The reaction has the first term's θ.
    """
    index = tuple(np.array(walls.cells).T)
    result, u, inflows = np.full(u.shape, np.nan), u[index], {}

    x, share = np.array([walls.centre(cell) for cell in walls.cells]).T, terms[0][2]

    def enter(gains, factor):
        for _, wall, gain in gains:
            inflows[wall] = inflows.get(wall, 0) + factor * gain * walls.grid.cell_volume

    for t0, t1 in itertools.pairwise(times):
        dt = t1 - t0
        change, excess, strongest = np.full(len(u), dt * source), np.ones(len(u)), {}
        for i, wall, amount in flux_integral(walls, t0, t1):
            change[i] += amount
            enter([(i, wall, amount)], 1)
        added, courant = change.copy(), 0
        change += dt * (1 - share) * reaction(u, *x, t0)
        for operator, phi, theta in terms:
            if theta < 1:
                change += dt * (1 - theta) * operator(phi, u, t0)
                enter(operator.parts(phi, u, t0)[1], dt * (1 - theta))
                allowed = 1.5 * operator.unwalled.max()
                excess = np.maximum(excess, operator.diagonal(t0) / allowed)
                met = [*u, *(value for *_, value in operator.contacts(t0))]
                levels = np.linspace(min(met) + min(added.min(), 0), max(met) + max(added.max(), 0), 1001)
                slope = (np.diff(phi(levels)) / np.diff(levels)).max()
                courant += dt * (1 - theta) * min(operator.diagonal(t0).max(), allowed) * slope
                strongest |= {i: wall for i, wall, _, _ in sorted(operator.contacts(t0), key=lambda c: c[2])}
        if 0 < courant < 0.5:  # A cell is slowed only if the step is over half its own limit, to a power of 2.
            excess = np.maximum(excess / 2 ** np.floor(np.log2(0.5 / courant)), 1)
        enter([(i, strongest[i], change[i] * (1 - 1 / excess[i])) for i in np.flatnonzero(excess > 1)], -1)
        rho = u + change / excess
        scale = 1 + dt * sum(operator.diagonal(t1) for operator, _, _ in terms)

        def residual(v, rho=rho, t1=t1, dt=dt, scale=scale):
            diffusion = sum(theta * operator(phi, v, t1) for operator, phi, theta in terms)
            return (v - rho - dt * (diffusion + share * reaction(v, *x, t1))) / scale

        u = optimize.root(residual, rho, tol=1e-15).x if any(theta for *_, theta in terms) else rho
        assert np.abs(residual(u)).max() < 1e-12
        for operator, phi, theta in terms:
            enter(operator.parts(phi, u, t1)[1], dt * theta)
    result[index] = u
    return result, inflows


def bounds(walls, terms, u, times, source=0.0, reaction=lambda u, *_: 0 * u, *, widest=False):
    """The constant sub- and supersolution of those steps: each takes the worst of what any cell gets or meets.

    The `widest` also allow for cells that get none of what is added, as slowed ones and those far from a flux may.
    """
    x, share = np.array([walls.centre(cell) for cell in walls.cells]).T, terms[0][2]

    def upper(sign):
        """That of sign · u."""

        def met(t):
            return [sign * value for operator, _, _ in terms for *_, value in operator.contacts(t)]

        def rate(y, t):
            return (sign * reaction(np.full(x.shape[1], sign * y), *x, t)).max()

        y = (sign * u[tuple(np.array(walls.cells).T)]).max()
        for t0, t1 in itertools.pairwise(times):
            dt, y = t1 - t0, max([y, *met(t0)])
            added = np.full(x.shape[1], dt * source)
            for i, _, amount in flux_integral(walls, t0, t1):
                added[i] += amount
            least = 0 if widest else -np.inf
            rho = y + max(max((sign * added).max(), least) + dt * (1 - share) * rate(y, t0), least)
            y = optimize.brentq(
                lambda y, rho=rho, dt=dt, t1=t1: y - dt * share * rate(y, t1) - rho, -50, 50, xtol=1e-13
            )
            y = max([y, *met(t1)])
        return y

    return -upper(-1), upper(1)
