"""A field on lines, as curves."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from parpme.model.grid import AXES
from parpme.plots.figures import FRONT, JOINT, OUTSIDE, WALLS, wall_label
from parpme.plots.fronts import crossings
from parpme.plots.sampling import Samples
from parpme.plots.scene import Panel, Scene


def draw_profiles(axes: Any, samples: Samples) -> None:
    """A curve for each panel, with its fronts and any exact solution; and the walls, if all lie on one line."""
    scene, panels, fronts = samples.scene, samples.panels, list[tuple[float, float]]()
    # A single curve takes the axes' next colour, so that several runs can share them.
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(panels))) if len(panels) > 1 else [None]
    for panel, colour in zip(panels, colours):
        axes.plot(*panel.coordinates, panel.values, color=colour, label=panel.title)
        for level in panel.fronts:
            places = crossings(x := panel.coordinates[0], panel.phase, level)
            is_of_u = panel.phase is panel.u
            fronts += zip(places, scene.of_u(level + 0 * places) if is_of_u else np.interp(places, x, panel.values))
    for panel in samples.exact:
        axes.plot(*panel.coordinates, panel.values, "k--", linewidth=0.8, label="exact")
    if fronts:
        axes.plot(*zip(*fronts), "o", color=FRONT, markersize=4, label="free boundary")
    along = sorted({panel.axes[0] for panel in panels})
    ends = min(scene.grid.lower[axis] for axis in along), max(scene.grid.upper[axis] for axis in along)
    if len({panel.where for panel in panels}) == 1:
        _walls(axes, scene, panels[0])
    axes.set(xlabel=", ".join(AXES[axis] for axis in along) + panels[0].thinning, ylabel=scene.label, xlim=ends)


def _walls(axes: Any, scene: Scene, panel: Panel) -> None:
    """Shade what lies outside the domain, and mark where it ends and where materials meet."""
    inside, edges = ~np.isnan(panel.u), scene.edges(panel)[0]
    for start, stop in np.flatnonzero(np.diff(~inside, prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(edges[start], edges[stop], color=OUTSIDE, linewidth=0)
    if len(joints := edges[1:-1][np.abs(np.diff(panel.materials)) > 0]):
        axes.vlines(joints, 0, 1, colors=JOINT, label="joint", transform=axes.get_xaxis_transform(), linewidths=1)
    kinds, faces = scene.wall_kinds(panel, 0)
    for kind in filter(None, dict.fromkeys(kinds)):
        look = {"transform": axes.get_xaxis_transform(), "linewidths": 2, "clip_on": False, "zorder": 3}
        axes.vlines(edges[faces[kinds == kind]], 0, 1, colors=WALLS[kind], label=wall_label(kind), **look)
