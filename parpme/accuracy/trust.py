"""When a twin with longer steps is to be believed.

Richardson's rule holds for it only if the error keeps its shape and its order. Fronts, rough data and long steps spoil
that. So a twin must be confirmed:

- by the twin before it, if their errors agree cell by cell;
- in a plain adaptive run, by the steps' own estimates, if they have grown as the order says;
- or by being implicit, monotone and of first order, with enough steps and data that do not vary.
"""

from dataclasses import dataclass, replace

import numpy as np

from parpme.accuracy.attempt import Attempt
from parpme.accuracy.order import ByOrder
from parpme.accuracy.size import rounding, size_of
from parpme.accuracy.steps import Steps
from parpme.accuracy.twin import Twin
from parpme.model.phi import Linear, Power
from parpme.stepping.method import ErrorRecord
from parpme.stepping.stepper import Stepper
from parpme.terms.sources.forcing import NO_FORCING


@dataclass(frozen=True)
class TrustTuning:
    """The thresholds of those tests. They were chosen on the random cases of `benchmarks.time_cases`."""

    highest_order: int = 2
    """Beyond it no coarser twin is believed, as longer steps soon fall short of the order and understate the error."""
    fewest_steps: ByOrder = ByOrder(4, 5)
    """Of a twin that is to be believed. The one that confirms it has half as many."""
    assured_steps: int = 10
    """Of a twin that is believed as it is."""
    alike: float = 0.5
    """Adaptive steps have like errors if these are spread as if over this share of them."""
    agreement: ByOrder = ByOrder(0.6, 0.4)
    """The L1 distance up to which two twins' errors agree, over the norm of the finer one's.

    An error of higher order may have a part of first order from fronts, which long steps hide, so it is held tighter.
    """
    distinct: float = 1.5
    """A twin confirms another only if its gain is this many times as large. Times that both land on make them alike."""
    saturated: ByOrder = ByOrder(1.0, 0.15)
    """A twin whose own error is over this share of the solution's size is beyond Richardson's rule."""
    most_joined: int = 16
    """Where fronts, local terms or data in time can lower the order, no twin that joins more is believed.

    It also needs twice the steps, for the chance errors of fronts to even out; as does any twin with data that vary.
    """
    loosest: float = 0.035
    """The largest local error of a twin's steps beyond first order. Longer ones hardly damp, or meet their bounds."""
    least_local_gain: float = 0.15
    most_local_gain: float = 2.5
    """The range in which the steps' own estimates confirm the gain.

    They look back in time, and so overstate it where u decays. They understate it at a front, whose errors fade.
    """
    most_alone: ByOrder = ByOrder(16, 8)
    """The most steps that a twin may join if it is to be confirmed in that way."""
    fewest_in_a_piece: float = 0.25
    """Given steps resolve the data in time if none is longer than four of the pieces on which those are straight."""
    hidden: float = 0.05
    """They resolve the sources if the last one hides no more than this share of what they add."""


TRUST = TrustTuning()


class Trust:
    """Judges the coarser twins of a run, each after the one before. Collective."""

    def __init__(self, run: Stepper, steps: Steps) -> None:
        self._run, self._steps, self._order = run, steps, run.plan.order
        self._size, self._rounding = size_of(run), rounding(run)

    def needs_witness(self, joined: int) -> bool:
        """Whether only another twin can confirm one that joins so many steps."""
        return not (_is_assured(self._run, self._steps, joined) or _has_local_errors(self._run, joined))

    def is_plausible(self, twin: Twin) -> bool:
        """Whether nothing shows that a twin overstates the error."""
        return self._is_linear(twin) and not twin.local_gain > TRUST.most_local_gain

    def stands_alone(self, twin: Twin, joined: int) -> bool:
        """Whether a twin is confirmed without another."""
        is_as_expected = TRUST.least_local_gain < twin.local_gain < TRUST.most_local_gain
        is_alike = _has_local_errors(self._run, joined) and is_as_expected
        return self._is_linear(twin) and (is_alike or _is_assured(self._run, self._steps, joined))

    def agree(self, twin: Twin, witness: Twin) -> bool:
        """Whether a coarser twin confirms one. Its field is overwritten."""
        if not (self._is_linear(twin) and witness.gain > TRUST.distinct * twin.gain):
            return False
        system = self._run.system
        apart = system.mesh.norm(np.subtract(witness.error, twin.error, out=witness.error))
        return apart <= TRUST.agreement.at(self._order) * twin.l1 + self._rounding

    def _is_linear(self, twin: Twin) -> bool:
        return twin.l1 * twin.gain <= TRUST.saturated.at(self._order) * self._size + self._rounding


def most_joined(run: Stepper, steps: Steps) -> float:
    """The most steps that a twin may join and still be believed."""
    plan, (total, squares) = run.plan, run.state.recall(ErrorRecord).local_errors
    # Unless their errors are known to be alike, a few long steps among many short ones may hold all the error.
    are_alike = squares > 0 and total**2 / squares > TRUST.alike * steps.count
    most = (steps.count if are_alike else steps.even_count) / TRUST.fewest_steps.at(plan.order)
    if plan.adaptive and plan.step_order > 1:
        most = min(most, (TRUST.loosest / plan.tolerance) ** (1 / (plan.step_order + 1)))
    if not _keeps_its_order(run):
        return min(most / 2, TRUST.most_joined)
    return most if run.system.is_autonomous else most / 2


def _keeps_its_order(run: Stepper) -> bool:
    """Whether nothing but the solution's own roughness can lower the order of the error."""
    system = run.system
    is_smooth = not system.local and all(isinstance(term.phi, Linear | Power) for term in system.terms)
    return run.plan.order == 1 or (is_smooth and system.is_autonomous)


def _is_assured(run: Stepper, steps: Steps, joined: int) -> bool:
    """Whether the twin takes enough implicit monotone steps of first order, with no local terms and constant data.

    Those damp every mode and keep their order for any initial data, so that nothing is left to confirm.
    """
    system = run.system
    damps = run.scheme.method.is_monotone and run.plan.order == 1 and not system.explicit
    return damps and not system.local and system.is_autonomous and steps.even_count >= TRUST.assured_steps * joined


def _has_local_errors(run: Stepper, joined: int) -> bool:
    """Whether the steps' own estimates can confirm a twin: they have set the steps, and go like the final error."""
    is_estimated = run.plan.adaptive and run.scheme.method.estimates_follow_error(run.state)
    is_near = joined <= TRUST.most_alone.at(run.plan.order)
    return is_estimated and is_near and run.system.is_autonomous and _keeps_its_order(run)


def may_join(run: Stepper, steps: Steps) -> bool:
    """Whether longer steps can show the error. They cannot show a part that they have to the same degree."""
    if run.state.recall(Attempt).has_changed_steps:  # The long ones may hold all the error, and be too few to join.
        return False
    if run.plan.order > TRUST.highest_order:
        return False
    return not (_has_chords(run) or _may_ring(run) or _passes_over_data(run, steps))


def _has_chords(run: Stepper) -> bool:
    """Whether φ^h had chords that shrink with the steps. Only shorter steps have narrower ones."""
    whole = replace(run.state, minimum=run.state.seen[0], maximum=run.state.seen[1])
    return run.plan.time.epsilon is None and run.scheme.method.cfl(whole, NO_FORCING).has_chords


def _may_ring(run: Stepper) -> bool:
    """Whether a method may fall short of an order that its steps' estimate does not have, as a centred one does.

    Its long steps leave stiff modes ringing, a front keeps exciting them, and its short steps may slow some cells.
    """
    if run.plan.order <= run.plan.step_order:
        return False
    is_slowed = run.system.slows_cells(run.state.time)
    is_linear = all(isinstance(term.phi, Linear) for term in run.system.terms)
    return bool(run.state.steps_beyond_cfl) or is_slowed or not is_linear


def _passes_over_data(run: Stepper, steps: Steps) -> bool:
    """Whether given steps have left out some of what the data do in time."""
    if not run.scheme.controller.clock.is_given:
        return False
    timeline = run.system.timeline
    if timeline.jumps or (len(timeline.edges) > 2 and steps.between(timeline.edges).min() < TRUST.fewest_in_a_piece):
        return True
    last = run.system.sources.over(run.state.last_time, run.state.time)
    return last.hidden > TRUST.hidden * last.size
