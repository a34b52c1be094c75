"""A picture of a field, still or animated."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.io.text import writing
from parpme.model.region import Range
from parpme.plots import cuts as cutting
from parpme.plots.figures import new_picture
from parpme.plots.maps import map_on, maps
from parpme.plots.profiles import draw_profiles
from parpme.plots.scales import Scale, Style
from parpme.plots.scene import Cut, Frame, Scene

MOST_CURVES, MOST_FRAMES = 6, 120


def picture(scene: Scene, cut: cutting.Cuts | None, style: Style, axes: Any = None) -> Any:
    """The last frame; on a single line, up to six frames. Returns the figure, which is new unless axes are given."""
    cuts = _cuts(scene, cut)
    if axes is not None and _are_planes(scene, cuts) and len(cuts) > 1:
        if cut is not None:
            raise InputError("there are several planes for one pair of axes. Draw each by a call of its own.", "cut")
        cuts = cuts[:1]
    frames = scene.frames[-1:] if _are_planes(scene, cuts) or len(cuts) > 1 else scene.spread(MOST_CURVES)
    return _draw(scene, frames, cuts, style, axes)


def animate(scene: Scene, cut: cutting.Cuts | None, style: Style, path: Path) -> None:
    """Write the frames as a GIF, all on one scale and on the cuts of the last."""
    from PIL import Image

    frames, cuts, images = scene.spread(MOST_FRAMES), _cuts(scene, cut), []
    data = _union([scene.range(frame, [scene.panel(frame, cut) for cut in cuts]) for frame in frames])
    for frame in frames:
        figure = _draw(scene, [frame], cuts, style, data=data)
        images.append(Image.open(io.BytesIO(figure._repr_png_())).convert("RGB").quantize())
    with writing(path):
        images[0].save(
            path, save_all=True, append_images=images[1:], duration=min(400, max(60, 4000 // len(images))), loop=0
        )


def _cuts(scene: Scene, cut: cutting.Cuts | None) -> list[Cut]:
    return cutting.default(scene.grid, scene.frames[-1]) if cut is None else cutting.named(scene.grid, cut)


def _are_planes(scene: Scene, cuts: Sequence[Cut]) -> bool:
    return scene.grid.dimension - len(cuts[0]) == 2


def _union(ranges: Sequence[Range]) -> Range:
    return float(np.min(ranges)), float(np.max(ranges))


def _draw(
    scene: Scene,
    frames: Sequence[Frame],
    cuts: Sequence[Cut],
    style: Style,
    axes: Any = None,
    data: Range | None = None,
) -> Any:
    """The scale covers `data`, by default the frames' own range."""
    is_new = axes is None
    if _are_planes(scene, cuts):
        panels, levels = [scene.panel(frames[0], cut) for cut in cuts], scene.fronts(frames[0])
        scale = Scale.of(data or scene.range(frames[0], panels), style, centred=scene.field == "error" or None)
        if is_new:
            return maps(scene, panels, levels, scale)
        map_on(axes, scene, panels[0], levels, scale)
    else:
        axes = new_picture(7.6, 4.0).add_subplot() if is_new else axes
        earlier = [axes.get_ylim()] if axes.lines else []
        panels = draw_profiles(axes, scene, frames, cuts)
        data = data or _union([scene.range(frame, panels) for frame in frames])
        Scale.of(data, style, centred=False).apply_to_y(axes, exactly=style.limits is not None)
        if style.limits is None:
            axes.set_ylim(_union([axes.get_ylim(), *earlier]))
        axes.legend(frameon=False, **{"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_new else {})
    figure = axes.figure
    return getattr(figure, "figure", figure)  # The whole of a subfigure.
