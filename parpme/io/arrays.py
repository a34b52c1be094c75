"""An array in a file of any format, and what the file says about its axes."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.errors import InputError

X, Y, Z, TIME = range(4)
Index = tuple[slice, ...]
CHUNK_CACHE = 2**26
"""Bytes of unpacked chunks that a library may keep, for resampled tiles that reach into several. As netCDF's own."""

_NAMES = (
    "x|lon|long|longitude|rlon|xlong|nav_lon|east|easting|eastings|west_east",
    "y|lat|latitude|rlat|xlat|nav_lat|north|northing|northings|south_north",
    "z|depth|height|altitude|elevation|lev|level|bottom_top",
    "t|time|valid_time",
)
_PREFIX = "n|(?:dim|grid|coords?|pos|position|projection)_?"
_SUFFIX = r"[cs]|_?(?:[12]d|dim|axis|grid|coord\w*|pos|cent(?:er|re)s?|edges?|nodes?)|_(?:[ck]?m|[mun]m|[tuv]|rho)"


def axis_role(name: str, attributes: Mapping[str, Any] | None = None) -> int | None:
    """Which of X, Y, Z and TIME a coordinate is, by its CF attributes or else by its name."""
    axis, standard, units = (str((attributes or {}).get(key, "")).lower() for key in ("axis", "standard_name", "units"))
    if axis in ("x", "y", "z", "t"):
        return "xyzt".index(axis)
    if " since " in units:
        return TIME
    if direction := re.fullmatch(r"degrees?_?(?:(e|east)|n|north)", units):
        return X if direction[1] else Y
    for word in (standard, "" if name == "T" else name.lower()):  # T is more often a temperature.
        for role, names in enumerate(_NAMES):
            if re.fullmatch(f"(?:{_PREFIX})?(?:{names})(?:{_SUFFIX})?", word):
                return role
    return Z if "positive" in (attributes or {}) else None


@dataclass(frozen=True)
class Axis:
    """What a file says about one axis of an array. By default, nothing."""

    name: str = ""
    role: int | None = None
    points: np.ndarray | None = None
    """Where the values lie."""
    edges: np.ndarray | None = None
    """Where the cells begin and end: one more than the values."""
    slack: float = 1e-3
    """By what share of their spacing coordinates may be off, beyond the rounding of their type."""
    is_reversed: bool = False
    """Without coordinates: whether the first value lies at the upper end."""

    @property
    def coordinates(self) -> np.ndarray | None:
        """The edges if they are known, or else the points."""
        return self.points if self.edges is None else self.edges


@dataclass
class StoredArray:
    """An array that is read in parts. `read` masks the values that the file marks as missing."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    column_major: bool = False
    """Whether neighbours along the first axis lie together, and not those along the last."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    """The names of the axes, if the format has them. A name may be the path of the array of coordinates."""
    axes: list[Axis] = field(default_factory=list)
    description: str = ""
    binding: bool = True
    """Whether the format makes coordinates belong to the array; if not, ones that do not fit are only doubted."""
    doubts: list[str] = field(default_factory=list)
    chunks: tuple[int, ...] = ()
    """The shape of the parts that can only be unpacked whole, or from their start. By default, single values."""
    is_stream: bool = False
    """Whether going back to an earlier value means unpacking it again from the start."""

    def __post_init__(self) -> None:
        self.chunks = self.chunks or (1,) * len(self.shape)
        self.axes = self.axes or [Axis()] * len(self.shape)

    @property
    def long_axes(self) -> list[int]:
        """The axes with more than one value."""
        return [k for k, count in enumerate(self.shape) if count > 1]

    def whole(self) -> np.ndarray:
        """All of a small array."""
        return self.read(tuple(slice(0, count) for count in self.shape))


def in_memory(values: np.ndarray, **details: Any) -> StoredArray:
    """An array that has been read whole."""
    return StoredArray(values.shape, values.dtype, values.__getitem__, chunks=values.shape, **details)


def cache_bytes(chunks: Sequence[int], dtype: np.dtype) -> int:
    """The size for a library's cache. A chunk that does not fit in would be unpacked again for each read."""
    return max(math.prod(chunks) * dtype.itemsize, CHUNK_CACHE)


def require_real(dtype: np.dtype) -> None:
    """Refuse values that are not real numbers."""
    if dtype.kind not in "biuf":
        held = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"the array holds {held}. Save real numbers.")
