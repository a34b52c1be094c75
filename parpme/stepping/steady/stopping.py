"""When the search ends: every part is steady and that is stable, or the steps are getting nowhere.

A connected part is steady when the equation says so, and a long step has left it as it was.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation.weights.measure import point_text
from parpme.errors import RunError
from parpme.solvers.stage import NEGLIGIBLE
from parpme.stepping.plan import Plan
from parpme.stepping.steady.balance import BALANCE, Balance, SteadyEquation
from parpme.stepping.steady.lookahead import Lookahead
from parpme.stepping.steady.move import Move
from parpme.stepping.steady.settling import Settling
from parpme.system.system import System


@dataclass(frozen=True)
class StoppingTuning:
    """What counts as still, and as futile. Where no reason is given for a number, it is what worked in the tests."""

    still: float = 1e-3
    """The share of the tolerance below which a change hides no slower one that matters."""
    resolutions: float = 32.0
    """A change of so many times what the rounding of φ can hide is none."""
    keeps_pace: float = 0.9
    """A change that grows by this share of what the step does is a slow process, as noise does not grow so."""
    clearly_longer: float = 2.0
    """A slow process shows only in a step which is this many times the last."""
    unabated: float = 0.999
    """Steps that cannot grow only let u drift, if each keeps this share of the last one's pace."""
    coarse_tolerance: float = 1e-6
    """The tolerance once the rounding of a step may be this share of the range of u."""
    lost: float = 1e13
    """In a step that is this many times a cell's time scale, rounding hides what is slower still."""
    most_futile: int = 24
    """The search ends after so many steps that are lost to rounding, or only let u drift."""
    failed_solve: int = 4
    """A step that had to be retried counts as so many, as it is far dearer."""
    roughly: float = 1e-4
    """The share of the range of u to which a search that has to end may still be steady, with a warning."""
    seed: float = 1e-20
    """The least disturbance of an unstable state, over the range of u, that is given the time to show."""
    first_check: int = 4096
    creeping: float = 1e-5
    progress: float = 16.0
    """From that count of steps on, u creeps if a step moves it by less than that share of its range, and twice the
    count has not changed this by that factor. A front moves u by far more, and exponential convergence gains more."""


STOPPING = StoppingTuning()


@dataclass(frozen=True)
class StoppingTest:
    """Judges the long steps of a plan's search. All is collective."""

    plan: Plan
    system: System
    equation: SteadyEquation
    lookahead: Lookahead

    def settled(self, move: Move, resting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flags on the parts that are steady after a move, and on those that may rest. The `resting` ones are both."""
        tolerance = max(self.plan.solver_tolerance, STOPPING.coarse_tolerance * self._is_swamped(move))
        is_still = self._is_still(move, tolerance)
        if not self.equation.parts.any(is_still & ~resting):
            return resting, resting
        balance = self._balance(move, tolerance)
        is_steady = is_still & balance.is_steady
        return is_steady | resting, (is_steady & ~balance.has_growth) | resting

    def concluded(self, record: Settling, move: Move) -> Settling:
        """The record once all parts are steady. The search ends, unless the data may be passing an unstable state."""
        if record.settling_steps < record.unstable_until:
            return record
        self.equation.refuse_varying(move.u)
        if (factor := self._instability(move)) > 1:
            if not record.unstable_until:
                steps = math.ceil(-math.log(STOPPING.seed) / math.log(factor))
                return record._replace(unstable_until=record.settling_steps + steps)
            notices.warn(
                "this steady state is unstable. The data stay on it, as they may by symmetry or where they are exactly "
                "at a zero of f, but the least disturbance would lead to another."
            )
        return record._replace(is_steady=True)

    def continued(
        self, record: Settling, move: Move, is_active: np.ndarray, *, retried: bool, is_cut: bool
    ) -> Settling:
        """The record while some parts are active. A search that is getting nowhere ends.

        The move `is_cut` if it could be no longer.
        """
        size, count = self.equation.parts.most(move.size, is_active), record.settling_steps
        is_unabated = is_active & (move.size > STOPPING.unabated * move.growth * move.before)
        is_futile = self._is_futile(move, is_active) or (is_cut and self.equation.parts.any(is_unabated))
        futile = STOPPING.failed_solve if retried else is_futile
        record = record._replace(futile_steps=record.futile_steps + futile)
        if record.unstable_until and size > STOPPING.roughly * move.width:
            notices.warn(
                "u came within the tolerance of an unstable equilibrium, and left it again. Which way it went, and so "
                "the steady state, may be decided by rounding."
            )
            record = record._replace(unstable_until=0)
        creeps = False
        if count >= STOPPING.first_check // 2 and count.bit_count() == 1:
            is_stagnant = size / STOPPING.progress < record.checked_change < STOPPING.progress * size
            creeps, record = is_stagnant and size < STOPPING.creeping * move.width, record._replace(checked_change=size)
        if creeps or record.futile_steps > STOPPING.most_futile or max(move.step.end, move.width) > 1 / NEGLIGIBLE:
            self._give_up(move, is_active, creeps=creeps)
            return record._replace(is_steady=True)
        return record

    def _balance(self, move: Move, share: float) -> Balance:
        """The balance after a move, to within a share of its spread."""
        storage, values = self.system.storage, (move.outcome.low, move.outcome.high)
        magnitude = storage.magnitude(*values) / storage.least_capacity(*values)
        return self.equation.judge(move.u, share * move.spread + _rounding(move, magnitude), move.seen)

    def _is_swamped(self, move: Move) -> bool:
        """Whether a step is so long that its rounding may exceed the tolerance by far."""
        return (
            move.outcome.rounding
            > STOPPING.coarse_tolerance * self.system.storage.amount(*move.seen) * self.system.mesh.population
        )

    def _is_still(self, move: Move, tolerance: float) -> np.ndarray:
        """Flags on the parts that have moved only by rounding, or by too little to matter."""
        parts, allowed = self.equation.parts, tolerance * move.spread
        rounding = _rounding(move, parts.largest(move.u / move.capacity))
        if not self.system.local:  # The mass of a sealed part is fixed, so its drift shows what rounding does.
            rounding += self.equation.is_sealed * np.minimum(
                2 * np.abs(parts.mean(move.change / move.capacity)), allowed
            )
        is_small = (move.size <= STOPPING.still * tolerance * move.width) & ~_keeps_pace(move)
        return (move.size <= rounding) | is_small

    def _is_futile(self, move: Move, is_active: np.ndarray) -> bool:
        """Whether a step has only let u drift, or is lost to rounding."""
        parts = self.equation.parts
        drifts = move.growth > STOPPING.clearly_longer and parts.any(is_active & _keeps_pace(move))
        cell_time = self.system.fastest_time(replace(move.state, minimum=move.seen[0], maximum=move.seen[1]))
        shrinks = parts.any(is_active & (move.size < move.before / 2))
        return drifts or self._is_swamped(move) or (move.step.dt > STOPPING.lost * cell_time and not shrinks)

    def _instability(self, move: Move) -> float:
        """The factor by which each step amplifies a disturbance of a steady field; 1 if none does."""
        if not (
            move.step.may_grow and self.equation.parts.any(self._balance(move, STOPPING.coarse_tolerance).has_growth)
        ):
            return 1.0
        after = replace(move.state, lowest=move.seen[0], highest=move.seen[1])
        return self.lookahead.instability(move.u, after, move.step.dt)

    def _give_up(self, move: Move, is_active: np.ndarray, *, creeps: bool) -> None:
        """Raise, and say why there is no steady state or none was found; or warn, if u is roughly steady."""
        parts, step = self.equation.parts, move.step
        self.equation.refuse_varying(move.u)
        balance = self._balance(move, share := STOPPING.roughly)
        is_off = is_active & ~(balance.is_steady & (move.size <= share * move.spread))
        if not (creeps or parts.any(is_off)):
            notices.warn(f"rounding lets u be steady only to {share:g} of its range, as some part is very weakly tied.")
            return
        is_adrift = parts.any(is_off & balance.is_adrift)
        flags = is_off & balance.is_adrift if is_adrift else is_active if creeps else is_off
        point, (rate, total) = parts.example(flags, move.size / step.dt, balance.net)
        part, net = f"the part that holds {point_text(point)}", self.system.mesh.integral(total)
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


def _rounding(move: Move, magnitude: float | np.ndarray) -> Any:
    """What rounding may do in a move to values of some magnitude."""
    return BALANCE.rounding * magnitude + STOPPING.resolutions * move.outcome.resolution + NEGLIGIBLE


def _keeps_pace(move: Move) -> np.ndarray:
    """Flags on the parts that change as fast as they did, or faster."""
    expected = max(1.0, STOPPING.keeps_pace * move.growth) if move.growth < math.inf else 0.0
    return move.size > expected * move.before
