"""Read text files as people save them, and write files so that they appear whole or not at all."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parpme.errors import InputError, RunError, format_bytes

MARK = "# Written by parpme"
"""How our case.toml begins. Without it, nothing in a directory is taken to be ours."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def read_text(path: Path, limit: int) -> str:
    """The text of a file in UTF-8, UTF-16 or a Windows code page, with plain line ends.

    It may have up to `limit` bytes, unless we have written it.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
            data += file.read() if (is_ours := data.startswith(MARK.encode())) else b""
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}). Check the path.") from None
    if len(data) > limit and not is_ours:
        raise InputError(f"{path} is larger than {format_bytes(limit)}. Put large arrays in a .npy file.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Which code page hardly matters: keys and numbers are the same in all.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(
            f"{path} is not a text file. Save it as plain text; for a field of raw binary numbers, give "
            "the keys 'order' and 'binary'. Other formats are not read."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(f"cannot write {path}: {cause}. Free some space, or choose another output directory.") from None


def partial(path: Path) -> Path:
    """Where a file is written before it gets its name."""
    return path.with_name(f".{path.name}.partial")


def commit(path: Path) -> None:
    """Give a finished file its name, once its content is on the disk."""
    with partial(path).open("rb+") as file:
        os.fsync(file.fileno())
    partial(path).replace(path)


def write_text(path: Path, text: str) -> None:
    """Replace a file in one move."""
    with writing(path):
        partial(path).write_text(text, encoding="utf-8", errors="backslashreplace")
        commit(path)
