"""The quadrature in time: Gauss's rule on panels, which are halved where the integrand is rough.

What is integrated, and how its error shows, is up to the caller: a number, the cells' averages, or a wall's means.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parpme import notices
from parpme.discretisation.integration import gauss

# Gauss's three nodes give the integral. Two more, just inside the ends, tell how far it is to be trusted.
_NODES = np.array([1e-12, *gauss(3)[0], 1 - 1e-12])
GAUSS = np.array([0, *gauss(3)[1], 0])
GAUSS_LESS_SIMPSON = GAUSS - np.array([1, 0, 4, 0, 1]) / 6
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, 4))
"""From the values at the nodes to the coefficients of the polynomial through them."""


@dataclass(frozen=True)
class Refinement:
    """How far panels are halved. Errors are shares of ∫ |f| over the step."""

    accuracy: float
    """The error that is allowed in all. Each panel has its share."""
    loosest: float = 0.0
    """What that may grow to if many panels are rough. A few are jumps; many are what averaging leaves of an edge."""
    loosening: float = 1e-8
    """It grows like this times the square of their number, which worked for moving spots."""
    least_share: float = 1 / 16
    """No panel's share is less, or the halving at a jump would never end."""
    most_panels: int = 2000
    """The budget for one step, so that noise ends in a warning and not in a stall."""
    batch: int = 2**20
    """The most panels that are examined, and so held, at once."""
    narrowest: float = 1e-20
    """The share of the step at which halving ends at a pole. One like 1/√t is then resolved."""
    unresolved: float = 1e-4
    """What is still in doubt at the end is warned of if it is more than this."""


class PanelErrors(NamedTuple):
    """What a look at some panels has shown. Each array has an entry for each of them, and all ranks have the same.

    `size` is ∫ |f|, and `error` the likely error of Gauss's rule. `doubt` takes its place in the warning. A panel is
    `aliased` if something is known to lie between its nodes. `found` is for the caller's own use.
    """

    size: np.ndarray
    error: np.ndarray
    found: Any
    doubt: np.ndarray | None = None
    aliased: np.ndarray | bool = False


def nodes(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The times [panel, node]. None lies on an end, where the integrand may jump."""
    starts, ends = starts[:, None], ends[:, None]
    times = np.maximum(starts + (ends - starts) * _NODES, np.nextafter(starts, ends))
    return np.minimum(times, np.nextafter(ends, starts))


def refined(
    examine: Callable[[np.ndarray, np.ndarray], PanelErrors], cuts: np.ndarray, rule: Refinement, warning: str
) -> Iterator[tuple[Any, np.ndarray]]:
    """Examine the panels between some cuts, and the halves of those that are rough, by their starts and ends.

    For each batch it yields what was `found`, and which of its panels are final. Those cover the step.
    """
    pending, span = np.array([cuts[:-1], cuts[1:]]), cuts[-1] - cuts[0]
    budget, size, settled, left_over = rule.most_panels, 0.0, 0.0, 0.0
    while count := pending.shape[1]:
        (starts, ends), pending = pending[:, : rule.batch], pending[:, rule.batch :]
        panels, widths = examine(starts, ends), ends - starts
        size = max(size, settled + panels.size.sum())
        accuracy = max(rule.accuracy, min(rule.loosening * count**2, rule.loosest))
        is_rough = panels.aliased | (panels.error > accuracy * size * np.maximum(widths / span, rule.least_share))
        is_halved = is_rough
        if is_rough.any():
            narrowest = np.maximum(8 * np.spacing(np.maximum(-starts, ends)), rule.narrowest * span)
            is_halved = is_rough & (widths > narrowest)
            is_halved &= 2 * is_halved.cumsum() <= budget
            a, b = starts[is_halved], ends[is_halved]
            halves = np.array([[a, (a + b) / 2], [(a + b) / 2, b]]).transpose(0, 2, 1).reshape(2, -1)
            pending, budget = np.hstack([pending, halves]), budget - 2 * len(a)
            left_over += (panels.error if panels.doubt is None else panels.doubt)[is_rough & ~is_halved].sum()
        settled += panels.size[~is_halved].sum()
        yield panels.found, ~is_halved
    if left_over > rule.unresolved * settled:
        notices.warn(warning)
