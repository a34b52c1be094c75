"""Steady states of random basins, with sinks, weak walls and sealed parts, against a direct solve or a long run."""

import numpy as np
import pytest
from scipy import integrate, sparse
from scipy.sparse.csgraph import connected_components

import parpme as pm
from tests.launch import on_ranks

UNITS = [(1.0, 1.0, 1.0, 0.0), (100.0, 1e-3, 10.0, 0.0), (1e-4, 1e-9, 1e-2, 300.0)]
"""A cell's width, the diffusivity, and the size and the zero of u."""


class Basin:
    """A mask and a conductivity that cut a grid into parts, some of which touch a wall with a value at x = 0.

    Its own terms are in the unit of a cell's time, and for u between 0 and about 1.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.h, self.diffusivity, self.size, self.zero = UNITS[seed // 2 % 3]
        self.shape = shape = (rng.integers(20, 50),) if seed % 2 else tuple(rng.integers(6, 12, 2))
        self.inside = rng.random(shape) > rng.choice([0, 0.06 if seed % 2 else 0.35])
        self.k = 10 ** rng.uniform(-rng.choice([0, 3]), 0, shape) * (rng.random(shape) > rng.choice([0, 0.06]))
        self.has_k = (self.k != 1).any()
        self.transfer = rng.choice([0, np.inf, 10 ** rng.uniform(-8, 0)])
        k, index = (self.k * self.inside).ravel(), np.arange(self.k.size).reshape(shape)
        self.matrix = np.zeros((k.size, k.size))
        for axis in range(len(shape)):
            a, b = (np.delete(index, end, axis).ravel() for end in (-1, 0))
            self.matrix[a, b] = self.matrix[b, a] = 2 * k[a] * k[b] / (k[a] + k[b] + 1e-300)
        self.labels = connected_components(sparse.csr_matrix(self.matrix))[1]
        self.matrix -= np.diag(self.matrix.sum(axis=1))
        self.exits, wall = np.zeros(k.size), index[:1].ravel()
        if self.transfer:
            self.exits[wall] = 2 * k[wall] / (1 + 2 * k[wall] / self.transfer)
        self.start = rng.uniform(0.1, 1, k.size)
        self.parts = [np.flatnonzero(self.labels == n) for n in np.unique(self.labels[self.inside.ravel()])]

    def at(self, values, point):
        cells = [np.clip(x // self.h, 0, n - 1).astype(int) for x, n in zip(point, self.shape)]
        return values.reshape(self.shape)[tuple(np.broadcast_arrays(*cells))]

    def solve(self, power=1, source=None, reaction=None, phi=None):
        """The steady state, with the wall at 0.5. `reaction` takes u, and a function that samples a field."""
        size, zero, rate = self.size, self.zero * (power == 1 and phi is None), self.diffusivity / self.h**2
        unit = size ** (1 - power)
        wall = pm.Neumann(0)
        if self.transfer:
            value, transfer = zero + 0.5 * size, self.transfer * rate * self.h * unit
            wall = pm.Dirichlet(value) if self.transfer == np.inf else pm.Robin(transfer, value)
        problem = pm.Problem(
            grid=pm.Grid([0] * len(self.shape), self.h * np.array(self.shape), self.shape),
            domain=pm.Domain(inside=None if self.inside.all() else self.inside, walls=pm.Neumann(0), x_lower=wall),
            operator=self.diffusivity * unit * pm.Laplacian(conductivity=self.k if self.has_k else None),
            phi=phi or (pm.Power(power) if power != 1 else pm.Linear()),
            initial=zero + size * self.start.reshape(self.shape),
            source=None if source is None else lambda *p: rate * size * self.at(source, p[:-1]),
            reaction=reaction
            and (lambda u, *p: rate * size * reaction((u - zero) / size, lambda field: self.at(field, p[:-1]))),
        )
        solution = pm.solve(problem, end="steady")
        assert solution.summary["steady"]
        self.summary = solution.summary
        return (solution.gather().ravel() - zero) / size

    def long_run(self, phi, reaction, end):
        def rate(t, u):
            return self.matrix @ phi(u) + self.exits * (phi(0.5) - phi(u)) + reaction(u, lambda field: field)

        found = integrate.solve_ivp(rate, (0, end), self.start, method="BDF", rtol=1e-6, atol=1e-9).y[:, -1]
        return np.where(self.inside.ravel(), found, np.nan)


def direct(basin, cells, power, source, leak):
    """A part's steady state by Newton's method in v = φ(u). A sum of its equations takes the place of the first."""
    matrix, exits, start = basin.matrix[np.ix_(cells, cells)], basin.exits[cells], basin.start[cells]
    source, leak, v = source[cells], leak[cells], np.full(len(cells), 0.3**power)
    for _ in range(60):
        u, slope = v ** (1 / power), v ** (1 / power - 1) / power
        gain, loss = exits * (0.5**power - v) + source + leak * (0.3 - u), exits + leak * slope
        residual, jacobian = matrix @ (v - v.mean()) + gain, matrix - np.diag(loss)
        residual[0], jacobian[0] = (gain.sum(), -loss) if loss.any() else ((start - u).sum(), -slope)
        scale = abs(jacobian).max(axis=1)
        v = np.maximum(v - np.linalg.solve(jacobian / scale[:, None], residual / scale), v / 10)
    return v ** (1 / power)


def agrees_with_a_direct_solve(seeds):
    for seed in seeds:
        basin = Basin(seed)
        rng, count = basin.rng, basin.k.size
        power, has_river = rng.choice([1, 1, 2, 0.5]), rng.random() < 0.5
        leak = has_river * (rng.random(count) < 0.08) * 10 ** rng.uniform(-7, 1)
        source, expected = rng.random(count) * (rng.random() < 0.8) * basin.inside.ravel(), np.full(count, np.nan)
        for cells in basin.parts:  # Rain on the parts that can drain it, as much as raises them by about 1.
            tie = (basin.exits + leak)[cells].sum()
            source[cells] *= min(tie, basin.k.ravel()[cells].min() / len(cells) or tie) / len(cells)
            expected[cells] = direct(basin, cells, power, source, leak)
        river = (lambda u, at, leak=leak: at(leak) * (0.3 - u)) if has_river else None
        if has_river and seed % 4 < 2:
            found = basin.solve(power, None, lambda u, at, s=source, leak=leak: at(leak) * (0.3 - u) + at(s))
        else:
            found = basin.solve(power, source, river)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5, err_msg=f"seed {seed}")
        assert not [
            text for text in basin.summary["warnings"] if "source was 0" not in text and "no effect" not in text
        ]


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("seed", range(40))
def test_the_steady_state_is_that_of_a_direct_solve(seed):
    agrees_with_a_direct_solve([seed])


def agrees_with_a_long_run(seeds):
    for seed in seeds:
        basin = Basin(seed)
        basin.transfer, basin.exits, basin.size = 0, 0 * basin.exits, 1.0
        patch = 1.0 * (basin.rng.random(basin.k.size) < 0.5)
        phi, formula, reaction = [
            (None, lambda u: u, lambda u, at, patch=patch: -3 * at(patch) * np.maximum(u - 0.7, 0)),
            (None, lambda u: u, lambda u, at: 5 * u * (1 - u) * (u - 0.55)),
            (
                pm.Table([0, 0.45, 0.65, 1], [0, 1, 1, 2]),
                lambda u: np.interp(u, [0, 0.45, 0.65, 1], [0, 1, 1, 2]),
                None,
            ),
        ][seed // 6 % 3]
        expected = basin.long_run(formula, reaction or (lambda u, at: 0.0), 1e7)
        np.testing.assert_allclose(
            basin.solve(reaction=reaction, phi=phi), expected, rtol=0, atol=5e-3, err_msg=f"seed {seed}"
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 9, 13, 14])
def test_a_limit_that_depends_on_the_path_is_that_of_a_long_run(seed):
    agrees_with_a_long_run([seed])


def is_refused(seeds):
    for seed in seeds:
        basin = Basin(seed)
        sealed = [cells for cells in basin.parts if not basin.exits[cells].any()]
        if sealed:
            source = np.zeros(basin.k.size)
            for cells in basin.parts:
                source[cells] = basin.exits[cells].sum() / len(cells) ** 2
            source[sealed[-1][-1]] = 10 ** basin.rng.uniform(-12, 0)
            leak = 1.0 * ~np.isin(np.arange(basin.k.size), sealed[-1])
            with pytest.raises(pm.RunError, match="there is no steady state"):
                basin.solve(1, source, (lambda u, at, leak=leak: -at(leak) * u) if seed % 3 else None)


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize("first", range(0, 24, 3))
def test_a_source_in_a_sealed_part_is_found_however_weak(first):
    assert any(not Basin(seed).exits[Basin(seed).parts[-1]].any() for seed in range(first, first + 3))
    is_refused(range(first, first + 3))


def some_of_each():
    agrees_with_a_direct_solve(range(100, 106))
    agrees_with_a_long_run([8])
    is_refused(range(100, 102))


@pytest.mark.slow
def test_also_on_three_ranks():
    on_ranks(3, some_of_each)
