"""From values to colours, or to heights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, colors

from parpme.errors import InputError
from parpme.model.checks import number
from parpme.model.region import Range

DECADES = 8
"""How far a logarithmic scale reaches below the largest value. Less is within the solver's default tolerance."""
SIGNED = 0.02
"""Values count as signed if both signs reach this share of the largest."""
SHADES = 2047
"""Enough for the weaker sign, which may have only the share `SIGNED` of them."""


@dataclass(frozen=True)
class Style:
    """What the user has asked for."""

    log: bool = False
    limits: Sequence[float | None] | None = None
    cmap: Any = None

    def __post_init__(self) -> None:
        if self.limits is not None and not (hasattr(self.limits, "__len__") and len(self.limits) == 2):
            raise InputError(
                f"cannot use {self.limits!r:.60}. Give a lower and an upper one; None keeps one.", "limits"
            )
        if not (isinstance(self.cmap, colors.Colormap | None) or isinstance(self.cmap, str) and self.cmap in colormaps):
            raise InputError(f"Matplotlib has no map {self.cmap!r:.60}. Give one such as viridis or RdBu_r.", "cmap")


@dataclass(frozen=True)
class Scale:
    """From `low` to `high`, for values that cover `data`. It is logarithmic beyond ±`linear`, which may be 0 or ∞."""

    low: float
    high: float
    linear: float
    data: Range
    cmap: Any

    @staticmethod
    def of(data: Range, style: Style, *, centred: bool = False) -> "Scale":
        """The scale which covers a range of values. If it is `centred`, 0 lies in the middle."""
        low, high = data
        size = max(-low, high)
        floor = size * 10.0**-DECADES
        if size and centred:
            low, high = -size, size
        elif high - low <= 1e-12 * size:  # Or rounding would fill the scale.
            low, high = (low - 0.05 * size, high + 0.05 * size) if size else (0.1 * style.log, 1.0)
        elif style.log and low >= -floor:
            low = max(low, floor)
        if style.limits is not None:
            low, high = (
                own if given is None else number("limits", given) for own, given in zip((low, high), style.limits)
            )
            if not low < high:
                raise InputError(f"{low:g} is not below {high:g}. Give a lower and an upper one.", "limits")
        top = math.ceil(math.log10(max(-low, high)))
        linear = math.inf if not style.log else 0.0 if low > 0 else 10.0 ** (top - DECADES // 2)
        return Scale(low, high, linear, data, style.cmap)

    @property
    def norm(self) -> Any:
        """Matplotlib's map from values to [0, 1]."""
        if self.linear == math.inf:
            return colors.Normalize(self.low, self.high)
        if self.linear:
            return colors.SymLogNorm(self.linear, vmin=self.low, vmax=self.high)
        return colors.LogNorm(self.low, self.high)

    @property
    def is_diverging(self) -> bool:
        """Whether it has both signs, and the default colours for that."""
        return self.cmap is None and min(-self.low, self.high) > SIGNED * max(-self.low, self.high)

    @property
    def colours(self) -> Any:
        """The colour map. A diverging one is white at 0 and darkest at both ends, so that each sign shows its shape."""
        if not self.is_diverging:
            return self.cmap or "viridis"
        places = np.interp(np.linspace(0, 1, SHADES), [0, float(self.norm(0.0)), 1], [0, 0.5, 1])
        return colors.ListedColormap(colormaps["RdBu_r"](places), "RdBu_r")

    def colour_bar(self, image: Any, axes: Any, label: str) -> None:
        """Draw it, with an arrow at each end beyond which there are values."""
        extend = ("neither", "min", "max", "both")[(self.data[0] < self.low) + 2 * (self.data[1] > self.high)]
        self._mark(axis := axes.figure.colorbar(image, cax=axes, label=label, extend=extend).ax.yaxis)
        if self.is_diverging and self.linear == math.inf:
            self._mark_weaker_sign(axis)

    def _mark_weaker_sign(self, axis: Any) -> None:
        """A tick near its end, if it has none. That of 0 gives way if they would collide."""
        end, ticks = min(self.low, self.high, key=abs), [t for t in axis.get_ticklocs() if self.low <= t <= self.high]
        if not any(tick / end > 1e-6 for tick in ticks):
            unit = 10.0 ** math.floor(math.log10(abs(end)))
            own = math.trunc(end / unit) * unit
            axis.set_ticks(sorted([own, *(tick for tick in ticks if abs(tick - own) > 0.05 * (self.high - self.low))]))

    def apply_to_y(self, axes: Any, *, exactly: bool) -> None:
        """Make it the vertical scale of a chart, `exactly` or with a margin."""
        if self.linear < math.inf:
            axes.set_yscale(**{"value": "symlog", "linthresh": self.linear} if self.linear else {"value": "log"})
        self._mark(axes.yaxis)
        axes.set_ylim(*self.norm.inverse([0, 1] if exactly else [-0.05, 1.05]))

    def _mark(self, axis: Any) -> None:
        """Ticks that do not crowd round 0, and that show whole values, such as kelvins, while these are short."""
        if 0 < self.linear < math.inf:
            powers = self.linear * 10.0 ** np.arange(DECADES // 2 + 1)
            ticks = [tick for tick in (*-powers[::-1], 0, *powers) if self.low <= tick <= self.high]
            if len(ticks) > 1:
                axis.set_ticks(ticks)
            else:
                axis.set_ticks([self.low, self.high], [f"{self.low:.3g}", f"{self.high:.3g}"])
        elif hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(self.high - self.low < 1e-6 * max(-self.low, self.high))
