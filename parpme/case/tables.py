"""Long lists in a stored case. Snapshots hold only their digests, and a long table of φ gets a file of its own."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from parpme.io.text import write_text

LONG = 1000
"""Numbers in a list that is still stored as it is."""


def abridged(item: Any) -> Any:
    """A document with a note in place of each long list of numbers. Equal lists get equal notes."""
    if isinstance(item, dict):
        return {key: abridged(value) for key, value in item.items()}
    if isinstance(item, list) and item and (isinstance(item[0], dict) or _is_ragged(item)):
        return [abridged(value) for value in item]
    if isinstance(item, list) and np.size(item) > LONG:
        return f"<{len(item)} rows, digest {hashlib.sha256(np.array(item, '<f8').tobytes()).hexdigest()[:16]}>"
    return item


def _is_ragged(item: list[Any]) -> bool:
    """Whether it holds lists of different lengths, of which some may be notes already."""
    return len({len(row) if isinstance(row, list) else None for row in item}) > 1


def filed(item: Any, folder: Path | None = None) -> Any:
    """A document, abridged or not, that names a file in place of each long table. Given a folder, it writes them."""
    if isinstance(item, list) and item and isinstance(item[0], dict):
        return [filed(value, folder) for value in item]
    if not isinstance(item, dict):
        return item
    column = {"table": "phi", "diffusivity": "diffusivity"}.get(str(item.get("kind")))
    if not (column in item and isinstance(note := abridged(item["u"]), str)):
        return {key: filed(value, folder) for key, value in item.items()}
    name = f"table_{hashlib.sha256((note + abridged(item[column])).encode()).hexdigest()[:16]}.csv"
    if folder:
        rows = (f"{float(u)!r},{float(value)!r}\n" for u, value in zip(item["u"], item[column]))
        write_text(folder / name, f"u,{column}\n{''.join(rows)}")
    return {"kind": item["kind"], "file": name}
