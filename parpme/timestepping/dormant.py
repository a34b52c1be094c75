"""Keep a solver's error from seeding a reaction in a part of the domain where nothing happens.

A solver treats all cells together, and leaves errors up to its tolerance even in a pond that is empty and cut off.
A reaction that grows would amplify them until it is full. Such a part therefore keeps its values exactly.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from parpme.linalg.components import Components
from parpme.semidiscrete.system import SemiDiscrete
from parpme.solvers.stage import exchanges
from parpme.timestepping.integrator import Step, Trial


class DormantParts:
    """Finds the connected parts that are level, at a zero of f, and in contact with no other value. Collective."""

    def __init__(self, system: SemiDiscrete) -> None:
        self.system, self._terms = system, (*system.implicit, *system.explicit)

    @cached_property
    def _parts(self) -> Components | None:
        """None if there is only one."""
        parts = Components(self.system.layout, [term.operator for term in self._terms])
        return parts if parts.any(parts.cells < self.system.layout.population) else None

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
        is_stirred = self._is_stirred(before, start) | self._is_stirred(before, step.end)
        if step.forcing.factor:
            is_stirred |= step.forcing.values != 0
        cells = layout.outside_as(False, (is_level & (parts.sum(is_stirred) == 0))[parts.labels])
        if not (moved := system.comm.sum(np.abs(trial.u[cells] - before[cells]).sum())[0]):
            return trial
        trial.u[cells] = before[cells]
        (low, high, total), last = layout.extremes(trial.u), trial.stages[-1]
        last = replace(last, low=low, high=high, total=total, residual=last.residual + moved)
        return replace(trial, stages=[*trial.stages[:-1], last])

    def _is_stirred(self, u: np.ndarray, t: float) -> np.ndarray:
        """Flags on the cells that react, or are in contact with another value than their own."""
        system, around = self.system, self.system.surroundings(t)
        assert system.reaction is not None
        system.reaction.fill(u, t, 1.0, rates := system.layout.field())
        flags, contacts = rates != 0, exchanges(self._terms, t)
        if not (contacts or around.is_empty):
            return flags | (u != around.low)
        for exchange in contacts:
            links = exchange.links
            flags[links.cells] |= links.by_cell(links.rates * (links.values != u[links.cells][links.slots])) > 0
            for leaps in exchange.leaps:
                flags |= (leaps.rates > 0) & ((u != leaps.low) | (u != leaps.high))
        return flags
