"""A picture of a field, still or animated."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from parpme.errors import InputError
from parpme.io.text import writing
from parpme.plots.cuts import Cuts
from parpme.plots.figures import figure_of, new_picture
from parpme.plots.maps import map_on, maps
from parpme.plots.profiles import draw_profiles
from parpme.plots.sampling import Samples, choose_cuts, sample, union
from parpme.plots.scales import Scale, Style
from parpme.plots.scene import Scene

MOST_FRAMES = 120


def picture(scene: Scene, cut: Cuts | None, style: Style, axes: Any = None) -> Any:
    """Returns the figure, which is new unless axes are given. Those get the first of the default planes."""
    samples = sample(scene, choose_cuts(scene, cut))
    if axes is not None and cut is not None and len(samples.panels) > 1 and len(samples.panels[0].axes) == 2:
        raise InputError("there are several planes for one pair of axes. Draw each by a call of its own.", "cut")
    return draw(samples, style, axes)


def draw(samples: Samples, style: Style, axes: Any = None) -> Any:
    """The same, from samples."""
    scene, is_new = samples.scene, axes is None
    if len(samples.panels[0].axes) == 2:
        scale = Scale.of(samples.range, style, centred=scene.field == "error")
        if is_new:
            return maps(scene, samples.panels, scale)
        map_on(axes, scene, samples.panels[0], scale)
        return figure_of(axes)
    axes = new_picture(7.6, 4.0).add_subplot() if is_new else axes
    scale, earlier = Scale.of(samples.range, style), [*axes.get_ylim()] if axes.lines else []
    draw_profiles(axes, samples)
    scale.apply_to_y(axes, exactly=style.limits is not None)
    if style.limits is None:
        axes.set_ylim(union([axes.get_ylim(), *((end, end) for end in earlier if scale.linear or end > 0)]))
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles))
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_new else {"fontsize": 8, "framealpha": 0.7}
    axes.legend(entries.values(), entries, frameon=not is_new, **place)
    return figure_of(axes)


def animate(scene: Scene, cut: Cuts | None, style: Style, path: Path) -> None:
    """Write the frames as a GIF, all on one scale and on the cuts of the last."""
    from PIL import Image

    frames, cuts, ranges, images = scene.spread(MOST_FRAMES), choose_cuts(scene, cut), {}, []
    for k, frame in enumerate(frames):
        with suppress(*[InputError] * (frame is not frames[-1])):  # An exact solution may not exist yet.
            ranges[k] = sample(scene, cuts, [frame]).range
    for k in ranges:
        figure = draw(replace(sample(scene, cuts, [frames[k]]), range=union([*ranges.values()])), style)
        images.append(Image.open(io.BytesIO(figure._repr_png_())).convert("RGB").quantize())
    with writing(path):
        images[0].save(
            path, save_all=True, append_images=images[1:], duration=min(400, max(60, 4000 // len(images))), loop=0
        )
