"""What the error in time is measured against."""

import math

from parpme.model.phi.base import EPS
from parpme.solvers.assembly import NEGLIGIBLE
from parpme.timestepping.controller import MOVING, VANISHED
from parpme.timestepping.stepper import Stepper

ROUNDINGS = 8
"""The roundings of u by which two runs may differ in a cell."""


def size_of(stepper: Stepper) -> float:
    """What an error is measured against: the L1 distance of u from its equilibrium.

    A constant that a reaction moves has none, so how far it will move counts too. What has faded to a millionth
    of its size counts as that millionth. Collective.
    """
    system, state = stepper.system, stepper.state
    layout, volume = system.layout, system.grid.cell_volume
    centre = system.surroundings(state.time).equilibrium(state.mass / volume / layout.population)
    largest = state.largest_norm / volume or min(
        state.data_norm / volume, (state.seen[1] - state.seen[0]) * layout.population
    )
    if state.maximum - state.minimum < VANISHED * (state.seen[1] - state.seen[0]):  # A source may move u as a whole.
        largest = max(largest, (state.seen[1] - state.seen[0]) * layout.population)
    size = max(layout.distance(stepper.u, centre), VANISHED * largest)
    if state.largest_norm < VANISHED * state.travelled:  # It has been level all the way.
        size = max(size, state.travelled / volume)
    if system.reaction:
        slopes, span = system.reaction.slopes(*state.seen, state.time), state.time - system.plan.time.interval[0]
        drive = abs(system.reaction.fill(stepper.u, state.time, 1.0, layout.field()))
        size = max(size, drive / max(slopes.growth, slopes.decay, 1 / span))
    return max(size, 64 * math.ulp(centre) * layout.population) * volume


def allowed_error(stepper: Stepper) -> float:
    """The L1 error that a run's accuracy allows. Mass that never moves does not count, nor then the box's size."""
    accuracy = stepper.system.plan.time.accuracy
    assert accuracy is not None
    state = stepper.state  # Only adaptive steps note how far u has come.
    moving = math.inf if state.has_changed_steps or not state.travelled else MOVING * state.travelled
    return accuracy * min(size_of(stepper), moving) + rounding(stepper)


def rounding(stepper: Stepper) -> float:
    """The L1 distance between two runs that rounding may cause."""
    system, (low, high) = stepper.system, stepper.state.seen
    return ROUNDINGS * EPS * max(-low, high) * system.layout.population * system.grid.cell_volume + NEGLIGIBLE
