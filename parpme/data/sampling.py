"""How a signal is looked at before a run: at a few points and many times, which show what falls between steps."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from parpme import notices
from parpme.model.searched import BRIEF
from parpme.model.signal import Signal

Points = list[np.ndarray]


@dataclass(frozen=True)
class Sampling:
    """How closely signals are looked at. The counts keep set-up to a fraction of a second; the manual has them."""

    looks: int = 4096
    """Times spread over the run. A pulse of 1/2500 of it meets one."""
    product_looks: int = 2**16
    """The same for the factor g of a source g(t) F(x), which takes them all in one call."""
    most_pulses: int = 10_000
    """Of the pulses that a search has found, the most that are looked into."""
    closest: float = 1e-9
    """The share of a span to within which times close in on a listed moment."""
    many_moments: int = 100
    """From this many listed moments on, they do so by factors of 8 and not of 2."""
    probes: int = 64
    """Points at which data on a wall, or those of a term, are watched."""
    most_candidates: int = 2**14
    """Points of a volume that are searched for a change, if the probes show none."""
    reach: float = 8.0
    """Exterior data are searched within this many times the box."""
    source_probes: int = 200
    """Points at which the source is watched, besides those where it is strongest."""
    most_scanned: int = 200_000
    """Points among which those are sought."""


SAMPLING = Sampling()
WINDOWS = round(1 / BRIEF)
"""Automatic steps cut a run whose data vary into at least this many, and so meet whatever is not brief."""


def look(signal: Signal, points: Sequence[np.ndarray], times: Iterable[float]) -> np.ndarray:
    """The values [time, point], with NaN where there are none. The run may never get there; if it does, it says so."""
    times = np.fromiter(times, float)
    values = np.full((len(times), len(points[0])), math.nan)
    batch = SAMPLING.most_scanned // max(len(points[0]), 1) + 1 if signal.is_searchable else 1
    with notices.collecting([]):
        for k in range(0, len(times), batch):
            try:
                values[k : k + batch] = signal.at_times(points, times[k : k + batch])
            except Exception:
                continue
    return np.where(np.isfinite(values), values, math.nan)


def survey_times(interval: tuple[float, float], moments: np.ndarray, brief: np.ndarray, count: int) -> np.ndarray:
    """So many times across an interval, more round the listed moments, and those of some `brief` pulses."""
    close = graded(*interval, moments, 2.0 if len(moments) < SAMPLING.many_moments else 8.0)[1:-1]
    return np.unique(np.concatenate([uneven_times(*interval, count), close, brief.ravel()]))


def graded(start: float, end: float, moments: np.ndarray, ratio: float) -> np.ndarray:
    """Times from `start` to `end` that close in on each of the sorted moments nearby, from both sides."""
    span = end - start
    near = moments[moments.searchsorted(start - span / 4) : moments.searchsorted(end + span / 4, "right")]
    if not len(near):
        return np.array([start, end])
    distances = span * ratio ** -np.arange(1, -np.log(SAMPLING.closest) / np.log(ratio))
    times = np.add.outer(near, np.concatenate([-distances, [0.0], distances])).ravel()
    return np.union1d(times[(times > start) & (times < end)], [start, end])


def between(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """The times, of some sorted ones, that lie strictly between two."""
    return times[times.searchsorted(start, "right") : times.searchsorted(end)]


def uneven_times(start: float, end: float, count: int) -> np.ndarray:
    """Times that fill an interval, but that no period matches."""
    return start + (end - start) * (np.arange(count) + 0.25 + np.arange(count) ** 2 * 0.5**0.5 % 1 / 2) / count


def pulses(breakpoints: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """For each brief stretch between some breakpoints, a row of three times: before it, within it and after it."""
    ends = np.concatenate([span[:1], breakpoints, span[1:]])
    is_brief = np.diff(ends) < BRIEF * (span[1] - span[0])
    return (ends[:-1][is_brief, None] + np.outer(np.diff(ends)[is_brief], [-0.5, 0.5, 1.5])).clip(*span)


def at_most(count: int, items: np.ndarray) -> np.ndarray:
    """So many items or fewer, at even strides."""
    return items[:: len(items) // count + 1]
