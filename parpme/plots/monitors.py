"""Monitors against time, and the powers of t that they follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parpme.errors import InputError
from parpme.plots.figures import figure_of, new_picture

DECADE = 10.0
DEPTH = 1e-10
"""Values below this share of the largest are not shown, unless the run ends there."""
FIT_POINTS = 200
"""They are even in log t, so that the fit does not depend on where the steps were short."""
Window = Sequence[float | None]


class Curve(NamedTuple):
    """A monitor's values; and the level and the time of its event, if it has them."""

    name: str
    values: np.ndarray
    level: float | None = None
    event: float | None = None


class PowerLaw(NamedTuple):
    """|value| ≈ exp(`offset`) t^`slope` between two `times`, and the slopes in the `halves` of that span in log t."""

    slope: float
    offset: float
    times: np.ndarray
    halves: tuple[float, float]


def power_law(times: np.ndarray, values: np.ndarray, window: Window | None = None) -> PowerLaw | None:
    """The least-squares line in log-log axes. None unless the values have one sign, at three times or more."""
    first, last = window or (None, None)
    last = times[-1] if last is None else last
    first = last / DECADE if first is None else first
    chosen = (times > 0) & (times >= first) & (times <= last)
    if chosen.sum() < 3 or not np.isfinite(values[chosen]).all() or abs(np.sign(values[chosen]).mean()) < 1:
        return None
    x = np.log(np.geomspace(times[chosen][0], times[chosen][-1], FIT_POINTS))
    y = np.interp(x, np.log(times[chosen]), np.log(np.abs(values[chosen])))
    early, late = (float(np.polyfit(*half, 1)[0]) for half in zip(np.split(x, 2), np.split(y, 2)))
    slope, offset = np.polyfit(x, y, 1)
    return PowerLaw(float(slope), float(offset), times[chosen][[0, -1]], (early, late))


def monitor_chart(
    times: np.ndarray, label: str, curves: Sequence[Curve], axes: Any, *, loglog: bool, fit: Window | None
) -> Any:
    """A chart for each curve. Returns the figure, which is new unless axes are given."""
    if axes is not None and len(curves) > 1:
        raise InputError(
            f"one pair of axes holds one chart. Choose from: {', '.join(c.name for c in curves)}.", "monitor"
        )
    if fit is not None and (len(fit) != 2 or not power_law(times, np.ones(len(times)), fit)):
        raise InputError(
            f"give two times with three steps or more between them, above 0 and up to {times[-1]:g}.", "fit"
        )
    columns = min(len(curves), 3)
    rows = -(-len(curves) // columns)
    figure = new_picture(max(4.2 * columns, 6), 3.6 * rows) if axes is None else figure_of(axes)
    for k, curve in enumerate(curves):
        chart = figure.add_subplot(rows, columns, k + 1) if axes is None else axes
        chart.set_xlabel("t" if label == "time" else label)
        if loglog:
            _draw_sizes(chart, times, curve, fit)
        else:
            chart.plot(times, curve.values)
            chart.set_ylabel(_literal(curve.name))
        if curve.level is not None and curve.event is not None and (not loglog or (curve.level and curve.event > 0)):
            level = abs(curve.level) if loglog else curve.level
            chart.plot(curve.event, level, "o", color="C3", label=f"passes {curve.level:g} at t = {curve.event:.6g}")
        if chart.get_legend_handles_labels()[0]:
            chart.legend(frameon=False, fontsize=8)
    return figure


def _draw_sizes(axes: Any, times: np.ndarray, curve: Curve, fit: Window | None) -> None:
    shown = (times > 0) & (curve.values != 0) & np.isfinite(curve.values)
    name = _literal(curve.name)
    axes.set_ylabel(f"|{name}|" if (curve.values[shown] < 0).any() else name)
    if shown.any():
        axes.loglog(times[shown], np.abs(curve.values[shown]))
        sizes = np.abs(curve.values[shown])
        if sizes.min() < (least := min(DEPTH * sizes.max(), sizes[-1])):  # A tail that has yet to arrive.
            axes.set_ylim(least, 3 * sizes.max())
        axes.tick_params(axis="x", which="minor", labelrotation=45, labelsize=8)
    if law := power_law(times, curve.values, fit):
        span = f"from t = {law.times[0]:.3g} to {law.times[1]:.3g}"
        text = (
            f"slope {law.slope:.4g} {span}\n({law.halves[0]:.3g} in the first half, {law.halves[1]:.3g} in the second)"
        )
        axes.loglog(law.times, np.exp(law.offset + law.slope * np.log(law.times)), "k--", label=text)
    else:
        axes.set_title("no slope: it is 0 or changes sign within the fit", fontsize=9)


def _literal(name: str) -> str:
    """So that Matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")
