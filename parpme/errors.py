"""The two ways in which parpme fails, and the checks that raise the first."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the key, the cause and the remedy."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.args[0]}" if self.key else self.args[0]


class RunError(RuntimeError):
    """A run on valid input could not go on."""


@contextmanager
def under(table: str) -> Iterator[None]:
    """Put `table` in front of the key of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.key = f"{table}.{error.key}" if error.key else table
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or lists them all."""
    words = list(known)
    close = difflib.get_close_matches(word.lower(), words, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(words)}."


def choice(key: str, value: Any, known: Iterable[str]) -> str:
    """`value` in lower case, which must be one of the known words."""
    word = str(value).strip().lower()
    if word not in known:
        raise InputError(f"{value!r} is not known. {suggest(word, known)}", key)
    return word


def number(
    key: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    """`value` as a finite float within the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise InputError(f"{value!r} is not a finite number. Give one.", key)
    result = float(value)
    if not (above < result and least <= result <= most):
        limits = {"above": above, "at least": least, "at most": most}
        wanted = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{result:g} is out of range. Give a number {wanted}.", key)
    return result


def integer(key: str, value: Any, *, least: int, most: float = math.inf) -> int:
    """`value` as an int within the limits; 128.0 counts as one."""
    result = number(key, value, least=least, most=most)
    if result != round(result):
        raise InputError(f"{result:g} is not a whole number. Give one.", key)
    return round(result)


def array(key: str, value: Any, dimensions: int) -> np.ndarray:
    """`value` as a finite float array of at most that many dimensions."""
    try:
        result = np.array(value, dtype=float)
    except (TypeError, ValueError):
        result = np.array(math.nan)
    if result.ndim > dimensions or not result.size or not np.isfinite(result).all():
        wanted = "a list of finite numbers" if dimensions == 1 else "equally long lists of finite numbers"
        raise InputError(f"cannot use {value!r:.80}. Give {wanted}.", key)
    return result


def format_bytes(count: float) -> str:
    """A size for a message, such as '1.5 GB'."""
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
