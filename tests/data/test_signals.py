"""What varies is followed, whichever term names it; what does not is evaluated once, and again if it is changed."""

import functools
import math
import types
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import erf

import parpme as pm
from parpme.model.captured import digest
from parpme.model.formula import Formula
from parpme.model.signal import Signal
from parpme.terms.local.term import LocalTerm
from parpme.terms.local.wall import WallPlace
from parpme.terms.sources.source import Deposit, Source, Supply
from tests.launch import on_ranks

ROD = pm.Grid(0, 1, 12)
SHUT = pm.Domain(walls=pm.Neumann(0))
POWER = 1.0


def problem(**keys):
    return pm.Problem(**{"grid": ROD, "domain": SHUT, "operator": pm.Laplacian(), "initial": 0.0} | keys)


# What varies


def varies(function):
    return Signal("source", function, 1, takes_time=True).varies


class Heater:
    power = 1.0

    def __call__(self, x, t):
        return self.power + 0 * x


def helper(x):
    return POWER * erf(x)


def test_a_function_that_never_reads_t_is_constant():
    spline, table = CubicSpline([0, 1, 2], [0, 1, 0]), np.ones((2, 3)).T
    assert not varies(lambda x, t: math.pi * np.sum([np.exp(-k * x) for k in range(3)], axis=0))
    assert not varies(lambda x, _: helper(x) + spline(x) + table[0, 0])


def test_in_doubt_it_varies():
    look, cached, heater = eval, functools.cache(lambda: POWER), Heater()
    wrapper = functools.wraps(lambda x, t: x)(lambda *arguments: arguments[1])
    doubtful = [
        lambda x, t: t, lambda x, t: (lambda: t)(), lambda x, t: [t for _ in x], lambda x, *rest: rest[0],
        lambda x, t: locals()["t"], lambda x, t: eval("t"), lambda x, t: look("t"), lambda x, t: np.random.rand(),
        lambda x, t: cached(), lambda x, t: heater.power, lambda x, t: Heater.power, lambda x, t: pytest.power,
        lambda x, t: __import__("sys")._getframe().f_locals["t"], lambda x, t: not_yet_defined,  # noqa: F821
        wrapper, heater, heater.__call__, functools.partial(lambda k, x, t: t, 1), np.hypot,
    ]  # fmt: skip
    assert [varies(function) for function in doubtful] == [True] * len(doubtful)


def test_any_change_in_what_a_function_captures_shows(monkeypatch):
    array, space, spline, level = np.zeros((300, 300)), types.SimpleNamespace(k=1), CubicSpline([0, 1], [0, 1]), 0

    def function(x, t):
        return helper(x) + array[5, 7] + space.k + spline(x) + level

    found = [digest(function)]
    assert digest(function) == found[0]
    for change in (
        lambda: array.put(1507, 1e-300), lambda: setattr(space, "k", 2), lambda: spline.c.fill(3),
        lambda: monkeypatch.setitem(globals(), "POWER", 2.0),
    ):  # fmt: skip
        change()
        found.append(digest(function))
    level = 1
    assert len({*found, digest(function)} - {None}) == 6
    assert digest(function, most_bytes=array.nbytes) is None


# What is constant is evaluated once


def outside(function):
    grid = pm.Grid(0, 1, 12, exterior=function)
    return problem(grid=grid, domain=None, operator=pm.FractionalLaplacian(1.0))


PLACES = {
    "source": lambda f: problem(source=f),
    "flux": lambda f: problem(domain=pm.Domain(x_lower=pm.Neumann(f))),
    "exterior": outside,
    "value": lambda f: problem(domain=pm.Domain(walls=pm.Dirichlet(f))),
    "transfer": lambda f: problem(domain=pm.Domain(walls=pm.Robin(f, 1))),
}


@pytest.mark.parametrize(("place", "at_first"), [("source", 60), ("flux", 3), ("exterior", 60)])
def test_constant_data_are_evaluated_once(place, at_first):
    calls = [0]

    def function(x, t):
        calls[0] += 1
        return 1 + np.tanh(x)

    with pm.Simulation(PLACES[place](function), end=1, step=0.05) as simulation:
        simulation.step()
        first = calls[0]
        for _ in range(19):
            simulation.step()
    assert 0 < first <= at_first and calls[0] == first


def switched_by_hand(place, theta=1.0, method="theta"):
    """A function that reads t is never kept, and so gives the answer."""
    level, found = [1.0], []
    make = PLACES.get(place, lambda f: problem(reaction=lambda u, x, t: f(x, t) - u))
    for function in (lambda x, t: level[0] * (2 + np.tanh(x)), lambda x, t: level[0] * (2 + np.tanh(x)) + 0 * t):
        with pm.Simulation(make(function), end=0.008, step=0.001, theta=theta, method=method) as simulation:
            for level[0] in (1.0, 1.0, 3.0, 3.0, 0.0, 0.5, 0.5, 1.0):
                simulation.step()
            found.append(simulation.solution.gather())
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("place", PLACES)
def test_a_program_may_change_them_between_steps(place):
    switched_by_hand(place, theta=0.5)


def test_and_a_reaction():
    rate = [0.0]
    decaying = problem(initial=1.0, reaction=lambda u, x, t: -rate[0] * u)
    with pm.Simulation(decaying, end=3, step=1) as simulation:
        for rate[0] in (1.0, 0.0, 99.0):
            simulation.step()
        np.testing.assert_allclose(simulation.solution.gather(), 1 / 2 / 100, rtol=1e-6)


# The signals of an extension


@dataclass(frozen=True)
class Valve(LocalTerm):
    """A law on the lower wall: u leaves at a rate that is a given function of x and t."""

    opening: object
    account = "x_lower"

    @property
    def signals(self):
        return [Signal("valve.opening", self.opening, 1)]

    def support(self, mesh):
        return WallPlace(mesh.region, 0, "valve", ()).support(mesh, 0, -1)

    def rate(self, u, coefficients, t):
        areas, *points = coefficients
        return -areas * self.signals[0](points, t) * u


@dataclass(frozen=True)
class Unannounced(LocalTerm):
    account, varies = "decay", True

    def rate(self, u, coefficients, t):
        return -u * (t > 0.5)


OPENINGS = [Formula("1e4 * (0.6 < t < 0.6 + 1e-5)", "xt"), lambda x, t: 50 * (0.6 < t < 0.602) * (x < 0.05)]


def valve_opens(opening):
    """Without diffusion the first cell decays by exp(-∫ opening / h)."""
    solution = pm.solve(problem(initial=1.0, operator=1e-12 * pm.Laplacian(), terms=[Valve(opening)]), end=1)
    assert solution.gather()[0] == pytest.approx(math.exp(-0.1 * 12), rel=0.1)
    assert not solution.summary["warnings"]


@pytest.mark.parametrize("opening", OPENINGS, ids=["formula", "function"])
def test_steps_follow_the_signal_of_a_local_term(opening):
    valve_opens(opening)


@pytest.mark.parametrize(
    ("term", "key"),
    [(Valve(OPENINGS[0]), "valve.opening"), (Valve(lambda x, t: t > 1), "valve"), (Unannounced(), "terms")],
)
def test_a_term_that_varies_is_not_autonomous_and_has_no_steady_state(term, key):
    with pm.Simulation(problem(terms=[term]), end=2) as simulation:
        assert not simulation._stepper.system.is_autonomous
    with pytest.raises(pm.InputError, match=f"{key}.*changes in time"):
        pm.solve(problem(terms=[term]), end="steady")


def test_one_that_does_not_is_and_has():
    drained = problem(source=1.0, terms=[Valve(lambda x, t: 4 + 0 * x)])
    with pm.Simulation(drained, end=2) as simulation:
        assert simulation._stepper.system.is_autonomous
    assert pm.solve(drained, end="steady").gather()[0] == pytest.approx(1 / 4)


@dataclass(frozen=True)
class Well(Source):
    """A source in the cell that holds a point."""

    x: float
    power: float
    account, is_concentrated = "well", True

    def supply(self, mesh, timeline):
        cells = np.flatnonzero(abs(mesh.centres(np.arange(mesh.size))[0] - self.x) < mesh.grid.h / 2)
        return Steady(Deposit(np.full(len(cells), mesh.total(self.power)), cells))


@dataclass
class Steady(Supply):
    deposit: Deposit

    def at(self, t):
        return self.deposit


def well_is_added():
    walls = pm.Domain(x_lower=pm.Neumann(Formula("2 * t", "xt")), x_upper=pm.Neumann(0))
    summary = pm.solve(problem(domain=walls, source=0.5, terms=[Well(0.7, 3.0)]), end=2, step=0.5).summary
    assert summary["mass"]["final"] == pytest.approx(4 + 1 + 6)
    assert [summary["walls"]["x_lower"]["inflow"], summary["mass"]["source"]] == pytest.approx([4, 1])
    assert summary["mass"]["well"] == pytest.approx(6)


def test_an_extension_can_be_a_source():
    well_is_added()


def on_each_rank():
    from parpme.distributed.runtime import MPI

    valve_opens(OPENINGS[1])
    well_is_added()
    switched_by_hand("exterior")
    # Only the last rank's function changes, and it has a third of the rod.
    level, is_last = [0.0], MPI.COMM_WORLD.rank == 2
    with pm.Simulation(problem(source=lambda x, t: level[0] + 0 * x), end=2, step=1) as simulation:
        for level[0] in (0.0, 3.0 * is_last):
            simulation.step()
        assert simulation.solution.gather().mean() == pytest.approx(1)
    # Only the last rank's function reads t.
    solution = pm.solve(problem(source=(lambda x, t: t) if is_last else (lambda x, t: 2.0)), end=1)
    assert solution.gather().mean() == pytest.approx((2 + 2 + 0.5) / 3)


@pytest.mark.slow
def test_on_three_ranks():
    on_ranks(3, on_each_rank)
