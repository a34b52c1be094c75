"""Keep a solver's errors out of the parts of the domain where nothing happens.

A solver treats all cells together, and leaves errors up to its tolerance even in a pond that is empty and cut off.
A reaction that grows would amplify them until it is full. And in very long steps, rounding changes the mass of a pond
that has long been level. Such parts therefore keep their values.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme.linalg.components import Components
from parpme.semidiscrete.state import State
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.assembly import STIFF
from parpme.solvers.stage import exchanges
from parpme.timestepping.integrator import Step, Trial

LEVEL = 1e-10
"""A part is level if φ(u) varies in it by no more than this share of what it does in all."""


class DormantParts:
    """Finds the connected parts that are level, at a zero of f, and in contact with no other value. Collective."""

    def __init__(self, system: SemiDiscrete) -> None:
        self.system, self._terms = system, (*system.implicit, *system.explicit)

    @cached_property
    def _parts(self) -> Components | None:
        """None if there is only one."""
        parts = Components(self.system.layout, [term.operator for term in self._terms])
        return parts if parts.any(parts.cells < self.system.layout.population) else None

    def rest(self, u: np.ndarray, state: State, step: Step) -> Step:
        """A step from a field. If it is very stiff, the parts that are level do not take it."""
        system, layout = self.system, self.system.layout
        if system.plan.time.is_steady or system.explicit or not step.dt > STIFF * system.fastest_time(state):
            return step
        if not (parts := self._parts):
            return step
        is_quiet = parts.sum(self._is_stirred(u, state.time, step)) == 0
        for term in system.implicit:
            values = system.potential(term.phi, u, state.minimum, layout.field())
            rise = layout.extremes(values)[1]
            is_quiet &= parts.largest(values - parts.mean(values)[parts.labels]) <= LEVEL * rise
        return replace(step, moving=layout.outside_as(False, ~is_quiet[parts.labels])) if parts.any(is_quiet) else step

    def restore(self, before: np.ndarray, start: float, step: Step, trial: Trial) -> Trial:
        """The trial of a step from a field and a time, with those parts as they were. Its field is changed."""
        system, layout = self.system, self.system.layout
        may_grow = step.shares and step.shares.slopes.steepest_growth
        if not (may_grow and trial.stages and system.implicit and (parts := self._parts)):
            return trial
        lowest = layout.extremes(before)[0]
        above = before - lowest
        is_level = parts.sum(above != parts.largest(above)[parts.labels]) == 0
        if not parts.any(is_level):
            return trial
        is_stirred = self._is_stirred(before, start, step)
        cells = layout.outside_as(False, (is_level & (parts.sum(is_stirred) == 0))[parts.labels])
        if not (moved := system.comm.sum(np.abs(trial.u[cells] - before[cells]).sum())[0]):
            return trial
        trial.u[cells] = before[cells]
        (low, high, total), last = layout.extremes(trial.u), trial.stages[-1]
        last = replace(last, low=low, high=high, total=total, residual=last.residual + moved)
        return replace(trial, stages=[*trial.stages[:-1], last])

    def _is_stirred(self, u: np.ndarray, start: float, step: Step) -> np.ndarray:
        """Flags on the cells that anything but diffusion within the domain acts on in a step."""
        flags = self._is_stirred_at(u, start) | self._is_stirred_at(u, step.end)
        return flags | (step.forcing.values != 0) if step.forcing.factor else flags

    def _is_stirred_at(self, u: np.ndarray, t: float) -> np.ndarray:
        """Flags on the cells that react, or are in contact with another value than their own."""
        system, around = self.system, self.system.surroundings(t)
        rates = system.layout.field()
        if system.reaction:
            system.reaction.fill(u, t, 1.0, rates)
        flags, contacts = rates != 0, exchanges(self._terms, t)
        if not (contacts or around.is_empty):
            return flags | (u != around.low)
        for exchange in contacts:
            links = exchange.links
            flags[links.cells] |= links.by_cell(links.rates * (links.values != u[links.cells][links.slots])) > 0
            for leaps in exchange.leaps:
                flags |= (leaps.rates > 0) & ((u != leaps.low) | (u != leaps.high))
        return flags
