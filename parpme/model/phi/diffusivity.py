"""A nonlinearity that is given by its derivative D(u)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parpme import notices, scope
from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.helptext import brief
from parpme.model.checks import array
from parpme.model.formula import Formula, limits_of_series
from parpme.model.peaks import missed_peak
from parpme.model.phi.base import EPS, Phi
from parpme.model.phi.general import General
from parpme.model.phi.guarded import Guarded
from parpme.model.phi.integral import Integral, Primitive
from parpme.model.phi.panels import HUGE, Panels

NOTABLE = 1e-4
"""The share of the rise of φ that may be missing without a warning."""
# Where a range is checked: at its ends, and between them off the round numbers, at which jumps and poles lie.
_SHARES = np.concatenate([[0], (np.arange(2048) + 0.5**0.5) / 2048, [1]])


@brief
@dataclass(frozen=True, eq=False)
class Diffusivity(General):
    """φ(u) = ∫ D from 0 to u, so that Δφ(u) = div(D(u) ∇u). Calling it gives φ.

    D may vanish, jump, or have an integrable pole. It needs to be defined, and at least 0, only on the range
    that u takes; elsewhere, such values count as 0. If the integral from 0 diverges, it starts at another point.

    Parameters
    ----------
    expression
        D, as a function of u.
    u, diffusivity
        Or a table. D is linear between its points and constant beyond them, and jumps where a u is repeated.

    Examples
    --------
    >>> print(pm.Diffusivity(lambda u: 3 * u**2)(np.array([1.0, 2.0])).round(6))
    [1. 8.]
    """

    expression: Function | None = None
    u: Sequence[float] | np.ndarray | None = field(default=None, kw_only=True)
    diffusivity: Sequence[float] | np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["_within"] = functools.lru_cache(maxsize=4)(self._within)
        if self.expression is None:
            if self.u is None or self.diffusivity is None:
                raise InputError("D is missing. Give an expression in u, or a table with both u and diffusivity.")
            u, values = _sorted_table(self.u, self.diffusivity)
            vars(self).update(u=tuple(u.tolist()), diffusivity=tuple(values.tolist()))
        elif self.u is not None or self.diffusivity is not None:
            raise InputError("there is also a table. Keep one of the two.", "expression")
        elif isinstance(self.expression, type | Phi) or not callable(self.expression):
            raise InputError(
                f"cannot use {self.expression!r:.60} as D. Give a function of u, or a table as u= and diffusivity=.",
                "phi",
            )
        else:
            scope.check_function_of_u("phi", self.expression)

    @functools.cached_property
    def _guarded(self) -> Guarded:
        return Guarded(self.expression or _Polyline(self.u, self.diffusivity))

    @functools.cached_property
    def _integral(self) -> Integral:
        return Integral(None if self.expression else _Polyline(self.u, self.diffusivity).panels)

    def _covering(self, low: float, high: float) -> Primitive:
        return self._integral.covering(self._guarded.for_range(low, high), low, high)

    def unchecked(self, u: np.ndarray) -> np.ndarray:
        return self(u)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        u = np.asarray(u, dtype=float)
        finite = u[np.isfinite(u)]
        return self._covering(float(finite.min()), float(finite.max()))(u) if finite.size else u.copy()

    def on(self, low: float, high: float) -> Phi:
        return self._within(low, high).on(low, high)

    def regularised(self, epsilon: float, low: float, high: float) -> Phi:
        return self._within(low, high).regularised(epsilon, low, high)

    def _within(self, low: float, high: float) -> General:
        """The integral on a range, where D has been checked."""
        part = self._covering(low, high).part(low, high)
        # Rounding may take u a little way out of the set where D is defined.
        slack = 1e-12 * max(-low, high)
        inner = min(low + slack, low / 2 + high / 2), max(high - slack, low / 2 + high / 2)
        points = inner[0] + (inner[1] - inner[0]) * _SHARES
        values = self._guarded.for_range(low, high)(points)
        faults = part.panels.fault[(part.panels.fault > inner[0]) & (part.panels.fault < inner[1])]
        is_valid = (values >= 0) & (values < HUGE)
        suspects = np.concatenate([points[~is_valid], faults])
        size = values[is_valid].max(initial=0)
        self._refuse_invalid(suspects[np.abs(suspects) > slack], size, low, high)
        _refuse_poles(part.panels, slack)
        rounding = EPS * abs(float(part(points[:1])[0]))
        if 0 < 1e-6 * size * max(-low, high) < rounding:
            notices.warn(
                "on the range of u the diffusivity is so much smaller than nearer to 0 that it is lost in the "
                "rounding of its integral. If it matters there, set it to 0 for the values that u never takes."
            )
        elif high - low > 1e6 * slack and self.expression:
            _warn_if_missed(part, points[1:-1], np.where(is_valid, values, 0)[1:-1])
            _warn_of_a_peak(self.expression, part, points)
        return General(part)

    def _refuse_invalid(self, points: np.ndarray, size: float, low: float, high: float) -> None:
        """Refuse a D that is negative or not finite at some points and next to them; a single point does no harm."""
        values = self._guarded.for_range(low, high)(points[:, None] * [1, 1 + 1e-13])
        bad = np.flatnonzero(~((values >= -1e-13 * size) & (values < HUGE)).any(axis=1))
        if not len(bad):
            return
        worst = bad[np.nan_to_num(values[bad, 0], nan=-np.inf).argmin()]
        u, value = float(points[worst]), values[worst, 0]
        error = self._guarded.error_at(u)
        cause = f"raised {error}" if error else f"is {value:g}" if value < 0 else "is not finite"
        hint = "; for negative u, write for example abs(u)^m" * (u < 0)
        raise InputError(
            f"D({u:g}) {cause}, and u can take that value: its range is {low:g} to {high:g}. "
            f"Make the diffusivity finite and not negative there{hint}." + limits_of_series(self.expression),
            "phi",
        )


def _refuse_poles(panels: Panels, slack: float) -> None:
    starts = panels.start[panels.is_pole]
    if len(poles := starts[(starts == 0) | (np.abs(starts) > slack)]):
        raise InputError(
            f"D cannot be integrated at u = {poles[0] + 0:g}, which u can reach, so φ would be infinite. Keep the "
            "data and the exterior or wall values (0 by default) away from there, or cap D, as in min(D, 1e6).",
            "phi",
        )


def _warn_if_missed(part: Primitive, points: np.ndarray, values: np.ndarray) -> None:
    """Warn if the panels differ from D at some even points, or hold much of its integral within a few roundings."""
    unresolved = np.abs(part.panels.pick(part.panels.is_tiny).integrals).sum()
    missed = np.abs(part.slope(points) - values).sum() * (points[1] - points[0])
    ends = part(points[[0, -1]])
    if missed + unresolved > NOTABLE * (ends[1] - ends[0]) + 4 * EPS * np.abs(ends).max():
        notices.warn(
            "the diffusivity has a feature that is too narrow or too rough to be integrated accurately, so φ is "
            "uncertain. Give D as a table, or give φ itself."
        )


def _warn_of_a_peak(function: Function, part: Primitive, points: np.ndarray) -> None:
    """Search a formula between the points for a peak that the panels lack."""
    if isinstance(function, Formula):
        least = NOTABLE * float(np.ptp(part(points[[0, -1]])))
        if (u := missed_peak(function, [1.0], points, part.slope, lambda u: np.full(len(u), least))) is not None:
            notices.warn(
                f"the diffusivity has a peak near u = {u:.4g} that is too narrow to be integrated, and is missing "
                "from φ. Widen it, give D as a table, or give φ itself."
            )


def _sorted_table(given_u: object, given_values: object) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of u. Two with the same u keep their order, unless the table runs downwards."""
    u, values = np.atleast_1d(array("u", given_u, 1), array("diffusivity", given_values, 1))
    if len(u) != len(values):
        raise InputError(f"u has {len(u)} values and diffusivity {len(values)}. Give equally many.")
    if u.min() == u.max() and (len(u) == 1 or values.min() == values.max()):
        raise InputError("the table has one point. Give at least two.")
    if values.min() < 0:
        raise InputError(f"D({u[values.argmin()]:g}) is {values.min():g}. It may not be negative: correct this row.")
    rows = np.array([u, values])[:, :: -1 if u[0] > u[-1] and (np.diff(u) <= 0).all() else 1]
    rows = rows[:, rows[0].argsort(kind="stable")]
    u, values = rows[:, np.append(True, np.diff(rows).any(axis=0))]
    if (crowded := u[2:] == u[:-2]).any():
        raise InputError(f"u = {u[crowded.argmax()]:g} has over two values of D. Give one, or two for a jump.")
    return u, values


class _Polyline:
    """The D of a sorted table."""

    def __init__(self, u: object, values: object) -> None:
        self._u, self._values = np.array(u), np.array(values)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._along(self._u.searchsorted(u, "right"), u)

    def _along(self, piece: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The values of the lines that end at the rows `piece`."""
        left, right = np.maximum(piece - 1, 0), np.minimum(piece, len(self._u) - 1)
        share = (u - self._u[left]) / np.where(left < right, self._u[right] - self._u[left], np.inf)
        return self._values[left] + share * (self._values[right] - self._values[left])

    def panels(self, edge: float) -> Panels:
        """Exact ones from an edge to twice that, which end at the table's points."""
        low, high = sorted((edge, 2 * edge))
        edges = np.union1d(self._u[self._u.searchsorted(low) : self._u.searchsorted(high)], [low, high])
        edges = edges if edge > 0 else edges[::-1]
        piece = self._u.searchsorted(edges[:-1], "right" if edge > 0 else "left")
        return Panels.linear(edges, self._along(piece, edges[:-1]), self._along(piece, edges[1:]))
