"""Figures that need no display, and their files."""

import io
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from parpme.errors import InputError
from parpme.io.text import writing

FRONT, FRONT_ON_RED = "#ff3b30", "#00b341"
OUTSIDE = "#d9d9d9"
WALLS = {"Dirichlet": "black", "Neumann": "#ff9500", "Robin": "#d633ff"}
"""The colour of each kind."""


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
