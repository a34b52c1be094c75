"""The steps that a run has taken, and those that its twins are to take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parpme.system.state import State


@dataclass(frozen=True)
class JoiningTuning:
    """How steps are logged and joined. Where no reason is given for a number, it is what worked on the benchmarks."""

    most_entries: int = 2**14
    """A longer log keeps every second entry. Its twins then join a few steps at least, as they would in any case."""
    stretch: float = 2.0
    """A step that joins k others is at most this many times k times the first of them, as where steps grow fast."""
    growth: float = 4.0
    """Nor is it more than this many times the one before. Beyond that a multistep method's error changes its form."""
    sliver: float = 0.5
    """What is left before a time that is kept joins the last step, if it is under this share of one."""
    slack_power: float = 3.0
    most_slack: float = 10.0
    """If the next step is r times as long, a step's error is less by r to that power times the order; up to this r."""


JOINING = JoiningTuning()


class StepLog:
    """For each step of a run, or every so many of a long one: its count, its end, and the Newton iterations so far."""

    def __init__(self, rows: Sequence[Sequence[float]]) -> None:
        self._rows: list[Sequence[float]] = []
        self._stride = 1
        for row in rows:
            self._add(row)

    @staticmethod
    def row(state: State) -> tuple[float, float, float]:
        """The entry for a state."""
        return state.step, state.time, state.newton_iterations

    def add(self, state: State) -> None:
        """Note a state, unless it is known."""
        if state.step > self._rows[-1][0]:
            self._add(self.row(state))

    def _add(self, row: Sequence[float]) -> None:
        if self._rows and self._rows[-1][0] % self._stride:  # It was kept only as the last.
            self._rows.pop()
        self._rows.append(row)
        if len(self._rows) > JOINING.most_entries:
            self._rows, self._stride = [*self._rows[:-1:2], row], 2 * self._stride

    def table(self) -> "Steps":
        """The steps so far."""
        return Steps(*np.array(self._rows, dtype=float).T)


class Steps:
    """A run's steps as arrays, with an entry for its start."""

    def __init__(self, counts: np.ndarray, times: np.ndarray, iterations: np.ndarray) -> None:
        self._counts, self.times, self.count = counts, times, int(counts[-1])
        self._implicit = np.append(0, np.cumsum(np.diff(times) * (np.diff(iterations) > 0)))

    @property
    def even_count(self) -> float:
        """How many equal steps are as long as the one that a moment of the run lies in, on average."""
        spans = np.diff(self.times) / (self.times[-1] - self.times[0])
        return float(1 / (spans**2 / np.diff(self._counts)).sum())

    def between(self, times: Sequence[float]) -> np.ndarray:
        """How many of them lie between each two of some times."""
        return np.diff(np.interp(times, self.times, self._counts))

    def shares(self, times: Sequence[float], order: int) -> np.ndarray:
        """The shares of the run's local errors that lie between each two of some times.

        Steps have about equal errors, as adaptive ones are made to. But one that a much longer step follows had less.
        """
        lengths = np.diff(self.times) / np.diff(self._counts)
        growth = np.append(lengths[1:] / lengths[:-1], 1.0).clip(1, JOINING.most_slack)
        sums = np.append(0, np.cumsum(np.diff(self._counts) * growth ** (-JOINING.slack_power * order)))
        return np.diff(np.interp(times, self.times, sums / sums[-1]))

    def were_implicit(self, start: float, end: float) -> bool:
        """Whether implicit steps took most of the time between two times."""
        before, after = np.interp([start, end], self.times, self._implicit)
        return bool(after - before > (end - start) / 2)

    def split(self, parts: int) -> list[float]:
        """The times with each step cut into equal parts."""
        return np.unique(np.interp(np.arange(self.count * parts + 1) / parts, self._counts, self.times)).tolist()

    def joined(self, most: int, kept: Sequence[float]) -> list[float]:
        """The times with about `most` steps joined into one, but none across the times that are to be `kept`."""
        times, counts = self.times, self._counts
        lengths, stops = np.diff(times) / np.diff(counts), np.union1d(kept, times[-1:])
        ends = [float(times[0])]
        while (t := ends[-1]) < times[-1]:
            count, stop = np.interp(t, times, counts), stops[stops.searchsorted(t, "right")]
            longest = JOINING.stretch * most * lengths[times.searchsorted(t, "right") - 1]
            if len(ends) > 1 and t not in stops:
                longest = min(longest, JOINING.growth * (t - ends[-2]))
            reach = min(t + longest, stop)
            joined = min(max(float(np.interp(reach, times, counts) - count), 1.0), most)
            left = np.interp(stop, times, counts) - count
            if left < (1 + JOINING.sliver) * joined:
                ends.append(float(stop))
            else:
                ends.append(float(np.interp(count + joined, counts, times)))
        return ends
