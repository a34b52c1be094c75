"""The history of a run, for the program that has started it."""

from array import array
from collections.abc import Mapping

import numpy as np

from parpme.run.columns import Column
from parpme.system.state import State

MOST_ROWS = 2**18
"""Some 30 MB on each rank. A longer run keeps every second step, then every fourth, and so on, and always the last."""


class HistoryLog:
    """The rows of some columns, of which the first is the step. It begins with the `earlier` ones of a resumed run."""

    def __init__(self, columns: Mapping[str, Column], earlier: Mapping[str, np.ndarray]) -> None:
        self._names, self._columns, self._stride = list(columns), list(columns.values()), 1
        self._numbers = array("d")
        if list(earlier) == self._names:
            self._keep(np.column_stack(list(earlier.values())))

    def add(self, state: State) -> None:
        """Note a state, in place of any from its step on."""
        numbers, width = self._numbers, len(self._names)
        while numbers and (numbers[-width] >= state.step or numbers[-width] % self._stride):
            del numbers[-width:]
        numbers.extend([column(state) for column in self._columns])
        if len(numbers) > MOST_ROWS * width:
            self._keep(self._rows())

    def up_to(self, step: int) -> dict[str, np.ndarray]:
        """The columns as far as a step."""
        rows = self._rows()
        return dict(zip(self._names, rows[rows[:, 0] <= step].T))

    def _rows(self) -> np.ndarray:
        return np.array(self._numbers).reshape(-1, len(self._names))

    def _keep(self, rows: np.ndarray) -> None:
        while len(rows) > MOST_ROWS:
            self._stride *= 2
            rows = rows[(rows[:, 0] % self._stride == 0) | (rows[:, 0] == rows[-1, 0])]
        self._numbers = array("d", rows.tobytes())
