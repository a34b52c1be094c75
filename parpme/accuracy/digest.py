"""A distributed field in a few thousand numbers, which every rank holds."""

import math
from collections.abc import Sequence

import numpy as np

from parpme.distributed.layout import Layout

SAMPLE = 30_000
COARSE = {1: (2048, 16384), 2: (40**2, 88**2), 3: (16**3, 26**3)}
"""By dimension, about how many cells the first coarse copy has, and the second."""


def coarse_cells(cells: Sequence[int]) -> list[tuple[int, ...]]:
    """The cell counts of the coarse copies. They have the same proportions, as nearly as may be."""
    found = []
    for count in COARSE[max(sum(n > 4 for n in cells), 1)]:
        ratio = 1.0
        while math.prod(max(n / ratio, 1) for n in cells) > 1.1 * count:
            ratio *= 1.02
        # Whole ratios keep the box as it is.
        whole = [k for k in range(math.ceil(0.85 * ratio), int(1.3 * ratio) + 1) if not any(n % k for n in cells)]
        ratio = min(whole, key=lambda k: abs(k - ratio), default=ratio if ratio >= 2 else round(ratio))
        ratio = max(cells) / round(max(cells) / ratio)
        found.append(tuple(max(int(n / ratio + 1e-9), 1) for n in cells))
    return list(dict.fromkeys(found))


def block_means(layout: Layout, field: np.ndarray, cells: Sequence[int]) -> np.ndarray:
    """The means over a coarser grid's cells, indexed [x, y, z]; NaN in one that has no values. Collective."""
    places = [np.arange(s.start, s.stop) * m // n for s, n, m in zip(layout.slices, layout.cells, cells)]

    def sums(block: np.ndarray) -> np.ndarray:
        whole = np.zeros(cells)
        for axis, place in reversed(list(enumerate(places))):
            block = np.add.reduceat(block, np.flatnonzero(np.diff(place, prepend=-1)), axis, dtype=float)
        whole[np.ix_(*map(np.unique, places))] = block
        return layout.comm.sum_array(whole)

    block = layout.view(layout.outside_as(0.0, field))
    counts = sums(np.broadcast_to(True, block.shape) if layout.inside is None else layout.view(layout.inside))
    return sums(block) / np.where(counts > 0, counts, math.nan)


def sample(layout: Layout, field: np.ndarray) -> np.ndarray:
    """The values in some of this rank's cells, which are scattered over the grid in the same way on any ranks."""
    if layout.count <= SAMPLE:
        return field.copy()
    shares = (0.5 + np.arange(SAMPLE) * np.sqrt([[2], [3], [7]])) % 1
    picks = np.array([(share * n).astype(int) - s.start for share, n, s in zip(shares, layout.cells, layout.slices)])
    block = layout.view(field)
    return block[tuple(picks[:, ((picks >= 0) & (block.shape > picks.T).T).all(axis=0)])]


class Digest:
    """What the coarse copies need of the initial field."""

    def __init__(self, layout: Layout, u: np.ndarray) -> None:
        self.layout, self._sample = layout, sample(layout, u)
        self.means = {cells: block_means(layout, u, cells) for cells in coarse_cells(layout.cells)}

    def mean_change(self, u: np.ndarray) -> float:
        """About the mean of |u - u₀| over all cells of the box. Collective."""
        total, count = self.layout.comm.sum(self.layout.norm(sample(self.layout, u) - self._sample), len(self._sample))
        return total / count
