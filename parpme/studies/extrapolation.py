"""The order of a number that is found on grids of half the spacing each, and its limit by Richardson's rule."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

LEAST_ORDER, HIGHEST_ORDER = 0.3, 4.5
"""Beyond these the changes are hardly those of one power of h, and a limit from them would mislead."""
SAME = 1e-11
"""Values that agree to this share differ by rounding."""


def extrapolated(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The order and the limit from the last three values, as far as those tell them."""
    if len(last := [value for value in values[-3:] if value is not None]) < 3:
        return None, None
    coarse, fine = last[1] - last[0], last[2] - last[1]
    if max(abs(coarse), abs(fine)) <= SAME * abs(last[2]):
        return None, last[2]
    if coarse * fine <= 0:
        return None, None
    order = math.log2(coarse / fine)
    return order, last[2] + fine / (2**order - 1) if LEAST_ORDER < order < HIGHEST_ORDER else None


def followed(levels: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row for each monitor and each event on each level. A level has its "cells" and "h", and a summary's results."""
    rows = []
    for name in levels[0]["monitors"]:
        for kind, table in (("value", "monitors"), ("event", "events")):
            values = [level[table][name] for level in levels if name in level[table]]
            for count, (level, value) in enumerate(zip(levels, values), 1):
                row = {"monitor": name, "kind": kind, "cells": level["cells"], "h": level["h"], "value": value}
                rows.append(row | dict(zip(("order", "extrapolated"), extrapolated(values[:count]))))
    return rows
