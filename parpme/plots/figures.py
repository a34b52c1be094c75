"""Figures that need no display, and their files."""

import io
import re
from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from parpme.errors import InputError
from parpme.io.text import writing

FRONT, FRONT_ON_RED, JOINT = "#ff3b30", "#00b341", "#8e8e93"
OUTSIDE = "#d9d9d9"
WALLS = defaultdict(lambda: "#00b8a9", {"Dirichlet": "black", "Neumann": "#ff9500", "Robin": "#d633ff"})
"""The colour of each kind."""


def wall_label(kind: str) -> str:
    """A kind of wall in a legend. The words of its class's name are parted, as in "Flux law wall"."""
    return re.sub("(?<=[a-z])[A-Z]", lambda capital: f" {capital[0].lower()}", kind) + " wall"


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_picture(width: float, height: float) -> Picture:
    """An empty figure of that many inches."""
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def figure_of(axes: Any) -> Any:
    """The whole figure, also of axes in a subfigure."""
    return axes.figure.figure


def save(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a figure in the format that the path's ending names."""
    path = Path(path)
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} does not name a picture format. End it in .png, .pdf or .svg.")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
