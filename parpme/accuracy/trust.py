"""When a twin with longer steps is to be believed.

Richardson's rule holds for it only if the error keeps its shape and its order. Fronts, rough data and long steps spoil
that. So a twin must be confirmed:

- by the twin before it, if their errors agree cell by cell;
- in a plain adaptive run, by the steps' own estimates, if they have grown as the order says;
- or by being backward Euler's, with enough steps and data that do not vary.
"""

from dataclasses import replace

import numpy as np

from parpme.accuracy.attempt import Attempt
from parpme.accuracy.size import rounding, size_of
from parpme.accuracy.steps import Steps
from parpme.accuracy.twin import Twin, order_of
from parpme.model.phi import Linear, Power
from parpme.stepping.method import ErrorRecord
from parpme.stepping.stepper import Stepper
from parpme.terms.sources.forcing import NO_FORCING

FEWEST_STEPS = {1: 4, 2: 5}
"""By the order, of a twin that is to be believed. The one that confirms it has half as many."""
ASSURED_STEPS = 10
"""Of a twin by backward Euler that is believed as it is."""
ALIKE = 0.5
"""Adaptive steps have like errors if these are spread as if over this share of them."""
AGREEMENT = {1: 0.6, 2: 0.4}
"""By the order, the L1 distance up to which two twins' errors agree, over the norm of the finer one's.

An error of second order may have a part of first order from fronts, which long steps hide, and so it is held tighter.
"""
DISTINCT = 1.5
"""A twin confirms another only if its gain is this many times as large. Times that both land on make them alike."""
SATURATED = {1: 1.0, 2: 0.15}
"""By the order, a twin whose own error is over this share of the solution's size is beyond Richardson's rule."""
MOST_JOINED = 16
"""Where fronts, a reaction or data in time can lower the second order, no twin that joins more is believed.

It also needs twice the steps, for the chance errors of fronts to even out; as does any twin with data that vary.
"""
LOOSEST = 0.035
"""The largest local error of a twin's steps of second order. Beyond it RKL2 hardly damps, and BDF2 meets its bounds."""
LOCAL_GAINS = (0.15, 2.5)
"""The range in which the steps' own estimates confirm the gain.

They look back in time, and so overstate it where u decays. They understate it at a front, whose errors fade.
"""
MOST_ALONE = {1: 16, 2: 8}
"""By the order, the most steps that a twin may join if it is to be confirmed in that way."""
FEWEST_IN_A_PIECE = 0.25
"""Given steps resolve the walls' data if none is longer than four of the pieces on which those are straight."""
HIDDEN = 0.05
"""They resolve the source if the last one hides no more than this share of what it adds."""


class Trust:
    """Judges the coarser twins of a run, each after the one before. Collective."""

    def __init__(self, run: Stepper, steps: Steps) -> None:
        self._run, self._steps, self._order = run, steps, order_of(run.plan)
        self._size, self._rounding = size_of(run), rounding(run)

    def needs_witness(self, joined: int) -> bool:
        """Whether only another twin can confirm one that joins so many steps."""
        return not (_is_assured(self._run, self._steps, joined) or _has_local_errors(self._run, joined))

    def is_plausible(self, twin: Twin) -> bool:
        """Whether nothing shows that a twin overstates the error."""
        return self._is_linear(twin) and not twin.local_gain > LOCAL_GAINS[1]

    def stands_alone(self, twin: Twin, joined: int) -> bool:
        """Whether a twin is confirmed without another."""
        is_alike = _has_local_errors(self._run, joined) and LOCAL_GAINS[0] < twin.local_gain < LOCAL_GAINS[1]
        return self._is_linear(twin) and (is_alike or _is_assured(self._run, self._steps, joined))

    def agree(self, twin: Twin, witness: Twin) -> bool:
        """Whether a coarser twin confirms one. Its field is overwritten."""
        if not (self._is_linear(twin) and witness.gain > DISTINCT * twin.gain):
            return False
        system = self._run.system
        apart = system.mesh.norm(np.subtract(witness.error, twin.error, out=witness.error))
        return apart <= AGREEMENT[self._order] * twin.l1 + self._rounding

    def _is_linear(self, twin: Twin) -> bool:
        return twin.l1 * twin.gain <= SATURATED[self._order] * self._size + self._rounding


def most_joined(run: Stepper, steps: Steps) -> float:
    """The most steps that a twin may join and still be believed."""
    plan, (total, squares) = run.plan, run.state.recall(ErrorRecord).local_errors
    # Unless their errors are known to be alike, a few long steps among many short ones may hold all the error.
    are_alike = squares > 0 and total**2 / squares > ALIKE * steps.count
    most = (steps.count if are_alike else steps.even_count) / FEWEST_STEPS[order_of(run.plan)]
    if plan.adaptive and run.plan.step_order > 1:
        most = min(most, (LOOSEST / plan.tolerance) ** (1 / 3))
    if not _keeps_its_order(run):
        return min(most / 2, MOST_JOINED)
    return most if run.system.is_autonomous else most / 2


def _keeps_its_order(run: Stepper) -> bool:
    """Whether nothing but the solution's own roughness can lower the order of the error."""
    system = run.system
    is_smooth = not system.local and all(isinstance(term.phi, Linear | Power) for term in system.terms)
    return order_of(run.plan) == 1 or (is_smooth and system.is_autonomous)


def _is_assured(run: Stepper, steps: Steps, joined: int) -> bool:
    """Whether the twin takes enough steps of backward Euler, with no reaction and with data that do not vary.

    Those damp every mode and keep their order for any initial data, so that nothing is left to confirm.
    """
    system = run.system
    is_backward_euler = (
        run.scheme.method.is_monotone and order_of(run.plan) == 1 and not system.explicit and not system.local
    )
    return is_backward_euler and system.is_autonomous and steps.even_count >= ASSURED_STEPS * joined


def _has_local_errors(run: Stepper, joined: int) -> bool:
    """Whether the steps' own estimates can confirm a twin: they have set the steps, and go like the final error."""
    is_estimated = run.plan.adaptive and run.scheme.method.estimates_follow_error(run.state)
    return (
        is_estimated and joined <= MOST_ALONE[order_of(run.plan)] and run.system.is_autonomous and _keeps_its_order(run)
    )


def may_join(run: Stepper, steps: Steps) -> bool:
    """Whether longer steps can show the error. They cannot show a part that they have to the same degree."""
    system, state = run.system, run.state
    if state.recall(Attempt).has_changed_steps:  # The long ones may hold all the error, and be too few to be joined.
        return False
    if (
        run.plan.time.epsilon is None
        and run.scheme.method.cfl(replace(state, minimum=state.seen[0], maximum=state.seen[1]), NO_FORCING).has_chords
    ):
        return False  # Only shorter steps have narrower chords.
    if run.plan.order > run.plan.step_order:
        # Crank and Nicolson's long steps leave stiff modes ringing, and its short ones slow the cells at walls.
        is_slowed = system.slows_cells(state.time)
        is_linear = all(isinstance(term.phi, Linear) for term in system.terms)  # A front keeps exciting them.
        if state.steps_beyond_cfl or is_slowed or not is_linear:
            return False
    if not run.scheme.controller.clock.is_given:
        return True
    # Given steps may pass over what the data do in time.
    edges = system.timeline.edges
    if system.timeline.jumps or (len(edges) > 2 and steps.between(edges).min() < FEWEST_IN_A_PIECE):
        return False
    last = system.sources.over(state.last_time, state.time)
    return last.hidden <= HIDDEN * last.size
