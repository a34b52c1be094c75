"""Steps that are taken whole or not at all."""

from collections.abc import Callable

import numpy as np

from parpme.distributed.runtime import PETSc
from parpme.stepping.scheme import Scheme
from parpme.stepping.stepper import Stepper


class Undoable:
    """Puts a stepper's state back when a step is cut short.

    An exception that unwinds through PETSc leaves vectors locked and solvers half way. So the next step is
    taken by a new scheme from `build`, which goes on from the same state as a restart would.
    """

    def __init__(self, stepper: Stepper, build: Callable[[], Scheme]) -> None:
        self._stepper, self._build = stepper, build
        self._copy: np.ndarray | None = None
        self._is_torn = self._is_destroyed = False

    def step(self, keep_copy: bool) -> None:
        """Take a step. One that works in place can be undone only with `keep_copy`, which costs a field."""
        stepper = self._stepper
        if self._is_torn:
            torn, stepper.scheme, self._is_torn = stepper.scheme, self._build(), False
            torn.destroy()
        field, state, in_place = stepper.u, stepper.state, stepper.scheme.method.in_place
        kept = self._copied(field) if keep_copy and in_place else None
        try:
            stepper.step()
        except BaseException as error:
            self._is_torn = isinstance(error, KeyboardInterrupt | PETSc.Error)
            if kept is not None:
                field[:], stepper.intact = kept, True
            # Once a new field has taken the old one's place, the step is complete.
            is_undone = kept is not None if in_place else stepper.u is field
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
        stepper = self._stepper
        latest, earliest, spoilt, torn = stepper.system.comm.max(
            stepper.state.step, -stepper.state.step, not stepper.intact, self._is_torn
        )
        stepper.intact, self._is_torn = latest == -earliest and not spoilt, bool(torn)

    def destroy(self) -> None:
        """Release the copy, and the PETSc objects of the scheme that is in use."""
        self._copy = None
        if not self._is_destroyed:
            self._is_destroyed = True
            self._stepper.scheme.destroy()
