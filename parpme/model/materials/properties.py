"""A property as a function of T, followed by straight pieces over all temperatures.

The pieces come from halving binades [2^k, 2^(k+1)]. They depend on the function alone, so they are the same on every
rank and after a restart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parpme.discretisation.integration import Function, evaluate
from parpme.model.formula import Formula
from parpme.model.intervals import enclose
from parpme.model.series import SLACK, Interpolant


@dataclass(frozen=True)
class PieceTuning:
    """How closely a function is followed."""

    tolerance: float = 1e-6
    """The relative error of a piece. Measured properties have three digits."""
    binades: range = range(-12, 29)
    """From a quarter of a millikelvin to a star's core, with both signs."""
    even_halvings: int = 12
    """A Python function is tried at 2 to this power of points in each binade: at 1000 K, one in each eighth of a K."""
    most_followed: int = 1024
    """After so many halvings only the worst pieces, up to this many, are halved further. They hold the jumps."""
    halvings: int = 50
    """They take a binade to a few roundings."""
    probes: int = 8
    """Each piece is tried on at least so many parts."""
    single_tries: int = 65
    """If a function raises, so many points of a piece are tried singly, to find where it does not."""
    largest: float = 1e60
    """A value beyond this, or below its inverse, counts as none. Sums and squares of the others stay finite."""


PIECEWISE = PieceTuning()


class Polyline(NamedTuple):
    """Positive `values` at rising `temperatures`, with NaN where there is none. It is constant beyond its ends."""

    temperatures: np.ndarray
    values: np.ndarray

    def __call__(self, temperatures: np.ndarray) -> np.ndarray:
        return np.interp(temperatures, self.temperatures, self.values)

    @staticmethod
    def of(given: float | Function) -> "Polyline":
        """The polyline of a number, a series or any function of T."""
        if not callable(given):
            return Polyline(np.zeros(1), np.array([given], dtype=float))
        if isinstance(given, Interpolant):
            given = Formula("given(T)", ["T"], {"given": given})
        values = _Guarded(given)
        knots = _refined(given, values, _first_knots(given))
        found = values(knots[None])[0]
        values.refuse_if_broken(knots[np.isfinite(found)])
        return _thinned(np.pad(knots, 1, "edge") * np.pad(np.ones(len(knots)), 1, constant_values=2), found)


def _first_knots(function: Function) -> np.ndarray:
    """The ends of the binades, and the rows of the series that a formula calls."""
    edges = 2.0 ** np.array(PIECEWISE.binades)
    tables = [series.points for series in function.series.values()] if isinstance(function, Formula) else []
    # Rounding may take T just beyond a table that begins at the initial temperature.
    ends = [points[[0, -1]] + SLACK * np.abs(points).max() * np.array([-0.5, 0.5]) for points in tables]
    return np.unique(np.concatenate([-edges, [0.0], edges, *tables, *ends]))


def _refined(function: Function, values: Callable[[np.ndarray], np.ndarray], knots: np.ndarray) -> np.ndarray:
    """Some knots, with more between them until the chords follow a function."""
    starts, ends, found = knots[:-1], knots[1:], [knots]
    for level in range(PIECEWISE.halvings):
        is_formula = isinstance(function, Formula)  # Interval arithmetic then tells what the probes may miss.
        count = max(0 if is_formula else 2 ** (PIECEWISE.even_halvings - level), PIECEWISE.probes)
        shares = np.linspace(0, 1, int(count) + 1)
        probed = values(np.linspace(starts, ends, len(shares)).T)
        is_known = np.isfinite(probed)
        size = np.where(is_known, probed, np.inf).min(axis=1)
        errors = np.abs(probed - probed[:, :1] - (probed[:, -1:] - probed[:, :1]) * shares).max(axis=1) / size
        if isinstance(function, Formula):
            with np.errstate(invalid="ignore"):
                errors = np.fmax(errors, sum(enclose(function, [starts], [ends])[0].rough.values()) / size)
        errors = np.where(is_known.all(axis=1), errors, np.where(is_known.any(axis=1), np.inf, 0.0))
        (halved,) = np.nonzero((errors > PIECEWISE.tolerance) & (ends - starts > 4 * np.spacing(np.abs(ends))))
        if level >= PIECEWISE.even_halvings:
            halved = np.sort(halved[np.argsort(-errors[halved], kind="stable")[: PIECEWISE.most_followed]])
        if not len(halved):
            break
        found.append(middles := starts[halved] / 2 + ends[halved] / 2)
        starts, ends = (np.column_stack(pair).ravel() for pair in ((starts[halved], middles), (middles, ends[halved])))
    return np.unique(np.concatenate(found))


def _thinned(knots: np.ndarray, values: np.ndarray) -> Polyline:
    """The line through some values, with none at the outermost knots, and without knots where nothing changes."""
    values = np.pad(values, 1, constant_values=np.nan)
    is_same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    kept = np.pad(~(is_same[1:] & is_same[:-1]), 1, constant_values=True)
    return Polyline(knots[kept], values[kept])


class _Guarded:
    """A function on rows of points, with NaN where it is not a usable property, or raises, as interpolants do."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._error: Exception | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if (values := self._tried(points)) is not None:
            return values
        if len(points) > 1:
            return np.vstack([self(half) for half in np.array_split(points, 2)])
        spread = np.unique(np.linspace(0, points.size - 1, PIECEWISE.single_tries).astype(int))
        known = next((x for x in points[0, spread] if self._tried(np.array([[x]])) is not None), None)
        if known is None:
            return np.full(points.shape, np.nan)
        evaluate(self._function, [np.full(2, known)])  # This raises if it cannot take arrays.
        return np.hstack([self(half) for half in np.array_split(points, 2, axis=1)])

    def _tried(self, points: np.ndarray) -> np.ndarray | None:
        try:
            values = evaluate(self._function, [points.flatten()]).reshape(points.shape)
        except Exception as error:
            self._error = error
            return None
        return np.where((values > 1 / PIECEWISE.largest) & (values < PIECEWISE.largest), values, np.nan)

    def refuse_if_broken(self, known: np.ndarray) -> None:
        """Raise the function's own error, if it has given no value at all."""
        if self._error and not len(known):
            raise self._error
