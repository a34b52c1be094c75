"""Steps that are taken whole or not at all."""

from collections.abc import Callable
from copy import copy

import numpy as np

from parpme.parallel.runtime import PETSc
from parpme.scheme.stepper import Stepper


class Undoable:
    """Owns a stepper, and puts its state back when a step is cut short.

    An exception that unwinds through PETSc leaves vectors locked and solvers half way. So the next step is
    taken by a new stepper, which goes on from the old one's state as a restart would.
    """

    def __init__(self, build: Callable[[], Stepper]) -> None:
        self._build, self.stepper = build, build()
        self._copy: np.ndarray | None = None
        self._is_torn = False

    def step(self, keep_copy: bool) -> None:
        """Take a step. One that works in place can be undone only with `keep_copy`, which costs a field."""
        if self._is_torn:
            self._renew()
        stepper = self.stepper
        field, state = stepper.u, copy(stepper.state)
        kept = self._copied(field) if keep_copy and stepper.in_place else None
        try:
            stepper.step()
        except BaseException as error:
            self._is_torn = isinstance(error, KeyboardInterrupt | PETSc.Error)
            if kept is not None:
                field[:], stepper.intact = kept, True
            # Once a new field has taken the old one's place, the step is complete.
            is_undone = kept is not None if stepper.in_place else stepper.u is field
            if is_undone and self._is_torn:  # A step that failed by itself keeps its count of attempts.
                stepper.state = state
            raise

    def _copied(self, field: np.ndarray) -> np.ndarray:
        if self._copy is None:
            self._copy = np.empty_like(field)
        self._copy[:] = field
        return self._copy

    def agree(self) -> None:
        """After an exception on all ranks, settle what it has left. It may have met them at different points."""
        stepper = self.stepper
        latest, earliest, spoilt, torn = stepper.team.max(
            stepper.state.step, -stepper.state.step, not stepper.intact, self._is_torn
        )
        stepper.intact, self._is_torn = latest == -earliest and not spoilt, bool(torn)

    def _renew(self) -> None:
        old, new = self.stepper, self._build()

        def read_previous(field: np.ndarray) -> bool:
            if old.previous is not None:
                field[:] = old.previous
            return old.previous is not None

        try:
            new.u[:] = old.u
            new.restore(old.state, read_previous)
            self.stepper, self._is_torn = new, False
        finally:
            (old if self.stepper is new else new).destroy()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._copy = None
        self.stepper.destroy()
