"""The results of studies, as charts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parpme.plots.figures import Picture, new_picture

Rows = Sequence[Mapping[str, Any]]


def convergence_chart(rows: Rows, labels: Mapping[str, str], orders: Mapping[str, float]) -> Picture:
    """Errors against h, with their fitted orders and slopes of order 1 and 2."""
    figure = new_picture(8.2, 4.2)
    axes = figure.add_subplot(xlabel="h", ylabel="error", xscale="log", yscale="log")
    h = np.array([row["h"] for row in rows])
    for key, label in labels.items():
        fit = f": order {orders[key]:.2f}" if key in orders else ""
        axes.plot(h, [row[key] or np.nan for row in rows], "o-", label=label + fit)
    for order, style in ((1, "--"), (2, ":")):
        axes.plot(h, (rows[0]["l1"] or 1) / 2 * (h / h[0]) ** order, style, color="grey", label=f"order {order}")
    axes.set_xticks(h, [f"{value:.3g}" for value in h])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def scaling_chart(rows: Rows, sections: Sequence[str]) -> Picture:
    """Speed-up, efficiency, and where the time goes."""
    figure = new_picture(12.5, 3.8)
    gain, left, right = figure.subplots(1, 3)
    names = [f"{row['ranks']}{'*' * row['oversubscribed']}" for row in rows]
    ranks = np.array([row["ranks"] for row in rows])
    gain.plot(ranks, [row["speedup"] for row in rows], "o-", label="measured")
    gain.plot(ranks, ranks / ranks[0], ":", color="grey", label="ideal")
    gain.set_xscale("log", base=2)
    gain.set_yscale("log", base=2)
    gain.set_xticks(ranks, names)
    gain.yaxis.set_major_formatter("{x:g}")
    gain.set_ylabel(f"speed-up over {ranks[0]} rank{'s' * int(ranks[0] > 1)}")
    gain.legend(frameon=False)
    left.plot(names, [row["efficiency"] for row in rows], "o-")
    left.axhline(1, color="grey", linestyle=":")
    left.set(ylabel="efficiency", ylim=(0, max(1.1, *(1.05 * row["efficiency"] for row in rows))))
    bottom = np.zeros(len(rows))
    for section in sections:
        right.bar(names, [row[section] for row in rows], bottom=bottom, label=section)
        bottom += [row[section] for row in rows]
    right.set(ylabel="seconds, mean over ranks")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for axes in (gain, left, right):
        axes.set_xlabel("ranks" + " (* oversubscribed)" * any(row["oversubscribed"] for row in rows))
    return figure
