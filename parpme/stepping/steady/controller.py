"""Find the steady state that the initial data tend to, by implicit steps: pseudo-transient continuation.

Where the limit depends on the path, the steps follow their error. Elsewhere they grow as fast as they can. A connected
part is steady when the equation says so, and a long step has left it as it was. It then rests, so that the longer
steps which other parts need do not lose its mass to rounding.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parpme import notices
from parpme.data.frozen import FEW_DELAYS, varying
from parpme.discretisation.weights.measure import point_text
from parpme.errors import RunError
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.controller import StepController, Verdict
from parpme.stepping.history import History
from parpme.stepping.imex import blow_up
from parpme.stepping.invariants import Guarantees
from parpme.stepping.method import ErrorRecord, Trial
from parpme.stepping.steady.balance import ROUNDING, Balance, SteadyEquation
from parpme.stepping.steady.lookahead import Lookahead
from parpme.stepping.step import Step
from parpme.system.state import State
from parpme.terms.bounds import hull
from parpme.terms.operators.term import (
    boundary_terms,
)
from parpme.terms.sources.forcing import NO_FORCING

UNDECIDED, FREE, FOLLOWED, LOGISTIC = range(4)
"""What `Settling.path` says of the way to the limit. It is free until f rises, or for good if f is logistic."""
GROWTH, FASTEST_GROWTH = 8.0, 1e6
"""Of steps that need not follow the path: as a rule, and where u decays like a power of t."""
QUICK, SLOW = 0.02, 0.1
"""If a step changes u by less than the first share of what the last did, longer ones would add only rounding."""
CROSSINGS = 10
"""A small change means something only in a step this many times as long as diffusion takes to cross the box."""
FADED = 1e-3
"""A solution smaller than this share of what it was is measured against that share."""
STILL = 1e-3
"""The share of the tolerance below which a change hides no slower one that matters."""
FIRST_STEP = 0.1
"""That of a path which is followed, over the shortest time scale. It has no estimate of its error."""
CLOSELY = 0.1
"""The share of the default step tolerance for a limit that moves with every error on the way."""
IN_ONE_CELL = 30
"""With a reaction, one cell can decide the limit. Its error may be this many times the tolerance."""
LOST = 1e13
"""In a step that is this many times a cell's time scale, rounding hides what is slower still."""
MOST_FUTILE, FAILED_SOLVE = 24, 4
"""A run ends after so many steps that are lost, or only let u drift. One that had to be retried counts several."""
BLURRED = 1e-6
"""The tolerance once the rounding of a step may be this share of the range of u."""
ROUGHLY = (1e-5, 1e-4)
"""Shares of that range to which a run that has to end may still be steady, with a warning."""
FAINTEST = 1e-11
"""Changes that are this much slower than others may be hidden by rounding."""
SEED = 1e-20
"""The least disturbance of an unstable state, over the range of u, that is given the time to show."""
FIRST_CHECK, CREEPING, PROGRESS = 4096, 1e-5, 16
"""From this step on, a run ends if a step moves u by less than that share of its range, and twice the count of steps
has not changed that by this factor. A front moves u by far more, and exponential convergence gains far more."""


class Settling(NamedTuple):
    """What a run remembers of its steps towards a steady state."""

    settling_steps: int = 0
    """How many have been taken in a row."""
    settling_at: int = 0
    """The run's count of steps after the last of them."""
    last_change: float = 0.0
    """The L1 norm of what that changed."""
    path: int = UNDECIDED
    horizon: float = 0.0
    """The length from which one of them can show that a part is steady."""
    futile_steps: int = 0
    """How many of them were lost to rounding, or only let u drift."""
    checked_change: float = 0.0
    """The largest change of a cell in the last of them whose count was a power of 2."""
    unstable_until: int = 0
    """If u is at an unstable equilibrium, the count up to which it is given the time to leave."""
    has_resting_parts: bool = False
    is_steady: bool = False


def settling(state: State) -> Settling:
    """That record, unless other steps have been taken since."""
    record = state.recall(Settling)
    return record if record.settling_at == state.step and record.settling_steps else Settling()


@dataclass(frozen=True)
class _Move:
    """What a trial did: the `change` of each cell, and for each part its `size` and the size `before` that.

    The step is `growth` times the last. `spread` is the range that tolerances refer to, and `seen` all that u has had.
    """

    change: np.ndarray
    size: np.ndarray
    before: np.ndarray
    growth: float
    spread: float
    seen: tuple[float, float]

    @property
    def is_growing(self) -> np.ndarray:
        """Whether a part changes as fast as it did, or faster. A slow process shows so, and noise does not."""
        return self.size > max(1.0, 0.9 * self.growth) * self.before


class SteadyController(StepController):
    """Takes steps until every part is steady, or fails and says why one is not."""

    is_adaptive = True
    most_growth = 0.8
    fields = 10
    _resting: np.ndarray | None = None
    """Flags on the parts, if some rest. A run that is resumed finds them anew."""

    @cached_property
    def _equation(self) -> SteadyEquation:
        return SteadyEquation(self._system, self._time.interval[0])

    @cached_property
    def _lookahead(self) -> Lookahead:
        return Lookahead(self._system, self._method, self._equation, self._step)

    @cached_property
    def _contrast(self) -> float:
        """The least ν of a cell that conducts, over the largest."""
        contacts = boundary_terms(self._system.implicit, self._time.interval[0])
        least = [np.min(c.diagonal.relative, where=np.greater(c.diagonal.relative, 0), initial=1.0) for c in contacts]
        return -self._system.comm.max(-min(least, default=1.0))[0]

    def is_finished(self, state: State) -> bool:
        return bool(settling(state).is_steady)

    def check_start(self, state: State) -> None:
        self.choose(state, self.proposal(state))
        if self._contrast < FAINTEST:
            notices.warn(f"k spans more than {1 / FAINTEST:.0e}. Where it is least, u may be far from steady.")

    def proposal(self, state: State) -> float:
        is_known = self._resting is not None or not settling(state).has_resting_parts
        return state.next_step if settling(state).settling_steps and is_known else self._cell_time(state)

    def _cell_time(self, state: State) -> float:
        """The shortest time in which diffusion matters, on the range that source and reaction give u in that time."""
        system, supply = self._system, self._equation.supply
        low, high = supply.low, supply.high
        if system.local and state.minimum == state.maximum:
            low += system.local.extreme(state.minimum, state.time, -1)
            high += system.local.extreme(state.maximum, state.time, 1)
        for dt in (4.0 ** np.arange(-166, 166)).tolist():
            fastest = system.fastest_time(state, replace(NO_FORCING, low=dt * low, high=dt * high))
            if fastest <= 4 * dt or not (low or high):
                break
        return fastest if fastest < math.inf else 1.0

    def choose(self, state: State, proposal: float) -> Step:
        if (
            settling(state).settling_steps and GROWTH * state.last_step < proposal < state.next_step
        ):  # A bold step has failed.
            proposal = math.sqrt(proposal * state.last_step)
        return self._step(
            state, proposal, None if self._resting is None else ~self._resting[self._equation.parts.labels]
        )

    def _step(self, state: State, longest: float, moving: np.ndarray | None = None) -> Step:
        supply, cause = self._equation.supply_to(moving), None
        while True:
            end = state.time + max(longest, 1e3 * math.ulp(state.time))
            forcing = supply.times(dt := end - state.time)
            step = Step(state.time, end, dt, forcing, self._method.cfl(state, forcing), 0.0, cause, moving=moving)
            if isinstance(fitted := self._with_split(state, step), Step):
                return fitted
            if fitted < 1e3 * math.ulp(state.time) >= longest:
                raise blow_up(state.time, state, is_steady=True)
            longest, cause = fitted, "reaction"

    def review(
        self, history: History, state: State, step: Step, trial: Trial, proposal: float, retried: bool
    ) -> Verdict:
        if Guarantees(self._plan, self._system).is_lost_to_rounding(state, step, trial):
            return Verdict(False, step.dt / GROWTH)
        move, has_begun = self._move(history, state, step, trial), bool(settling(state).settling_steps and history.gaps)
        crossing = max(CROSSINGS * max(self._system.mesh.grid.cells) ** 2, 1 / max(self._contrast, FAINTEST))
        horizon = (
            settling(state).horizon
            if settling(state).settling_steps and settling(state).horizon
            else crossing * self._cell_time(state)
        )
        path = self._path(history, state, step, move, horizon)
        error, norm = self._error(history, state, step, trial, move, has_begun) if path == FOLLOWED else (0.0, 0.0)
        # The factor is a power of 2^(1/4), so that a solver's rounding does not change it.
        allowed = 2.0 ** (math.floor(4 * math.log2(max(0.9 / math.sqrt(error), 0.1))) / 4) if error else math.inf
        if error > 1 and step.dt > 2e3 * math.ulp(state.time):
            return Verdict(False, step.dt * allowed)

        is_long = settling(state).settling_steps and (step.dt >= horizon or step.cause == "reaction")
        learnt: dict[str, Any] = {
            "settling_at": state.step + 1, "is_steady": False, "path": path, "horizon": horizon,
            "settling_steps": settling(state).settling_steps + 1,
            "last_change": self._system.mesh.norm(move.change),
        }  # fmt: skip
        is_active = np.ones(len(move.size), dtype=bool)
        if is_long:
            is_active, learnt["futile_steps"] = self._unsettled(state, step, trial, move), settling(state).futile_steps
            if not self._equation.parts.any(is_active):
                learnt |= self._conclude(state, step, trial, move)
            else:
                learnt |= self._persevere(state, step, trial, move, is_active, retried=retried)
        learnt["has_resting_parts"] = self._resting is not None
        growth = 1.0 if retried else self._growth(move, is_active) if step.dt >= horizon else GROWTH
        errors = state.recall(ErrorRecord)
        memos = settling(state)._replace(**learnt), errors._replace(largest_norm=max(errors.largest_norm, norm))
        return Verdict(True, step.dt * min(growth, allowed), None, memos)

    def _move(self, history: History, state: State, step: Step, trial: Trial) -> _Move:
        parts, last, around = self._equation.parts, trial.stages[-1], self._system.boundary_range(step.end)
        low, high = around.enclose(last.low, last.high)
        seen, change = hull(state.seen, (low, high)), trial.u - history.now
        size = parts.largest(change)
        before = parts.largest(history.now - history.past[0]) if history.gaps else 0 * size
        growth = step.dt / history.gaps[0] if history.gaps else GROWTH
        return _Move(change, size, before, growth, max(high - low, FADED * (seen[1] - seen[0])), seen)

    def _path(self, history: History, state: State, step: Step, move: _Move, horizon: float) -> int:
        """Whether the steps have to follow the path. That is settled as soon as there is any cause to ask."""
        known = settling(state).path if settling(state).settling_steps else UNDECIDED
        if known != UNDECIDED:
            return FOLLOWED if known == FREE and step.may_grow else known
        if self._lookahead.is_logistic(self._system.reachable(state), state.time):
            return LOGISTIC
        with self._system.comm.sharing_errors():
            has_plateau = self._lookahead.has_plateau(move.seen)
        if not (has_plateau or self._system.local):
            return UNDECIDED
        if step.may_grow:
            return FOLLOWED
        return (
            FOLLOWED if self._lookahead.depends_on_path(history.now, state, horizon, has_plateau=has_plateau) else FREE
        )

    def _error(
        self, history: History, state: State, step: Step, trial: Trial, move: _Move, has_begun: bool
    ) -> tuple[float, float]:
        """A step's error over what the tolerance allows, in the worst part; and the solution's size.

        A part that has begun to rise in all its cells, or to fall, goes on to the nearest steady state on that
        side. Monotone steps of any length end there too, so its error does not count.
        """
        system, parts, last = self._system, self._equation.parts, trial.stages[-1]
        if not has_begun:
            slopes = max(step.imex.slopes.growth, step.imex.slopes.decay)
            return (step.dt * (slopes + 1 / self._cell_time(state)) / FIRST_STEP) ** 2, 0.0
        earlier, noise = history.now - history.past[0], last.residual + last.rounding
        rises, falls = (parts.sum(np.maximum(np.maximum(s * move.change, s * earlier), 0)) for s in (1, -1))
        is_turning = np.minimum(rises, falls) > noise
        if not parts.any(is_turning):
            return 0.0, 0.0
        errors = np.abs(move.change - move.growth * earlier) * move.growth / (1 + move.growth)  # Milne's device.
        uneven = np.abs(trial.u - parts.mean(trial.u)[parts.labels])
        travelled = parts.sum(np.abs(move.change)) * (step.end - self._time.interval[0]) / step.dt
        faded = system.mesh.total(FADED * state.recall(ErrorRecord).largest_norm) * parts.cells / system.mesh.population
        tolerance = self.tolerance * (1.0 if self._time.tolerance or step.may_grow else CLOSELY)
        allowed = tolerance * np.maximum(np.maximum(parts.sum(uneven), travelled), faded) + noise + NEGLIGIBLE
        shares = parts.sum(errors) / allowed
        if system.local:
            shares = np.maximum(shares, parts.largest(errors) / (IN_ONE_CELL * tolerance * move.spread + noise))
        return parts.most(shares, is_turning), system.mesh.norm(uneven)

    def _judge(self, trial: Trial, move: _Move, share: float) -> Balance:
        """The balance of a trial, to within a share of its spread."""
        last = trial.stages[-1]
        margin = share * move.spread + ROUNDING * max(-last.low, last.high) + 32 * last.resolution + NEGLIGIBLE
        return self._equation.judge(trial.u, margin, move.seen)

    def _is_blurred(self, trial: Trial, move: _Move) -> bool:
        """Whether a step is so long that its rounding may exceed the tolerance by far."""
        return trial.stages[-1].rounding > BLURRED * (move.seen[1] - move.seen[0]) * self._system.mesh.population

    def _unsettled(self, state: State, step: Step, trial: Trial, move: _Move) -> np.ndarray:
        """Flags on the parts that are not yet steady after a long step. The others are put to rest."""
        system, equation, parts = self._system, self._equation, self._equation.parts
        tolerance = max(self._plan.solver_tolerance, BLURRED * self._is_blurred(trial, move))
        rounding = ROUNDING * parts.largest(trial.u) + 32 * trial.stages[-1].resolution + NEGLIGIBLE
        if not system.local:  # The mass of a sealed part is fixed, so its drift shows what rounding does.
            rounding += equation.is_sealed * np.minimum(2 * np.abs(parts.mean(move.change)), tolerance * move.spread)
        is_small = (move.size <= STILL * tolerance * (move.seen[1] - move.seen[0])) & ~move.is_growing
        is_noise = (
            (move.size <= tolerance * move.spread) & (move.size > 0.3 * move.before) & (move.size < 2 * move.before)
        )
        is_still = (move.size <= rounding) | is_small | (is_noise & (move.growth > 2))
        if self._resting is not None and not parts.any(is_still & ~self._resting):
            return ~self._resting
        if not parts.any(is_still):
            return ~is_still
        balance = self._judge(trial, move, tolerance)
        is_settled = is_still & balance.is_steady
        resting = (is_settled & ~balance.has_growth) | (self._resting is not None and self._resting)
        if system.implicit and parts.any(resting) and parts.any(~resting):
            self._resting = resting
        return ~(is_settled | resting)

    def _conclude(self, state: State, step: Step, trial: Trial, move: _Move) -> dict[str, Any]:
        """End the run, unless the state is unstable and the data may only be passing it."""
        count = settling(state).settling_steps + 1
        if count < settling(state).unstable_until:
            return {}
        self._refuse_varying(trial)
        if not (step.may_grow and self._equation.parts.any(self._judge(trial, move, BLURRED).has_growth)):
            return {"is_steady": True}
        after = replace(state, lowest=move.seen[0], highest=move.seen[1])
        if (factor := self._lookahead.instability(trial.u, after, step.dt)) == 1:
            return {"is_steady": True}
        if not settling(state).unstable_until:
            return {"unstable_until": count + math.ceil(-math.log(SEED) / math.log(factor))}
        notices.warn(
            "this steady state is unstable. The data stay on it, as they may by symmetry or where they are exactly "
            "at a zero of f, but the least disturbance would lead to another."
        )
        return {"is_steady": True}

    def _persevere(
        self, state: State, step: Step, trial: Trial, move: _Move, is_active: np.ndarray, *, retried: bool
    ) -> dict[str, Any]:
        """Take note of a long step after which some parts are active, and end a run that is getting nowhere."""
        parts, count = self._equation.parts, settling(state).settling_steps + 1
        size, width = parts.most(move.size, is_active), move.seen[1] - move.seen[0]
        drifts = move.growth > 2 and parts.any(is_active & move.is_growing)
        cell_time = self._system.fastest_time(replace(state, minimum=move.seen[0], maximum=move.seen[1]))
        shrinks = parts.any(is_active & (move.size < move.before / 2))
        is_futile = drifts or self._is_blurred(trial, move) or (step.dt > LOST * cell_time and not shrinks)
        learnt: dict[str, Any] = {
            "futile_steps": settling(state).futile_steps + (FAILED_SOLVE if retried else is_futile)
        }
        if settling(state).unstable_until and size > ROUGHLY[-1] * width:
            notices.warn(
                "u came within the tolerance of an unstable equilibrium, and left it again. Which way it went, and so "
                "the steady state, may be decided by rounding."
            )
            learnt["unstable_until"] = 0
        creeps = False
        if count >= FIRST_CHECK // 2 and count.bit_count() == 1:
            learnt["checked_change"] = size
            creeps = size < CREEPING * width and size / PROGRESS < settling(state).checked_change < PROGRESS * size
        if creeps or learnt["futile_steps"] > MOST_FUTILE or max(step.end, width) > 1 / NEGLIGIBLE:
            self._give_up(step, trial, move, is_active, creeps=creeps)
            learnt["is_steady"] = True
        return learnt

    def _give_up(self, step: Step, trial: Trial, move: _Move, is_active: np.ndarray, *, creeps: bool) -> None:
        """Raise, and say why there is no steady state or none was found; or warn, if u is roughly steady."""
        parts = self._equation.parts
        self._refuse_varying(trial)
        for share in ROUGHLY:
            balance = self._judge(trial, move, share)
            is_off = is_active & ~(balance.is_steady & (move.size <= share * move.spread))
            if not (creeps or parts.any(is_off)):
                notices.warn(
                    f"rounding lets u be steady only to {share:g} of its range, as some part is very weakly tied."
                )
                return
        is_adrift = parts.any(is_off & balance.is_adrift)
        flags = is_off & balance.is_adrift if is_adrift else is_active if creeps else is_off
        point, (rate, net) = parts.example(flags, move.size / step.dt, balance.net * self._system.mesh.integral(1.0))
        part = f"the part that holds {point_text(point)}"
        if is_adrift:
            raise RunError(
                f"there is no steady state: the mass of {part} keeps changing at the rate {net:.3g}, and no wall or "
                "reaction holds that back. Give it a way to a wall with a value, or give time.end a number."
            )
        why = (
            "It creeps, in steps that the reaction's growth keeps short, as it does near a bifurcation. Raise "
            "solver.tolerance"
            if creeps
            else "Either u runs away there, or what holds it is so weak that it is lost to rounding. Strengthen that"
        )
        raise RunError(
            f"no steady state was found: at t = {step.end:.3g}, u in {part} changes at up to the rate {rate:.3g}, and "
            f"its flows are out of balance by {net:.3g}. {why}, or give time.end a number."
        )

    def _refuse_varying(self, trial: Trial) -> None:
        """Refuse local terms that change in time in some cell of the final field, which probes may have missed."""
        local, mesh, start = self._system.local, self._system.mesh, self._time.interval[0]
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks() if local.varies else ():
                first, *later = (
                    local.rates_if_defined(trial.u[cells], t, cells) for t in [start, *(start + FEW_DELAYS)]
                )
                if any((mesh.outside_as(0.0, np.abs(rates - first), cells) > 0).any() for rates in later):
                    raise varying(local.key)

    def _growth(self, move: _Move, is_active: np.ndarray) -> float:
        """How much longer the next step is than one that has crossed the box."""
        parts = self._equation.parts
        if parts.any(is_active & (move.size < QUICK * move.before)):
            return 1.0
        if parts.any(is_active & (move.size >= move.before)):
            return GROWTH
        # Degenerate diffusion decays like a power of t.
        is_slow = not parts.any(is_active & (move.size < SLOW * move.before))
        return min(max(move.growth, 2.0) * (4 if is_slow else 1), FASTEST_GROWTH)
