"""A field on lines, as curves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps

from parpme.errors import InputError
from parpme.model.grid import AXES
from parpme.plots.figures import FRONT, OUTSIDE, WALLS
from parpme.plots.fronts import crossings
from parpme.plots.scene import Cut, Frame, Panel, Scene


def draw_profiles(axes: Any, scene: Scene, frames: Sequence[Frame], cuts: Sequence[Cut]) -> list[Panel]:
    """A curve for each frame and cut, with its fronts and any exact solution. Returns what has been drawn."""
    pairs = [(frame, cut) for frame in frames for cut in cuts]
    # A single curve takes the axes' next colour, so that several runs can share them.
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(pairs))) if len(pairs) > 1 else [None]
    panels, exact, fronts = [], [], []
    for (frame, cut), colour in zip(pairs, colours):
        panels.append(panel := scene.panel(frame, cut))
        x = panel.coordinates[0]
        axes.plot(x, panel.values, color=colour, label=", ".join(filter(None, [f"t = {frame.time:.4g}", panel.where])))
        if scene.field == "u" and scene.equation.exact:
            with suppress(InputError):  # It may not exist yet at the start.
                exact.append(replace(scene, field="exact").panel(frame, cut))
        for level in scene.fronts(frame):
            fronts += [(place, scene.of_u(np.array([level]))[0]) for place in crossings(x, panel.u, level)]
    for k, panel in enumerate(exact):
        axes.plot(*panel.coordinates, panel.values, "k--", linewidth=0.8, label="exact" * (k == 0))
    if fronts:
        axes.plot(*zip(*fronts), "o", color=FRONT, markersize=4, label="free boundary")
    along = sorted({panel.axes[0] for panel in panels})
    ends = min(scene.grid.lower[axis] for axis in along), max(scene.grid.upper[axis] for axis in along)
    if len(cuts) == 1:
        _walls(axes, scene, panels[0])
    axes.set(xlabel=", ".join(AXES[axis] for axis in along), ylabel=scene.label, xlim=ends)
    return panels + exact


def _walls(axes: Any, scene: Scene, panel: Panel) -> None:
    """Shade what lies outside the domain, and mark where it ends."""
    (axis,), inside = panel.axes, ~np.isnan(panel.u)
    edges = np.linspace(scene.grid.lower[axis], scene.grid.upper[axis], len(inside) + 1)
    for start, stop in np.flatnonzero(np.diff(~inside, prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(edges[start], edges[stop], color=OUTSIDE, linewidth=0)
    names = {0: f"{AXES[axis]}_lower", len(inside): f"{AXES[axis]}_upper"}
    places: dict[str, list[float]] = {}
    for face in np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist():
        if kind := scene.equation.walls.get(names.get(face, "edge")):
            places.setdefault(kind, []).append(edges[face])
    for kind, found in places.items():
        look = {"transform": axes.get_xaxis_transform(), "linewidths": 2, "clip_on": False, "zorder": 3}
        axes.vlines(found, 0, 1, colors=WALLS[kind], label=f"{kind} wall", **look)
