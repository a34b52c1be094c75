"""Piecewise linear nonlinearities."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parpme.errors import InputError
from parpme.helptext import brief
from parpme.model.checks import array, number
from parpme.model.phi.base import ClosedForm, Elementwise, Factor, Phi, turning_points
from parpme.model.phi.inverse import locate


class Piecewise(Phi):
    """Linear between knots, and beyond the outermost ones."""

    @property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The knots, the values there, and the slopes before, between and after them."""
        raise NotImplementedError

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return _interpolate(u, *self._pieces)

    def at(self, u: float) -> float:
        knots, values, slopes = self._pieces  # As `_interpolate` does it, to the last digit.
        piece = int(knots.searchsorted(u))
        near = min(max(piece - (u > 0), 0), len(knots) - 1)
        return values.item(near) + slopes.item(piece) * (float(u) - knots.item(near))

    def slope(self, u: np.ndarray) -> np.ndarray:
        knots, _, slopes = self._pieces
        return np.maximum(slopes[knots.searchsorted(u, "left")], slopes[knots.searchsorted(u, "right")])

    def lipschitz(self, low: float, high: float) -> float:
        knots, _, slopes = self._pieces
        return float(slopes[knots.searchsorted(low, "right") : knots.searchsorted(high) + 1].max(initial=0))

    def inflections(self) -> np.ndarray:
        knots, _, slopes = self._pieces
        return turning_points(np.concatenate([knots[:1], knots, knots[-1:]]), slopes)

    def kinks(self) -> np.ndarray:
        return self._pieces[0]

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        knots, values, slopes = self._pieces

        def solve_each(w: np.ndarray) -> np.ndarray:
            table = values - level if level else values
            piece = locate(lambda index: knots[index] + c * table[index], len(knots), w)
            near = np.clip(piece - (w > 0), 0, len(knots) - 1)
            return knots[near] + (w - (knots[near] + c * table[near])) / (1 + c * slopes[piece])

        return solve_each if isinstance(c, np.ndarray) else self.inverted(c, level)

    def inverted(self, c: float, level: float) -> "Piecewise":
        """The resolvent for one c, which is piecewise linear too."""
        knots, values, slopes = self._pieces
        return _Pieces(knots + c * (values - level), knots, 1 / (1 + c * slopes))

    def plateau(self, u: float) -> tuple[float, float]:
        knots, _, slopes = self._pieces
        ends, rising = np.concatenate([[-np.inf], knots, [np.inf]]), slopes > 0
        below, above = (
            np.minimum(ends[1:], u)[rising & (ends[:-1] < u)],
            np.maximum(ends[:-1], u)[rising & (ends[1:] > u)],
        )
        return float(below.max(initial=-np.inf)), float(above.min(initial=np.inf))

    @cached_property
    def tabulated(self) -> ClosedForm:
        """The knots, with buckets so fine that few hold one."""
        knots = self._pieces[0]
        width = float(knots[-1] - knots[0])
        gaps = width / max(np.diff(knots).min(initial=np.inf), 1e-6 * width, 1e-300)
        is_even = 2.1 * gaps < 20 * len(knots)
        count = int(2.1 * gaps) + 1 if is_even else min(8 * len(knots), 2**18)
        scale = count / width if 1e-300 < width < np.inf else 0.0
        # Knots are sorted into buckets by the very arithmetic that looks them up.
        homes = np.minimum(((knots - knots[0]) * scale).astype(int), count - 1)
        buckets = np.append(0, np.bincount(homes, minlength=count).cumsum()).astype(np.int32)
        # Each point is measured from the end of its piece that is nearer to 0, or from the knot in its bucket.
        anchors = np.clip(buckets[:-1] - (np.append(knots, np.inf)[buckets[:-1]] > 0), 0, len(knots) - 1)
        anchors[homes] = np.arange(len(knots))
        return ClosedForm(
            knots=self.listed.knots, buckets=buckets,
            anchors=anchors.astype(np.int32)[: count * bool(is_even and np.diff(homes).all())],
            origin=float(knots[0]), scale=scale,
        )  # fmt: skip

    @cached_property
    def listed(self) -> ClosedForm:
        """The knots in a single bucket, which is quickly made and slowly searched."""
        knots, values, slopes = self._pieces
        rows = np.array([knots, values, slopes[:-1], slopes[1:]], dtype=float).T.ravel()
        return ClosedForm(knots=rows, buckets=np.array([0, len(knots)], dtype=np.int32))

    @property
    def closed_form(self) -> ClosedForm:
        return self.tabulated

    def about(self, centre: float, low: float, high: float) -> Phi:
        knots, _, slopes = self._pieces
        kept = np.unique(np.concatenate([knots[knots.searchsorted(low) : knots.searchsorted(high, "right")], [centre]]))
        slopes = slopes[np.concatenate([knots.searchsorted(kept[:1]), knots.searchsorted(kept, "right")])]
        # Adding up the rises outwards from the centre keeps the digits that φ(u) - φ(centre) would lose.
        middle, rises = kept.searchsorted(centre), slopes[1:-1] * (kept[1:] - kept[:-1])
        values = np.concatenate([-rises[:middle][::-1].cumsum()[::-1], [0.0], rises[middle:].cumsum()])
        return _Pieces(kept - centre, values, slopes)


class _Pieces(Piecewise):
    """One given by its pieces."""

    def __init__(self, knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
        self._given = knots, values, slopes

    @property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._given


def _interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Each point is measured from the end of its piece that is nearer to 0, to keep tiny values accurate."""
    piece = knots.searchsorted(x)
    near = np.minimum(np.maximum(piece - (x > 0), 0), len(knots) - 1)
    return values[near] + slopes[piece] * (x - knots[near])


@dataclass(frozen=True)
class Linear(Piecewise):
    """φ(u) = u, which gives the heat equation and its nonlocal relatives.

    Examples
    --------
    >>> print(pm.Linear()(np.array([-1.0, 2.0])))
    [-1.  2.]
    """

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(1), np.zeros(1), np.ones(2)

    @property
    def closed_form(self) -> ClosedForm:
        return ClosedForm(solid=1.0, liquid=1.0)


@brief
@dataclass(frozen=True)
class Stefan(Piecewise):
    """φ(u) = liquid · max(u - latent, 0) + solid · min(u, 0): melting and freezing, in the enthalpy form.

    u is the enthalpy, from 0 for solid at the melting point, and φ the temperature above that point.

    Parameters
    ----------
    latent
        The latent heat for each unit of volume. Between u = 0 and this, the material is melting.
    liquid, solid
        The slopes in the two phases: their thermal diffusivities, if the Laplacian has the coefficient 1.
        With solid = 0 it is the one-phase problem.

    Examples
    --------
    >>> print(pm.Stefan(latent=2, solid=0.5)(np.array([-2.0, 1.0, 5.0])))
    [-1.  0.  3.]
    """

    latent: float
    liquid: float = 1.0
    solid: float = 0.0

    def __post_init__(self) -> None:
        for key in ("latent", "liquid", "solid"):
            number(key, getattr(self, key), least=0)

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.array([0.0, self.latent]), np.zeros(2), np.array([self.solid, 0.0, self.liquid])

    @property
    def closed_form(self) -> ClosedForm:
        return ClosedForm(solid=float(self.solid), liquid=float(self.liquid), latent=float(self.latent))


@brief
@dataclass(frozen=True)
class Table(Piecewise):
    """A φ that is linear between given points. The end pieces continue beyond them.

    Parameters
    ----------
    u
        The points, at least two, in any order.
    phi
        The values there. They may not fall as u rises.

    Examples
    --------
    >>> print(pm.Table(u=[0, 1, 2], phi=[0, 0, 4])(np.array([0.5, 1.5, 3.0])))
    [0. 2. 8.]
    """

    u: Sequence[float]
    phi: Sequence[float]

    def __post_init__(self) -> None:
        u, phi = np.atleast_1d(array("u", self.u, 1), array("phi", self.phi, 1))
        if len(u) != len(phi):
            raise InputError(f"u has {len(u)} values and phi {len(phi)}. Give equally many.")
        u, phi = np.unique(np.array([u, phi]), axis=1)
        if len(u) < 2:
            raise InputError("the table has one point. Give at least two.")
        if (jumps := np.diff(u) == 0).any():
            raise InputError(
                f"φ jumps at u = {u[jumps.argmax()]:g}, which has two values. "
                "It must be continuous: spread the rise over an interval."
            )
        if (falls := np.diff(phi) < 0).any():
            i = falls.argmax()
            raise InputError(
                f"φ decreases between u = {u[i]:g} and {u[i + 1]:g}, from {phi[i]:g} to {phi[i + 1]:g}. "
                "It must be nondecreasing: correct these rows."
            )
        vars(self).update(u=tuple(u.tolist()), phi=tuple(phi.tolist()))

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u, phi = np.array(self.u), np.array(self.phi)
        slopes = np.pad(np.diff(phi) / np.diff(u), 1, mode="edge")
        # A knot at 0 keeps values near 0 accurate, however far away the table's own knots are.
        knots = np.union1d(u, [0.0])
        after = slopes[u.searchsorted(knots, "right")]
        values = np.insert(phi, u.searchsorted(0.0), _interpolate(np.zeros(1), u, phi, slopes))
        return knots, phi if len(knots) == len(u) else values, np.append(slopes[0], after)
