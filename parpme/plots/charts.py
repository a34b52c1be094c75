"""Line charts: a run's history, and the results of studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parpme.plots.views import Picture, new_picture


def history_chart(history: Mapping[str, np.ndarray]) -> Picture:
    """Mass, range and step size against time."""
    figure = new_picture(10.5, 3.3)
    mass, extremes, steps = figure.subplots(1, 3)
    t = history["time"]
    mass.plot(t, history["mass"], label="in the box")
    mass.plot(t, history["mass"] + history["outflow"] - history["source"], "--", label="plus outflow, less source")
    for column, bound, colour in (("max", "upper_bound", "C3"), ("min", "lower_bound", "C0")):
        extremes.plot(t, history[column], color=colour, label=column)
        extremes.plot(t, history[bound], ":", color=colour, label="its a priori bound")
    if len(t) > 1:
        steps.semilogy(t[1:], history["dt"][1:], ".-" if len(t) < 200 else "-")
        steps.set_ylim(history["dt"][1:].min() / 2, history["dt"][1:].max() * 2)
    if np.ptp(history["mass"]) < 1e-3 * abs(history["mass"][0]):  # Or rounding would fill the axis.
        mass.set_ylim(sorted(history["mass"][0] * np.array([0.99, 1.01])))
    for axes, label in ((mass, "mass"), (extremes, "u"), (steps, "step size")):
        axes.set(xlabel="t", ylabel=label, xscale="log" if t[-1] > 100 * t[0] > 0 else "linear")
    for axes in (mass, extremes):
        axes.legend(frameon=False, ncols=2, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def convergence_chart(rows: Sequence[Mapping[str, Any]], labels: Mapping[str, str]) -> Picture:
    """Errors against h, with slopes of order 1 and 2."""
    figure = new_picture(7.4, 4.2)
    axes = figure.add_subplot(xlabel="h", ylabel="error", xscale="log", yscale="log")
    h = np.array([row["h"] for row in rows])
    for key, label in labels.items():
        axes.plot(h, [row[key] or np.nan for row in rows], "o-", label=label)
    for order, style in ((1, "--"), (2, ":")):
        axes.plot(h, (rows[0]["l1"] or 1) / 2 * (h / h[0]) ** order, style, color="grey", label=f"order {order}")
    axes.set_xticks(h, [f"{value:.3g}" for value in h])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def scaling_chart(rows: Sequence[Mapping[str, Any]], sections: Sequence[str]) -> Picture:
    """Efficiency, and where the time goes."""
    figure = new_picture(9.5, 3.8)
    left, right = figure.subplots(1, 2)
    names = [f"{row['ranks']}{'*' * row['oversubscribed']}" for row in rows]
    left.plot(names, [row["efficiency"] for row in rows], "o-")
    left.axhline(1, color="grey", linestyle=":")
    left.set(ylabel="efficiency", ylim=(0, max(1.1, *(1.05 * row["efficiency"] for row in rows))))
    bottom = np.zeros(len(rows))
    for section in sections:
        right.bar(names, [row[section] for row in rows], bottom=bottom, label=section)
        bottom += [row[section] for row in rows]
    right.set(ylabel="seconds, mean over ranks")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for axes in (left, right):
        axes.set_xlabel("ranks" + " (* oversubscribed)" * any(row["oversubscribed"] for row in rows))
    return figure
