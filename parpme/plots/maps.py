"""A field on planes, in colour."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from parpme.model.grid import AXES
from parpme.plots.figures import FRONT, FRONT_ON_RED, JOINT, OUTSIDE, WALLS, Picture, wall_label
from parpme.plots.scales import Scale
from parpme.plots.scene import Panel, Scene

THINNEST = 1 / 25
"""A side that is a smaller share of the longest is stretched to this, and its label says so."""
WIDTH, HEIGHT, GAP, BELOW, ABOVE, BAR = 10.0, 4.0, 0.85, 0.6, 0.75, 1.5
"""Inches: the most for all maps, and the room before, below and above each, and for the colour bar."""


def maps(scene: Scene, panels: Sequence[Panel], scale: Scale) -> Picture:
    """Panels side by side, with one scale of lengths and one of colours.

    They are placed by hand: a layout engine would draw everything twice, and let an animation's frames jitter.
    """
    sizes = np.array([_sides(scene)[0][list(panel.axes)] for panel in panels])
    sizes *= min(WIDTH / sizes[:, 0].sum(), HEIGHT / sizes[:, 1].max())
    tallest = max(sizes[:, 1].max(), 1.3)
    rooms = np.maximum(sizes[:, 0], 0.5) + GAP
    width, height = max(rooms.sum() + BAR, 5.5), BELOW + tallest + ABOVE
    figure, legend = Picture(figsize=(width, height), dpi=110), dict[str, str]()

    def place(left: float, wide: float, high: float) -> Any:
        return figure.add_axes((left / width, (BELOW + (tallest - high) / 2) / height, wide / width, high / height))

    for panel, size, left in zip(panels, sizes, np.cumsum(rooms) - rooms + GAP):
        axes = place(left, *size)
        image, marks = _draw(axes, scene, panel, scale)
        axes.set_title(panel.where, fontsize=10, y=1)
        for axis, inches in zip((axes.xaxis, axes.yaxis), size * (1, 1.6)):
            axis.set_major_locator(
                MaxNLocator(int(np.clip(inches / 0.6, 1, 8)), steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)
            )
        legend |= marks
    scale.colour_bar(image, place(rooms.sum() + 0.2, 0.15, tallest), scene.label)
    figure.text(
        0.12 / width, 1 - 0.1 / height, panels[0].when + max(panel.thinning for panel in panels), fontsize=11, va="top"
    )
    if legend:
        look = {"frameon": False, "fontsize": 8, "handlelength": 1.2, "columnspacing": 1.0}
        figure.legend(
            handles=_handles(legend), ncols=len(legend), loc="upper right", bbox_to_anchor=(1, 1 - 0.2 / height), **look
        )
    return figure


def map_on(axes: Any, scene: Scene, panel: Panel, scale: Scale) -> None:
    """One panel on the user's axes. Its lines have labels, for a legend of the user's own."""
    image, marks = _draw(axes, scene, panel, scale)
    for handle in _handles(marks):
        axes.add_line(handle)
    axes.set_title(panel.title + panel.thinning)
    scale.colour_bar(image, axes.inset_axes((1.04, 0, 0.04, 1)), scene.label)


def _handles(marks: Mapping[str, str]) -> list[Any]:
    return [Line2D([], [], color=colour, label=label) for label, colour in marks.items()]


def _sides(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The box's sides as they are drawn, and by how much each is stretched."""
    sides = np.subtract(scene.grid.upper, scene.grid.lower)
    stretch = np.ceil(THINNEST * sides.max() / sides - 1e-9)
    return sides * stretch, stretch


def _draw(axes: Any, scene: Scene, panel: Panel, scale: Scale) -> tuple[Any, dict[str, str]]:
    """Returns the image, and the colour of each kind of line."""
    grid, stretch, (a, b) = scene.grid, _sides(scene)[1], panel.axes
    labels = [AXES[axis] + f", stretched {stretch[axis]:.0f} times" * int(stretch[axis] > 1) for axis in panel.axes]
    # On a logarithmic scale 0 would be left blank, like the outside.
    values = np.maximum(panel.values, scale.low / 2) if scale.linear == 0 else panel.values
    extent = (grid.lower[a], grid.upper[a], grid.lower[b], grid.upper[b])
    look = {"norm": scale.norm, "cmap": scale.colours}
    if grid.gradings[a] or grid.gradings[b]:
        image = axes.pcolormesh(*scene.edges(panel), values.T, rasterized=True, **look)
    else:
        image = axes.imshow(values.T, origin="lower", extent=extent, interpolation="nearest", **look)
    axes.set(aspect=stretch[b] / stretch[a], xlabel=labels[0], ylabel=labels[1], facecolor=OUTSIDE)
    marks, inside = _walls(axes, scene, panel) | _joints(axes, scene, panel), panel.phase[~np.isnan(panel.phase)]
    levels = [level for level in panel.fronts if inside.size and inside.min() < level < inside.max()]
    if levels and min(panel.u.shape) > 1:
        marks["free boundary"] = colour = FRONT_ON_RED if scale.is_diverging else FRONT
        axes.contour(*panel.coordinates, panel.phase.T, levels=levels, colors=colour, linewidths=1, linestyles="-")
    axes.set(xlim=extent[:2], ylim=extent[2:])
    return image, marks


def _joints(axes: Any, scene: Scene, panel: Panel) -> dict[str, str]:
    """Draw the faces between two materials."""
    edges, marks = scene.edges(panel), {}
    for k, draw in enumerate((axes.vlines, axes.hlines)):
        across, along = np.nonzero(np.abs(np.diff(np.moveaxis(panel.materials, k, 0), axis=0)) > 0)
        if len(across):
            draw(
                edges[k][across + 1], edges[1 - k][along], edges[1 - k][along + 1], colors=JOINT, capstyle="projecting"
            )
            marks["joint"] = JOINT
    return marks


def _walls(axes: Any, scene: Scene, panel: Panel) -> dict[str, str]:
    """Draw the faces that part the domain's cells from the rest, each in the colour of its wall."""
    edges, marks = scene.edges(panel), {}
    for k, draw in enumerate((axes.vlines, axes.hlines)):
        kinds, across, along = scene.wall_kinds(panel, k)
        for kind in filter(None, dict.fromkeys(kinds)):
            picks = kinds == kind
            ends = edges[1 - k][along[picks]], edges[1 - k][along[picks] + 1]
            look = {"linewidths": 2, "capstyle": "projecting", "clip_on": False, "zorder": 3}
            draw(edges[k][across[picks]], *ends, colors=WALLS[kind], **look)
            marks[wall_label(kind)] = WALLS[kind]
    return marks
