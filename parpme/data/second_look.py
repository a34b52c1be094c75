"""A second, finer sampling of a Python function, which cannot be searched as a formula can."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.integration import Function, evaluate, sample
from parpme.distributed.communicator import Communicator

BUDGET = {1: 2**14, 2: 2**15, 3: 2**13}
"""By dimension, the boxes that all ranks together may look at."""
PARTS = {1: 81, 2: 7, 3: 4}
"""By dimension, the most parts into which a cell is cut along each axis. The least is 3."""
DEPTHS = {1: (10, 20, 30), 2: (2, 4, 10), 3: (0, 2, 7)}
"""By dimension, how often a part may be halved: at first, where that disagrees, and round a spike at a centre."""
SPIKES = 16
"""About how many cells with a spike are followed."""
AGREEMENT = 0.03
"""The share of the range of all means by which the two may differ."""
CORNER = 0.4
"""The same if the first did not halve its cubes. It may then be that far off at the corner of something broad."""
DISAGREEMENT = (
    "{} has a feature much narrower than a cell, on which two samplings disagree, so part of it may be missed. "
    "Widen it, refine the grid, or give it as a formula in a case file, which is searched."
)
_SKIPPED, _PLAIN, _DETAILED, _SPIKED = range(4)


class Cells(NamedTuple):
    """The first `means` over some cubes, and which of them are `wanted`. All broadcast.

    `lower` has the coordinates of their corners, and `indices` their places in the grid.
    """

    means: np.ndarray
    wanted: Any
    lower: Sequence[np.ndarray]
    indices: Sequence[np.ndarray]


def look_again(
    key: str,
    function: Function,
    h: float,
    batches: Sequence[Cells],
    comm: Communicator,
    *,
    dimension: int,
    halved: int,
    slack: float,
) -> None:
    """Where a second sampling of cubes of side h disagrees, put its means in place of the first, and warn. Collective.

    If there are few cubes it takes them all. Otherwise half of the budget goes to those in which the first sampling
    saw some detail, and half to any. They are drawn by their indices, and so alike on any ranks. The first
    sampling may have `halved` them that many times, and a difference within the `slack` does not count.
    """
    depth, high = comm.max(
        -min((cells.means.min(initial=np.inf, where=cells.wanted) for cells in batches), default=np.inf),
        max((cells.means.max(initial=-np.inf, where=cells.wanted) for cells in batches), default=-np.inf),
    )
    spread, noise = high + depth, slack + 1e-12 * max(depth, high, 0) + 1e-280
    with comm.sharing_errors():
        kinds = [_kinds(function, h, cells, spread, noise) for cells in batches]
    counts = comm.sum_array(sum((np.bincount(kind.ravel(), minlength=4) for kind in kinds), np.zeros(4)))
    total = max(counts[_PLAIN:].sum(), 1)
    parts = int(np.clip((BUDGET[dimension] / total) ** (1 / dimension), 3, PARTS[dimension]))
    most = BUDGET[dimension] / parts**dimension
    shares = np.array([0, counts[_PLAIN], *[counts[_DETAILED:].sum()] * 2])
    chances = np.array([0, 1, 1, 1]) * (1 if total <= most else most / 2 / np.maximum(shares, 1))
    (shallow, deeper, deepest), tolerance, allowed = (
        DEPTHS[dimension],
        1e-4 * spread + noise,
        max(AGREEMENT, CORNER / 2.5**halved) * spread + noise,
    )
    with comm.sharing_errors():
        for cells, kind in zip(batches, kinds):
            lots = sum(root * index for root, index in zip(np.sqrt([2, 3, 7]), cells.indices)) % 1
            is_deep = (kind == _SPIKED) & (lots * counts[_SPIKED] < SPIKES)
            chosen = is_deep | (lots < chances[kind])
            for halvings in (shallow, deeper):
                lower = np.array([np.broadcast_to(x, kind.shape)[chosen] for x in cells.lower])
                second = _finer(function, lower, h, parts, np.where(is_deep[chosen], deepest, halvings), tolerance)
                differs = np.isfinite(second) & (np.abs(second - cells.means[chosen]) > allowed)
                chosen[chosen] = differs
            if chosen.any():
                cells.means[chosen] = second[differs]
                notices.warn(DISAGREEMENT.format(key))


def _kinds(function: Function, h: float, cells: Cells, spread: float, noise: float) -> np.ndarray:
    """What each cube is like, going by how far the value at its centre is from its mean."""
    apart = np.abs(np.nan_to_num(evaluate(function, [x + h / 2 for x in cells.lower])) - cells.means) - noise
    return ((_PLAIN + (apart > AGREEMENT * spread) + (apart > 2 * spread)) * cells.wanted).astype(np.int8)


def _finer(
    function: Function, lower: np.ndarray, h: float, parts: int, depths: np.ndarray, tolerance: float
) -> np.ndarray:
    """The means over cubes (N, k), from that many parts of each along each axis."""
    (dimension, count), side = lower.shape, h / parts
    shifts = side * np.array(list(itertools.product(range(parts), repeat=dimension))).T
    corners, each = (lower[:, :, None] + shifts[:, None, :]).reshape(dimension, -1), shifts.shape[1]
    sides, tolerances, means = np.full_like(corners, side), np.full(count * each, tolerance), np.zeros(count)
    with notices.collecting([]):
        for box, _, masses in sample(function, corners, sides, tolerances, depths.repeat(each), relative=1e-4):
            np.add.at(means, box // each, masses.sum(axis=1) / h**dimension)
    return means
