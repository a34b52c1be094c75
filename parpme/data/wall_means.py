"""The means of a wall's flux over the patches of wall that its links stand for."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from parpme import notices
from parpme.data.averages import UNDERFLOW
from parpme.data.second_look import Cells, look_again
from parpme.discretisation import search
from parpme.discretisation.integration import Function, gauss, integrate
from parpme.discretisation.patches import DEPTHS, Patches
from parpme.distributed.communicator import Communicator
from parpme.errors import under
from parpme.model.signal import Signal

ACCURACY = 1e-5
"""How far the two rules may differ on a patch, over the largest mean. Their mixture is far better than either."""
NARROW = 100
"""A patch on which they differ by this many times more is rough."""


@functools.cache
def _rules(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (N, q) from a patch's middle, and weights for them: Gauss's, Simpson's, and the centre's.

    Simpson's nodes lie just inside, so that a jump between two patches is seen by neither.
    """
    lines = [(gauss(2)[0] - 0.5, gauss(2)[1]), (np.array([-1, 0, 1]) * (0.5 - 1e-9), np.array([1, 4, 1]) / 6)]
    nodes, weights = ([np.array(list(itertools.product(line[k], repeat=dimension))) for line in lines] for k in (0, 1))
    offsets, (inner, outer) = np.vstack(nodes).T, (part.prod(axis=1) for part in weights)
    return offsets, np.array([np.append(inner, 0 * outer), np.append(0 * inner, outer), ~offsets.any(axis=0)])


class WallMeans:
    """A wall's data on this rank's patches of it. One on which they are partly undefined has its middle's value."""

    def __init__(self, signal: Signal, patches: Patches, comm: Communicator) -> None:
        self._signal, self._patches, self._comm = signal, patches, comm
        self._middles = patches.frame.points(patches.middles)
        self._is_pointwise = signal.is_uniform or signal.dimension == 1
        if not self._is_pointwise:
            offsets, self._weights = _rules(signal.dimension - 1)
            self._nodes = patches.points(list(offsets[:, :, None]), np.arange(len(patches.cells))[None])

    def at(self, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The means [time, patch], and which patches are rough. Collective; an error may be postponed."""
        comm, count = self._comm, len(self._patches.cells)
        means, errors = np.zeros((2, len(times), count))
        with comm.postponing_errors():
            for k, t in enumerate(times if count else ()):
                means[k], errors[k] = (self._signal(self._middles, t), 0.0) if self._is_pointwise else self._first(t)
        if self._is_pointwise:
            return means, np.zeros(count, dtype=bool)
        # A mean with a large error may come from a narrow peak at a node, and would set too loose a tolerance.
        (size,), _ = comm.reduce(maxima=[(np.abs(means) - errors).max(initial=0)])
        absolute, is_rough = ACCURACY * size + UNDERFLOW, np.zeros(count, dtype=bool)
        with comm.postponing_errors(), under(self._signal.key):
            for k, t in enumerate(times if count else ()):
                is_rough |= self._refine(self._signal.at(t), means[k], errors[k], absolute)
        return means, is_rough

    def _first(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The means by a fixed rule, and their likely errors."""
        with under(self._signal.key), np.errstate(invalid="ignore"):
            values = self._signal.unchecked(self._nodes, t)
            inner, outer, centre = self._weights @ values
        means, errors = (3 * inner + 2 * outer) / 5, np.maximum(np.abs(inner - outer), 1e-3 * np.abs(inner - centre))
        if (bad := ~np.isfinite(means)).any():
            means[bad], errors[bad] = self._signal([x[bad] for x in self._middles], t), 0.0
        return means, errors

    def _refine(self, function: Function, means: np.ndarray, errors: np.ndarray, absolute: float) -> np.ndarray:
        """Integrate adaptively where the first means may be wrong, and tell where they were far off."""
        patches, depth = self._patches, DEPTHS[len(self._patches.sides)]
        is_rough = errors > NARROW * absolute
        if search.is_searchable(whole := patches.restrict(function)):
            is_rough |= whole.roughness(list(patches.lower), list(patches.lower + 1)).max(axis=0) > absolute
        if (is_doubtful := is_rough | (errors > absolute + ACCURACY * np.abs(means))).any():
            chosen = patches[is_doubtful]
            lower, part = chosen.lower, chosen.restrict(function)
            if search.is_searchable(part):
                found, is_short = search.means(part, lower, 1.0, absolute=absolute, relative=ACCURACY, depth=depth)
                if is_short:
                    notices.warn(search.TOO_NARROW.format(self._signal.key))
            else:
                found = integrate(part, lower, np.ones_like(lower), absolute, depth, relative=ACCURACY)
            means[is_doubtful] = np.where(np.isfinite(found), found, means[is_doubtful])
        return is_rough

    def checked(self, t: float) -> np.ndarray:
        """The means at a time. Those of a Python function get a second look. Collective."""
        patches, function = self._patches, self._signal.at(t)
        (means,), _ = self.at([t])
        (slack,), _ = self._comm.reduce(maxima=[NARROW * ACCURACY * np.abs(means).max(initial=0)])
        if not (self._is_pointwise or search.is_searchable(function)):
            key, dimension = self._signal.key, len(patches.sides)
            batches = [Cells(means, True, list(patches.lower), list(np.round(4 * patches.middles)))]
            with under(key):
                function = patches.restrict(function)
                look_again(
                    key, function, 1.0, batches, self._comm, dimension=dimension, halved=DEPTHS[dimension], slack=slack
                )
        return means
