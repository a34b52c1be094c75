"""Cell averages of initial data, sources and exact solutions on a rank's block."""

from dataclasses import dataclass

import numpy as np

from parpme.discretisation.integration import Function, affordable_depth, broadcasting, cell_means, evaluate, tiles
from parpme.discretisation.weights.measure import point_text
from parpme.distributed.layout import Layout
from parpme.errors import InputError, under
from parpme.model.grid import Grid
from parpme.model.phi.base import EPS
from parpme.model.region import Region

UNDERFLOW = 1e-290
"""Values below this are about to lose their digits."""


def at_time(function: Function, t: float) -> Function:
    """A function of space and time as a function of space."""
    return broadcasting(lambda *x: evaluate(function, x, t))


def some_centres(grid: Grid, count: float) -> tuple[np.ndarray, ...]:
    """The coordinates of about that many cell centres, evenly spread; of all, if there are no more."""
    side = round(count ** (1 / grid.dimension))
    picks = (np.linspace(0, n - 1, n if grid.size <= count else min(n, side)).round() for n in grid.cells)
    return np.ix_(*(low + grid.h * (pick + 0.5) for low, pick in zip(grid.lower, picks)))


def scattered(grid: Grid, count: int) -> list[np.ndarray]:
    """The coordinates of points that fill the box evenly, but in step with no lattice and no period."""
    shares = (0.5 + np.arange(1, count + 1) * np.sqrt([[2], [3], [7]])) % 1
    return [low + (high - low) * share for low, high, share in zip(grid.lower, grid.upper, shares)]


@dataclass(frozen=True)
class Tolerance:
    """How far a cell's average may be off: by `absolute`, plus `relative` times itself. No `jump` goes unnoticed."""

    absolute: float
    relative: float
    jump: float

    @staticmethod
    def of(*samples: np.ndarray, accuracy: float = 1e-9) -> "Tolerance":
        """An accuracy that suits a function with these values. It goes by their range, not their zero."""
        values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
        size = float(np.abs(values).max(initial=0))
        spread = min(float(np.ptp(values)), size) if size else 0.0
        absolute = accuracy * spread + 16 * EPS * size
        relative = absolute / size if size else accuracy
        return Tolerance(absolute + UNDERFLOW, relative, max(1e-3 * spread, 100 * absolute))


def check_function(key: str, function: Function, region: Region) -> None:
    """Try a function of space: better to hear of a fault in it before the run than after."""
    grid = region.grid
    with under(key):
        share = (~np.isfinite(evaluate(function, some_centres(grid, 1e4)))).mean()
        if share == 1 if region.has_shape else share > 0.1 + 1 / grid.size:
            raise InputError("the value is not finite in much of the box. Define it there.")


class Averager:
    """Averages functions of space over this rank's cells.

    A cell that the edge of a shape cuts gets the value at its centre, and one outside gets 0. So functions need
    to be defined only inside.
    """

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.grid, self.layout = grid, layout
        self._edges = [low + grid.h * np.arange(s.start, s.stop + 1) for low, s in zip(grid.lower, layout.slices)]
        self.tiles = list(tiles(layout.shape[::-1][: grid.dimension]))

    def centres(self, tile: tuple[slice, ...]) -> tuple[np.ndarray, ...]:
        """The coordinates of a tile's cell centres."""
        return np.ix_(*(edge[:-1][s] + self.grid.h / 2 for edge, s in zip(self._edges, tile)))

    def tolerance(self, function: Function) -> Tolerance:
        """An accuracy that suits the function. Every rank finds the same, from the same few points."""
        return Tolerance.of(*(evaluate(function, x) for x in (some_centres(self.grid, 1e5), scattered(self.grid, 256))))

    def tile_means(
        self, function: Function, tile: tuple[slice, ...], tolerance: Tolerance, most: int = 20
    ) -> np.ndarray:
        """The averages over one tile, halving rough cells at `most` that many times."""
        grid = self.grid
        edges = [edge[s.start : s.stop + 1] for edge, s in zip(self._edges, tile)]
        depth = min(most, affordable_depth(max(*grid.cells, 512 if grid.dimension == 2 else 32), grid.dimension))
        whole = True if self.layout.inside is None else self.layout.geometry.whole[tile]
        means = cell_means(function, edges, grid.h, **vars(tolerance), depth=depth, wanted=whole)[0]
        if self.layout.inside is not None:
            means = np.where(
                self.layout.view(self.layout.inside)[tile] > whole, evaluate(function, self.centres(tile)), means
            )
        if not (finite := np.isfinite(means)).all():
            at = [edge[i] + grid.h / 2 for edge, i in zip(edges, np.argwhere(~finite)[0])]
            raise InputError(
                f"the value is not finite in the cell at {point_text(at)}. "
                "Define it there, for example with where(condition, value, 0)."
            )
        return means

    def fill(self, key: str, function: Function, field: np.ndarray) -> None:
        """Set a field to the averages."""
        block = self.layout.view(field)
        with self.layout.comm.sharing_errors(), under(key):
            tolerance = self.tolerance(function)
            for tile in self.tiles:
                block[tile] = self.tile_means(function, tile, tolerance)
