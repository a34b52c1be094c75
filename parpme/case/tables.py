"""Long lists in a stored case. Snapshots hold only their digests, and a long table gets a file of its own."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from parpme import notices
from parpme.case.document import Document, path_in, read_document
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
    if set(item) >= {"points", "values"} and isinstance(abridged(item["points"]), str):
        return {"file": _file_of(item, "points", "values", folder), "gaps": item["gaps"]}
    column = {"table": "phi", "diffusivity": "diffusivity"}.get(str(item.get("kind")))
    if not (column and column in item and isinstance(abridged(item["u"]), str)):
        return {key: filed(value, folder) for key, value in item.items()}
    return {"kind": item["kind"], "file": _file_of(item, "u", column, folder)}


def _file_of(table: Document, first: str, second: str, folder: Path | None) -> str:
    """The name of the file for two long columns."""
    name = f"table_{hashlib.sha256((abridged(table[first]) + abridged(table[second])).encode()).hexdigest()[:16]}.csv"
    if folder:
        rows = (f"{float(a)!r},{float(b)!r}\n" for a, b in zip(table[first], table[second]))
        write_text(folder / name, f"{first},{second}\n{''.join(rows)}")
    return name


def replace_lost_series(document: Document, folder: Path, resumed: Path | None) -> None:
    """Put a `resumed` run's own copy of a series in place of one whose file is no longer in its place."""
    tables = document.get("series")
    if not (resumed and isinstance(tables, dict) and (resumed / "case.toml").is_file()):
        return
    for name, table in tables.items():
        file = table.get("file") if isinstance(table, dict) else None
        is_lost = isinstance(file, str) and not path_in(folder, file).exists()
        if is_lost and (stored := read_document(resumed / "case.toml").get("series", {}).get(name)):
            notices.warn(f"series.{name}: {file} is gone, so the run goes on with its own copy.")
            tables[name] = stored | ({"file": str(resumed.absolute() / stored["file"])} if "file" in stored else {})
