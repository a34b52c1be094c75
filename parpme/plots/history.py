"""A run against time: its mass, range, steps, iterations and fronts."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from parpme.errors import InputError, choice
from parpme.model.grid import AXES
from parpme.plots import cuts as cutting
from parpme.plots.figures import figure_of, new_picture
from parpme.plots.fronts import crossings
from parpme.plots.scene import Scene
from parpme.plots.views import MOST_FRAMES

History = Mapping[str, np.ndarray]
Fronts = Mapping[str, Sequence[tuple[float, float]]]
"""Times and positions, by the line on which they lie."""
QUANTITIES = ("mass", "range", "step", "iterations", "front")
COLUMNS = {
    "step", "time", "dt", "mass", "source", "outflow", "min", "max", "lower_bound", "upper_bound",
    "newton_iterations", "krylov_iterations",
}  # fmt: skip
"""The columns of the history that are drawn."""


def history_chart(
    history: History, scene: Scene, quantity: str | None, cut: cutting.Cuts | None, axes: Any, *, is_steady: bool
) -> Any:
    """One of the `QUANTITIES`, or all that the run has. Returns the figure, which is new unless axes are given.

    On the way to a steady state time means nothing, so steps are counted instead.
    """
    if quantity is None and axes is not None:
        raise InputError(f"one pair of axes holds one chart. Choose from: {', '.join(QUANTITIES)}.", "quantity")
    wanted = QUANTITIES if quantity is None else [choice("quantity", quantity, QUANTITIES)]
    fronts = _find_fronts(scene, cut) if "front" in wanted and not is_steady else {}
    if not fronts and quantity and "front" in wanted:
        raise InputError(
            "no free boundary moves along these lines. If the run's picture shows one, give a cut across it.",
            "quantity",
        )
    history = {**history, "time": history["step" if is_steady else "time"]}
    charts: dict[str, Callable[[Any, History], None]] = {
        "mass": partial(_mass, scene.grid.volume),
        "range": partial(_range, scene.physics.level),
        "step": _step,
        "iterations": _iterations,
        "front": partial(_front, fronts),
    }
    if quantity is None:
        absent = {"front": not fronts, "iterations": not history["newton_iterations"][-1]}
        wanted = [name for name in wanted if not absent.get(name)]
    columns = len(wanted) if len(wanted) <= 3 else (len(wanted) + 1) // 2
    rows, t = -(-len(wanted) // columns), history["time"]
    figure = new_picture(max(3.9 * columns, 6), 3.4 * rows) if axes is None else figure_of(axes)
    for k, name in enumerate(wanted):
        chart = figure.add_subplot(rows, columns, k + 1) if axes is None else axes
        charts[name](chart, history)
        chart.set(xlabel="step" if is_steady else "t", xscale="log" if t[-1] > 100 * t[0] > 0 else "linear")
        if chart.get_legend_handles_labels()[0]:
            chart.legend(frameon=False, ncols=2, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1.04))
    return figure


def _mass(volume: float, axes: Any, history: History) -> None:
    t, mass = history["time"], history["mass"]
    kept = mass + history["outflow"] - history["source"] - history.get("reaction", 0)
    axes.plot(t, mass, label="mass")
    axes.plot(t, kept, "--", label="plus outflow, less sources")
    axes.set_ylabel("mass")
    low, high = history["min"].min(), history["max"].max()
    noise = volume * (1e-8 * (high - low) + 1e-12 * max(-low, high))
    if np.ptp(mass) < noise:  # Or rounding would fill the axis.
        axes.set_ylim(mass[0] - 1e5 * noise, mass[0] + 1e5 * noise)


def _range(level: str, axes: Any, history: History) -> None:
    for column, bound, colour in (("max", "upper_bound", "C3"), ("min", "lower_bound", "C0")):
        axes.plot(history["time"], history[column], color=colour, label=column)
        axes.plot(history["time"], history[bound], ":", color=colour, label="its a priori bound")
    axes.set_ylabel(level)
    low, high = history["min"].min(), history["max"].max()
    if low < high:  # A bound may be far away.
        axes.set_ylim(np.clip(axes.get_ylim(), 2 * low - high, 2 * high - low))


def _step(axes: Any, history: History) -> None:
    t, steps = history["time"][1:], history["dt"][1:]
    axes.set_ylabel("step size")
    if len(t):
        axes.semilogy(t, steps, ".-" if len(t) < 200 else "-")
        axes.set_ylim(steps.min() / 2, steps.max() * 2)


def _iterations(axes: Any, history: History) -> None:
    t, steps = history["time"][1:], np.diff(history["step"])  # Rows may be missing.
    for column, label in (("newton_iterations", "Newton"), ("krylov_iterations", "Krylov")):
        axes.plot(t, np.diff(history[column]) / steps, ".-" if len(t) < 200 else "-", label=label)
    axes.set(ylabel="iterations in a step", ylim=(0, None))


def _front(fronts: Fronts, axes: Any, _: History) -> None:
    for (label, points), marker in zip(fronts.items(), "ox+" * len(fronts)):
        axes.plot(*zip(*points), marker, markersize=5, fillstyle="none", label=label)
    axes.set_ylabel("position of the free boundary")


def _find_fronts(scene: Scene, cut: cutting.Cuts | None) -> Fronts:
    """Where the frames' free boundaries cross some lines: by default, those along the axes through the solution."""
    grid, frames = scene.grid, [(frame, scene.fronts(frame)) for frame in scene.spread(MOST_FRAMES)]
    frames = [(frame, levels) for frame, levels in frames if levels]
    lines = [] if cut is None else [line for line in cutting.named(grid, cut) if len(line) == grid.dimension - 1]
    origin = np.zeros(grid.dimension)
    if frames and not lines:
        cell = cutting.focus(grid, frames[-1][0])
        if grid.dimension > 1:  # The axes' coordinates may be far apart.
            origin = np.array([centres[i] for centres, i in zip(grid.centres, cell)])
        lines = [{axis: i for axis, i in enumerate(cell) if axis != along} for along in range(grid.dimension)]
    found: dict[str, list[tuple[float, float]]] = {}
    for line in lines:
        for frame, levels in frames:
            panel = scene.panel(frame, line)
            zero = origin[axis := panel.axes[0]]
            name = AXES[axis] + f" {'−+'[int(zero < 0)]} {abs(zero):.6g}" * bool(zero)
            label = " at ".join(filter(None, [name, panel.where * (not origin.any())])) + panel.thinning
            for place in np.concatenate([crossings(panel.coordinates[0], panel.phase, level) for level in levels]):
                found.setdefault(label, []).append((frame.time, place - zero))
    return found
