"""Check on a run's own solution that the cells which stand for all of space have sufficed."""

import math
from dataclasses import dataclass

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES
from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.stencil import axis_stencil
from parpme.mesh.mesh import Mesh
from parpme.model.glance import Glance
from parpme.model.phi.base import EPS
from parpme.model.region import FarEnd
from parpme.stepping.stepper import Stepper
from parpme.terms.operators.lattice import Lattice
from parpme.terms.operators.term import boundary_terms


@dataclass(frozen=True)
class MarginChecks:
    """What counts as too much."""

    near_the_end: float = 0.03
    """The share of the solution beyond half the reach, over the square of the growth rate: about the grid's error."""
    least, most = 1e-6, 1e-2
    """The share `near_the_end` is allowed up to the first on any grid, and from the second on none."""
    steady: float = 1e-3
    """The share of its range by which a steady state may differ from the far value there."""
    shell: float = 8.0
    slowest_fall: float = 0.9
    """A tail is continued from two shells with the first ratio of radii. Their masses have at most the second."""
    cut_off: float = 1e-3
    """The share of the solution in it that a confining drift may hold back, on any grid."""
    unresolved: float = 0.02
    """The share of the solution by which its curvature may show across the added cells. A power law has half of it."""
    sharp, sharp_least = 2.0, 0.03
    """A front is unresolved if its second difference, as a share of the range of u, is above the first times the square
    of the growth rate, which a Gaussian of any width is not, and above the second, where its speed is some 3% off."""
    roundings: float = 64.0
    """The roundings of the far value that each cell may hold."""


CHECKS = MarginChecks()


def _beyond(mesh: Mesh, distance: float) -> np.ndarray:
    """Flags on the cells of the domain whose centres lie more than a distance outside the box."""
    grid, flags = mesh.grid, np.zeros(mesh.shape[::-1][: mesh.dimension], dtype=bool)
    own = np.ix_(*(centres[part] for centres, part in zip(grid.centres, mesh.slices)))
    for x, low, high in zip(own, grid.lower, grid.upper):
        flags |= (x < low - distance) | (x > high + distance)
    return mesh.outside_as(False, flat(flags))


def _change_by_operators(stepper: Stepper, far: float) -> np.ndarray:
    """What they would add to each cell over the whole run, at their present rate."""
    system, state, mesh = stepper.system, stepper.state, stepper.system.mesh
    total, rate = mesh.field(), mesh.field()
    for term, boundary in zip(system.terms, boundary_terms(system.terms, state.time)):
        term.act(boundary, far, system.potential(term.phi, stepper.u, far, mesh.field()), rate)
        total += rate
    return total * (state.time - stepper.plan.time.interval[0])


def _reach_warning(stepper: Stepper, *, fades: bool) -> str | None:
    mesh, state, grid = stepper.system.mesh, stepper.state, stepper.system.mesh.grid
    assert grid.reach and grid.growth and isinstance(far := grid.exterior, float)
    is_outer, longer = _beyond(mesh, grid.reach / 2), f"raise grid.reach from {grid.reach:.3g} in a new run."
    allowed = min(max(CHECKS.near_the_end * math.log(grid.growth) ** 2, CHECKS.least), CHECKS.most)
    if fades and not stepper.plan.time.is_steady:
        (outer,) = mesh.comm.sum(mesh.own_distance(stepper.u[is_outer] - far, is_outer))
        noise = CHECKS.roundings * EPS * abs(far) * mesh.population + mesh.total(state.solver_error_bound)
        if outer - noise > allowed * (whole := mesh.distance(stepper.u, far)):
            return f"{outer / whole:.2g} of the solution has come near the far end of the added cells, so {longer}"
        return None
    (low, high), is_steady = state.seen, stepper.plan.time.is_steady
    field = stepper.u - far if is_steady else _change_by_operators(stepper, min(max(far, low), high))
    (largest,) = mesh.comm.max(np.abs(field[is_outer]).max(initial=0))
    rounding = CHECKS.roundings * EPS * max(-low, high)
    if largest <= (CHECKS.steady if is_steady else allowed) * (high - low) + rounding:
        return None
    if is_steady:
        return (
            f"far away, the steady state still differs from {far:g} by {largest:.2g}, so it depends on where the "
            "added cells end. There may be none on all of space: give time.end a number, or check grid.exterior. "
            f"If there is one, {longer}"
        )
    return (
        "u does not fade far away, and still changes at the far end of the added cells. Errors in the box may then be "
        f"hidden by those out there. If u is level along an axis, give that axis walls; if not, {longer}"
    )


def _tail_warning(stepper: Stepper) -> str | None:
    """A confining drift sweeps the far end clean. What belongs beyond it shows only in how slowly the tail falls."""
    mesh, grid = stepper.system.mesh, stepper.system.mesh.grid
    if mesh.region.far_end != FarEnd.CONFINED:
        return None
    assert grid.reach
    outsides = (_beyond(mesh, grid.reach / 2 / CHECKS.shell**k) for k in (2, 1, 0))
    inner, outer = -np.diff(mesh.comm.sum(*(mesh.own_distance(stepper.u[cells], cells) for cells in outsides)))
    fall, whole = min(outer / inner, CHECKS.slowest_fall) if inner > 0 else 0.0, mesh.distance(stepper.u)
    if (tail := outer * fall / (1 - fall)) <= CHECKS.cut_off * whole:
        return None
    return (
        f"the tail falls so slowly that {tail / whole:.1g} of the solution or more belongs beyond the added cells, and "
        f"is kept within them. Raise grid.reach from {grid.reach:.3g}, by some powers of ten, in a new run."
    )


def _loss_warning(stepper: Stepper) -> str | None:
    """Whether a drift confines is told from samples. If they have misjudged it, a steady state ends up empty."""
    state, problem = stepper.state, stepper.plan.problem
    is_drained = problem.drift and stepper.system.mesh.region.is_held_far_away and stepper.plan.time.is_steady
    if not is_drained or problem.domain or problem.grid.exterior or stepper.system.sources or stepper.system.local:
        return None
    if state.maximum - state.minimum > CHECKS.steady * (state.seen[1] - state.seen[0]):
        return None
    return (
        "all of u has left at the far end of the added cells, as the drift was not seen to bring it back. If it does, "
        'give time.end a number, or use a large box with boundary = "reflect".'
    )


def _second_differences(mesh: Mesh, u: np.ndarray) -> np.ndarray:
    """Their sum over the axes, from cell to cell whatever the widths."""
    mirror = BOUNDARIES["reflect"]
    lattice = Lattice(mesh, mirror, axis_stencil([1.0] * mesh.dimension).fitted(mesh.cells, mirror))
    lattice.apply(u, curvature := mesh.field(), own=-lattice.diagonal, neighbours=1.0)
    return np.nan_to_num(curvature)


def _front_warning(stepper: Stepper) -> str | None:
    """Diffusion alone puts a front where its mass belongs. One that a reaction drives has the speed of its cells."""
    mesh, state, grid = stepper.system.mesh, stepper.state, stepper.system.mesh.grid
    assert grid.growth
    (sharpest,) = mesh.comm.max(np.abs(_second_differences(mesh, stepper.u)[_beyond(mesh, 0.0)]).max(initial=0))
    share = max(CHECKS.sharp * math.log(grid.growth) ** 2, CHECKS.sharp_least)
    if sharpest <= share * (state.seen[1] - state.seen[0]) + CHECKS.roundings * EPS * max(map(abs, state.seen)):
        return None
    return (
        "a front has left the box, and the growing cells there are too coarse for it. A reaction or a drift then "
        "moves it at a wrong speed, or smears it. Enlarge the box to hold it until the end."
    )


def _growth_warning(stepper: Stepper) -> str | None:
    """A cell's mean differs from the value at its centre by a 24th of the second difference, and so does the error."""
    mesh, u, grid = stepper.system.mesh, stepper.u, stepper.system.mesh.grid
    curvature, is_added = _second_differences(mesh, u) / 24, _beyond(mesh, 0.0)
    outside, inside = mesh.comm.sum(*(mesh.own_distance(curvature[cells], cells) for cells in (is_added, ~is_added)))
    whole = mesh.distance(u, mesh.total(stepper.state.mass) / mesh.population) / 2
    noise = CHECKS.roundings * EPS * abs(stepper.state.mass) / mesh.integral(1.0)
    if outside - noise <= max(CHECKS.unresolved * whole, inside):
        return None
    return (
        f"the growing cells beyond the box are too coarse for the solution there, and may err by {outside / whole:.0%} "
        f"of it or more. Enlarge the box, or lower grid.growth from {grid.growth:.3g} towards 1."
    )


def margin_warnings(stepper: Stepper) -> list[str]:
    """If the added cells do not reach far enough, or grow too fast. Collective."""
    plan = stepper.plan
    fades = stepper.system.comm.on_root(lambda: Glance.at(plan.problem, plan.time).fades)
    is_spread = not fades or plan.time.is_steady  # Then u has no finite mass to measure errors by.
    front = _front_warning(stepper) if plan.problem.reaction or plan.problem.terms or plan.problem.drift else None
    reach = _reach_warning(stepper, fades=fades) or _tail_warning(stepper) or _loss_warning(stepper)
    found = reach, front or (None if is_spread else _growth_warning(stepper))
    return [text for text in found if text]
