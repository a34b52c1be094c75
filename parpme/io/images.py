"""Fields in PNG and TIFF files, which Pillow unpacks a page at a time. The top of a picture is its largest y."""

import re
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import Axis, Index, StoredArray, X, Y, Z
from parpme.io.labels import Labels, colour_text

PNG = b"\x89PNG\r\n\x1a\n"
SIGNATURES = (PNG, b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH = 24
"""The byte of a PNG file that has the bits of a sample."""

# TIFF's tags, and those that GeoTIFF and GDAL add.
_SUBFILE, _BITS, _COMPRESSION, _PHOTOMETRIC, _DESCRIPTION, _ORIENTATION, _SAMPLE_FORMAT = (
    254,
    258,
    259,
    262,
    270,
    274,
    339,
)
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, _GDAL_METADATA, _NO_DATA = (
    33550,
    33922,
    34264,
    34735,
    42112,
    42113,
)
_PREVIEW_OR_MASK = 0b101
"""The bits of a page's subfile type which say that it is no plane of the stack."""
_PIXEL_IS_POINT = 1025, 0, 1, 2
"""The GeoTIFF key which says that coordinates are those of the pixels' centres."""
_CONVERT = "Convert it with numpy.save('u.npy', numpy.flip(tifffile.imread(path), -2).T), or with gdal_translate."


def image_field(path: Path, labels: Labels | None, stack: ExitStack) -> StoredArray:
    """Its grey levels, [page, row, column] or [row, column]; or its colours, if the `labels` are colours."""
    from PIL import Image, UnidentifiedImageError

    try:
        image = stack.enter_context(Image.open(path, formats=["PNG", "TIFF"]))
    except UnidentifiedImageError:
        cause = "it is a kind of image that is not read, such as a TIFF of 64-bit numbers or many bands, or cut short"
        raise InputError(f"{cause}. {_CONVERT}") from None
    except Image.DecompressionBombError:
        raise InputError(f"a page of it is too large to unpack whole. {_CONVERT}") from None
    pages, tags = _pages(image), dict(getattr(image, "tag_v2", {}))
    if image.format == "PNG":
        with path.open("rb") as file:
            tags[_BITS] = (file.read(_PNG_DEPTH + 1)[-1],)
    _refuse_inexact(image, tags, len(pages))

    @lru_cache(1)
    def plane(page: int) -> np.ndarray:
        image.seek(pages[page])
        return _values(image, tags, labels)

    def read(index: Index) -> np.ndarray:
        if len(pages) == 1:
            return plane(0)[index]
        return np.ma.stack([plane(page)[index[1:]] for page in range(len(pages))[index[0]]])

    size, depth = (image.height, image.width), int(len(pages) > 1)
    axes = _map_axes(tags, size) or [Axis("row", Y, is_reversed=True), Axis("column", X)]
    return StoredArray(
        (len(pages),) * depth + size, np.dtype(float), read, axes=[Axis("page", Z)] * depth + axes,
        chunks=(1,) * depth + size, description=f"{image.format} image of {tags.get(_BITS, (1,))[0]} bits",
    )  # fmt: skip


def _pages(image: Any) -> list[int]:
    """The numbers of the frames that make up the stack. It is left at the first."""
    kinds = {}
    for frame in range(getattr(image, "n_frames", 1) if image.format == "TIFF" else 0):
        image.seek(frame)
        if not (tags := image.tag_v2).get(_SUBFILE, 0) & _PREVIEW_OR_MASK:
            kinds[frame] = image.size, image.mode, tags.get(_BITS), tags.get(_SAMPLE_FORMAT), tags.get(_PHOTOMETRIC)
    if len(set(kinds.values())) > 1:
        raise InputError("its pages differ in size or in type, so they are no stack. Save equal pages.")
    image.seek(min(kinds, default=0))
    return list(kinds) or [0]


def _refuse_inexact(image: Any, tags: dict[int, Any], pages: int) -> None:
    """Refuse what Pillow would read as other values than the file's, or as another shape."""
    text = str(tags.get(_DESCRIPTION, ""))
    counts = {key: int(n) for key, n in re.findall(r"(images|channels|frames|Size[CT])=\"?(\d+)", text)}
    faults = {
        "it is an animation": image.format == "PNG" and getattr(image, "n_frames", 1) > 1,
        "its colours or its transparency have 16 bits": len(image.getbands()) > 1 and max(tags.get(_BITS, (1,))) > 8,
        f"its colours are {image.mode}": image.mode in ("CMYK", "LAB", "YCbCr"),
        "it is compressed, with the high byte first": image.mode in ("I", "F")
        and tags.get(_COMPRESSION, 1) != 1
        and image.tag_v2.prefix == b"MM",
        "it is stored turned or mirrored": tags.get(_ORIENTATION, 1) != 1,
        "it has several channels or times": any(n > 1 for key, n in counts.items() if key != "images"),
        "it lists only some of its pages": counts.get("images", pages) != pages,
        "its values are packed": any(
            float(value) != (role == "scale")
            for role, value in re.findall(r'role="(scale|offset)"[^>]*>([^<]+)<', str(tags.get(_GDAL_METADATA, "")))
        ),
    }
    if cause := next((cause for cause, is_so in faults.items() if is_so), None):
        raise InputError(f"{cause}, and such an image is not read. Save one plane or stack of plain grey levels.")


def _values(image: Any, tags: dict[int, Any], labels: Labels | None) -> np.ndarray:
    """The values of the present page. Pixels that are wholly transparent, or hold the mark for no data, are missing."""
    wants_colours = bool(labels and labels.are_colours)
    if image.mode in ("P", "PA", "LA", "RGB", "RGBA") or (wants_colours and image.mode in ("1", "L")):
        red, green, blue, alpha = np.moveaxis(np.asarray(image.convert("RGBA")).astype(np.int32), -1, 0)
        colours, is_missing = red << 16 | green << 8 | blue, alpha == 0
        if wants_colours:
            values = colours
        elif labels and image.mode == "P":
            values = np.asarray(image)
        elif len(found := np.unique(colours[~is_missing & (colours != red * 0x010101)])):
            names = ", ".join(map(colour_text, found[:6])) + ", ..." * (len(found) > 6)
            raise InputError(f"it has colours: {names}. Say what they stand for with 'labels', or save it in grey.")
        else:
            values = red
    elif wants_colours:
        raise InputError("it holds numbers, and no colours. Give the labels as whole numbers.", "labels")
    else:
        values, bits = np.asarray(image), tags.get(_BITS, (1,))[0]
        top = 2**bits - 1
        if image.mode == "L":  # Pillow stretches fewer bits to 255.
            values = values // (255 // top)
        if image.mode in ("1", "L") and tags.get(_PHOTOMETRIC) == 0:  # And it inverts these, if 0 is shown as white.
            values = top - values
        is_missing = values == min(image.info.get("transparency", np.nan), top)
        if values.dtype.kind in "iu" and values.itemsize * 8 == bits:  # It heeds the sign only for 16 bits.
            values = values.view(values.dtype.str[0] + "ui"[tags.get(_SAMPLE_FORMAT, (1,))[0] == 2] + str(bits // 8))
    if _NO_DATA in tags:
        with np.errstate(over="ignore"):
            is_missing = is_missing | (values == np.array(float(tags[_NO_DATA]), "f4" if image.mode == "F" else "f8"))
    return np.ma.masked_array(values, is_missing)


def _map_axes(tags: dict[int, Any], size: tuple[int, int]) -> list[Axis] | None:
    """The axes of a GeoTIFF's rows and columns."""
    if matrix := tags.get(_TRANSFORMATION):
        is_upright, steps, corner = not (matrix[1] or matrix[4]), (matrix[5], matrix[0]), (matrix[7], matrix[3])
    elif ties := tags.get(_TIE_POINTS):
        (column, row, _, x, y), (dx, dy) = ties[:5], tags.get(_PIXEL_SCALE, (0, 0))[:2]
        is_upright, steps, corner = bool(dx and dy), (-dy, dx), (y + row * dy, x - column * dx)
    else:
        return None
    if not is_upright:
        raise InputError("it is a map that is rotated or warped. Make it upright with gdalwarp.")
    keys = tags.get(_GEO_KEYS, ())
    shift = 0.5 * any(tuple(keys[k : k + 4]) == _PIXEL_IS_POINT for k in range(4, len(keys), 4))
    return [
        Axis(name, role, edges=start + step * (np.arange(count + 1) - shift))
        for name, role, start, step, count in zip("yx", (Y, X), corner, steps, size)
    ]
