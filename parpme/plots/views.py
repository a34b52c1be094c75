"""Profiles, maps and slices of a field, still and animated."""

import io
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parpme.errors import InputError
from parpme.io.text import writing
from parpme.plots.scene import Panel, Scene

FRONT = "#ff3b30"
OUTSIDE = "#d9d9d9"
MOST_FRAMES = 120


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_picture(width: float, height: float) -> Picture:
    """An empty figure of that many inches."""
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a figure in the format that the path's ending names."""
    formats = figure.canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"{path} does not name a picture format. End it in .png, .pdf or .svg.")
    with writing(Path(path)):
        figure.savefig(path)


def _spread(frames: Sequence[Any], most: int) -> list[Any]:
    return [frames[i] for i in np.unique(np.linspace(0, len(frames) - 1, most).round().astype(int))]


def _limits(scene: Scene, panels: Sequence[Panel]) -> tuple[float, float]:
    values = np.concatenate([scene.shown(panel.u[~np.isnan(panel.u)]) for panel in panels])
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)


def picture(scene: Scene) -> Picture:
    """Up to six profiles in 1D; otherwise the last frame."""
    if scene.grid.dimension == 1:
        return _profiles(scene, [(t, scene.panels(sample)[0]) for t, sample in _spread(scene.frames, 6)])
    time, sample = scene.frames[-1]
    panels = scene.panels(sample)
    return _maps(scene, time, panels, _limits(scene, panels))


def _profiles(
    scene: Scene, curves: Sequence[tuple[float, Panel]], limits: tuple[float, float] | None = None
) -> Picture:
    figure = new_picture(6.8, 4.0)
    axes = figure.add_subplot(xlabel="x", ylabel=scene.label, xlim=(scene.grid.lower[0], scene.grid.upper[0]))
    fronts = []
    for (time, panel), colour in zip(curves, colormaps["viridis"](np.linspace(0, 0.85, len(curves)))):
        x, values = panel.coordinates[0], scene.shown(panel.u)
        axes.plot(x, values, color=colour, label=f"t = {time:.4g}")
        for level in scene.free_boundaries(*panel.range):
            height = scene.shown(np.array([level]))[0]
            crosses = np.abs(np.diff(np.where(np.isnan(panel.u), np.nan, panel.u > level))) == 1
            fronts += [((x[i] + x[i + 1]) / 2, height) for i in np.flatnonzero(crosses)]
    if fronts:
        axes.plot(*zip(*fronts), "o", color=FRONT, markersize=4, label="free boundary")
    if limits and limits[0] < limits[1]:
        margin = 0.05 * (limits[1] - limits[0])
        axes.set_ylim(limits[0] - margin, limits[1] + margin)
    axes.legend(frameon=False, loc="upper right")
    return figure


def _maps(scene: Scene, time: float, panels: Sequence[Panel], limits: tuple[float, float]) -> Picture:
    grid, sides = scene.grid, np.subtract(scene.grid.upper, scene.grid.lower)
    aspects = [float(np.clip(sides[p.axes[0]] / sides[p.axes[1]], 0.4, 2.5)) for p in panels]
    height = min(4.0, 10.5 / sum(aspects))
    # Placed by hand: a layout engine would draw everything twice, and let an animation's frames jitter.
    width = height * sum(aspects) + 0.75 * len(panels) + 1.1
    figure = Picture(figsize=(width, height + 1.0), dpi=110)
    left, has_front = 0.75, False
    for panel, aspect in zip(panels, aspects):
        a, b = panel.axes
        place = (left / width, 0.55 / (height + 1), height * aspect / width, height / (height + 1))
        axes = figure.add_axes(place, xlabel="xyz"[a], ylabel="xyz"[b], facecolor=OUTSIDE)
        left += height * aspect + 0.75
        extent = (grid.lower[a], grid.upper[a], grid.lower[b], grid.upper[b])
        image = axes.imshow(scene.shown(panel.u).T, origin="lower", extent=extent, aspect="auto", clim=limits)
        levels = scene.free_boundaries(*panel.range)
        if levels and min(panel.u.shape) > 1:
            axes.contour(
                *panel.coordinates, panel.u.T, levels=sorted(set(levels)), colors=FRONT, linewidths=1, linestyles="-"
            )
            has_front = True
        axes.set_title(", ".join(filter(None, [f"t = {time:.4g}", panel.where])), loc="left", fontsize=11, y=1)
    if has_front:
        axes.set_title("— free boundary", loc="right", color=FRONT, fontsize=9, y=1)
    figure.colorbar(image, figure.add_axes(((left - 0.6) / width, place[1], 0.15 / width, place[3])), label=scene.label)
    return figure


def animate(scene: Scene, path: Path) -> None:
    """Write the frames as a GIF, all on one scale."""
    from PIL import Image

    frames = _spread(scene.frames, MOST_FRAMES)
    ranges = np.array([_limits(scene, scene.panels(sample)) for _, sample in frames])
    limits = float(ranges.min()), float(ranges.max())
    images = []
    for time, sample in frames:
        panels = scene.panels(sample)
        flat = scene.grid.dimension == 1
        figure = _profiles(scene, [(time, panels[0])], limits) if flat else _maps(scene, time, panels, limits)
        images.append(Image.open(io.BytesIO(figure._repr_png_())).convert("RGB").quantize())
    with writing(path):
        images[0].save(
            path, save_all=True, append_images=images[1:], duration=min(400, max(60, 4000 // len(images))), loop=0
        )
