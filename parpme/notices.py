"""Warnings about a result that arise deep in a computation, and reach the user with the run's summary."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("parpme")
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


def warn(text: str) -> None:
    """Raise a doubt, on any rank. Equal texts count once, so keep figures that vary out of it.

    Outside `collecting` it is logged at once.
    """
    found = _collector.get()
    if found is None:
        log.warning(text)
    elif text not in found:
        found.append(text)


@contextmanager
def collecting(found: list[str]) -> Iterator[None]:
    """Add the warnings that are raised inside to a list."""
    token = _collector.set(found)
    try:
        yield
    finally:
        _collector.reset(token)
