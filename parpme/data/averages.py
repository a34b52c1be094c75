"""Cell averages of initial data, sources and exact solutions on a rank's block."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from parpme import notices
from parpme.data.second_look import DISAGREEMENT, Cells, look_again
from parpme.data.thin_data import warn_of_cut_cells
from parpme.discretisation import search
from parpme.discretisation.integration import Function, affordable_depth, cell_means, evaluate, tiles
from parpme.discretisation.search import Searchable
from parpme.discretisation.thin import evenly
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.mesh.mesh import Mesh
from parpme.model.cell_field import INSET
from parpme.model.formula import limits_of_series
from parpme.model.grid import Grid
from parpme.model.phi.base import EPS
from parpme.model.region import Region
from parpme.model.searched import Searched, searched, sketched
from parpme.model.signal import Signal

UNDERFLOW = 1e-290
"""Values below this are about to lose their digits."""

Tile = tuple[slice, ...]


def at_time(function: Function, t: float) -> Function:
    """A function of space and time as a function of space."""
    return Signal("", function, 0, takes_time=True).at(t)


def some_centres(grid: Grid, count: float, shifts: Iterable[float] = (0.0, 0.0, 0.0)) -> tuple[np.ndarray, ...]:
    """The coordinates of about that many cell centres, evenly spread; of all, if there are no more.

    They may have `shifts` along the axes, in cells.
    """
    side = round(count ** (1 / grid.dimension))
    picks = (np.linspace(0, n - 1, n if grid.size <= count else min(n, side)).round() for n in grid.cells)
    chart = grid.chart()
    return np.ix_(*chart.points(chart.at([pick + shift for pick, shift in zip(picks, shifts)])))


def scattered(grid: Grid, count: int) -> list[np.ndarray]:
    """The coordinates of points that fill the box evenly, but in step with no lattice and no period."""
    shares = evenly(grid.dimension, count)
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
        share = (~np.isfinite(evaluate(sketched(function), some_centres(grid, 1e4)))).mean()
        if share == 1 if region.has_shape else share > 0.1 + 1 / grid.size:
            raise InputError("the value is not finite in much of the box. Define it there.")


def _cube_means(
    key: str, function: Searchable, lower: np.ndarray, side: float, tolerance: Tolerance, depth: int
) -> np.ndarray:
    """The means over cubes with these corners, each of which is searched."""
    means, is_short = search.means(
        function, lower, side, absolute=tolerance.absolute, relative=tolerance.relative, depth=depth
    )
    if is_short:
        notices.warn(search.TOO_NARROW.format(key))
    return means


class Averager:
    """Averages functions of space over this rank's cells.

    A formula is searched for narrow features, and any other function gets a second look.
    A cell that the edge of a shape cuts gets the value at its centre, and one outside gets 0. So functions need
    to be defined only inside.
    """

    def __init__(self, grid: Grid, mesh: Mesh) -> None:
        self.grid, self.mesh, self._chart = grid, mesh, grid.chart(by_volume=True)
        self._depth = int(affordable_depth(max(*grid.cells, 512 if grid.dimension == 2 else 32), grid.dimension))
        self.tiles = list(tiles(mesh.shape[::-1][: grid.dimension]))

    def _edges(self, tile: Tile) -> list[np.ndarray]:
        """The edges of a tile's cells along each axis, in the chart. It may reach beyond the block."""
        axes = zip(self._chart.lower, self.mesh.slices, tile)
        return [low + self._chart.h * np.arange(own.start + s.start, own.start + s.stop + 1) for low, own, s in axes]

    def centres(self, tile: Tile) -> tuple[np.ndarray, ...]:
        """The coordinates of a tile's cell centres."""
        return np.ix_(*self.grid.chart().points([edge[:-1] + self._chart.h / 2 for edge in self._edges(tile)]))

    def tolerance(self, function: Function) -> Tolerance:
        """An accuracy that suits the function. Every rank finds the same, from the same few points.

        They avoid the centres, where a tall and narrow peak is likely to sit.
        """
        beside = some_centres(self.grid, 1e5, 0.1 * np.sqrt([2, 3, 7]))
        return Tolerance.of(*(evaluate(sketched(function), x) for x in (beside, scattered(self.grid, 256))))

    def is_smooth(self, signal: Signal, start: float, end: float, tolerance: Tolerance) -> bool:
        """Whether a signal is known to need no search in this block between two times."""
        lows, highs = search.in_blocks(self._edges(tuple(slice(0, s.stop - s.start) for s in self.mesh.slices)))
        return signal.is_smooth(
            [*self._chart.points(lows), start], [*self._chart.points(highs), end], tolerance.absolute
        )

    def _whole(self, tile: Tile) -> Any:
        """Which cells of a tile are averaged."""
        return True if self.mesh.inside is None else self.mesh.geometry.whole[tile]

    def _searched_means(
        self, key: str, function: Searchable, tile: Tile, tolerance: Tolerance, depth: int
    ) -> np.ndarray:
        edges, h, wanted = self._edges(tile), self._chart.h, self._whole(tile)
        rough = search.rough_cells(function, edges, tolerance.absolute) & wanted
        if not rough.any():
            return cell_means(function, edges, h, **vars(tolerance), depth=depth, wanted=wanted)[0]
        means = cell_means(function, edges, h, **vars(tolerance), depth=depth, wanted=wanted & ~rough)[0]
        lower = np.array([edge[i] for edge, i in zip(edges, np.nonzero(rough))])
        means[rough] = _cube_means(key, function, lower, h, tolerance, depth)
        return means

    def _inner_means(self, key: str, function: Searchable, tile: Tile, tolerance: Tolerance, depth: int) -> np.ndarray:
        """For a function that jumps at the cells' faces, which the samples then keep clear of."""
        edges, h = self._edges(tile), self._chart.h
        means = np.zeros([len(edge) - 1 for edge in edges])
        if (wanted := np.broadcast_to(self._whole(tile), means.shape)).any():
            lower = np.array([edge[i] for edge, i in zip(edges, np.nonzero(wanted))])
            means[wanted] = _cube_means(key, function, lower + INSET * h, (1 - 2 * INSET) * h, tolerance, depth)
        return means

    def _sampled_means(self, function: Function, tile: Tile, tolerance: Tolerance, depth: int) -> np.ndarray:
        """With a rim of cells round the tile, whose jumps may spread into it."""
        axes = zip(tile, self.mesh.slices, self.grid.cells)
        rims = [(int(own.start + s.start > 0), int(own.start + s.stop < n)) for s, own, n in axes]
        edges = self._edges(tuple(slice(s.start - a, s.stop + b) for s, (a, b) in zip(tile, rims)))
        inner = tuple(slice(a, a + s.stop - s.start) for s, (a, _) in zip(tile, rims))
        wanted = np.zeros([len(edge) - 1 for edge in edges], dtype=bool)
        wanted[inner] = self._whole(tile)
        (means,) = cell_means(
            function, edges, self._chart.h, **vars(tolerance), depth=depth, wanted=wanted, spreads=True
        )
        return means[inner]

    def tile_means(
        self, function: Function, tile: Tile, tolerance: Tolerance, most: int = 20, key: str = "a formula"
    ) -> np.ndarray:
        """The averages over one tile, halving rough cells at `most` that many times. Warnings name the `key`."""
        chart, whole, depth = self._chart, self._whole(tile), min(most, self._depth)
        on_cubes = chart.pulled_back(function := searched(function))
        formula = function.formula if isinstance(function, Searched) else None
        if formula and formula.is_constant_in_cells:
            means = np.where(whole, evaluate(function, self.centres(tile)), 0.0)
        elif search.is_searchable(on_cubes) and formula and formula.fields:
            means = self._inner_means(key, on_cubes, tile, tolerance, depth)
        elif search.is_searchable(on_cubes):
            means = self._searched_means(key, on_cubes, tile, tolerance, depth)
        elif most and self.grid.dimension > 1:
            means = self._sampled_means(on_cubes, tile, tolerance, depth)
        else:
            means = cell_means(on_cubes, self._edges(tile), chart.h, **vars(tolerance), depth=depth, wanted=whole)[0]
        if self.mesh.inside is not None:
            means = np.where(
                self.mesh.view(self.mesh.inside)[tile] > whole, evaluate(function, self.centres(tile)), means
            )
        if not (finite := np.isfinite(means)).all():
            at = [x.flat[i] for x, i in zip(self.centres(tile), np.argwhere(~finite)[0])]
            raise InputError(
                f"the value is not finite in the cell at {point_text(at)}. Define it there, for example with "
                "where(condition, value, 0), or fill the gap in its file." + limits_of_series(formula)
            )
        return means

    def fill_quickly(self, key: str, function: Function, field: np.ndarray) -> Tolerance:
        """Set a field to the averages, with no second look, and tell how accurate they are. Collective."""
        with self.mesh.comm.sharing_errors(), under(key):
            tolerance = self.tolerance(function)
            for tile in self.tiles:
                self.mesh.view(field)[tile] = self.tile_means(function, tile, tolerance, key=key)
        return tolerance

    def fill(self, key: str, function: Function, field: np.ndarray) -> None:
        """Set a field to the averages, and warn of what they may miss. Collective."""
        block, function, comm = self.mesh.view(field), searched(function), self.mesh.comm
        doubts: list[str] = []
        with notices.collecting(doubts):
            tolerance = self.fill_quickly(key, function, field)
        for text in doubts:
            notices.warn(text)
        if not (search.is_searchable(function) or comm.max(len(doubts))[0]):  # Noise has been warned of already.
            with under(key):
                batches = [self._cells(tile, block) for tile in self.tiles]
                look_again(
                    key,
                    self._chart.pulled_back(function),
                    self._chart.h,
                    batches,
                    comm,
                    dimension=self.grid.dimension,
                    halved=self._depth,
                    slack=tolerance.jump,
                )
            self._look_at_the_origin(key, function, field)
        if self.mesh.inside is not None:
            warn_of_cut_cells(key, function, self.grid, self.mesh)

    def _look_at_the_origin(self, key: str, function: Function, field: np.ndarray) -> None:
        """Warn if all means are alike, but the function differs at 0, where exact solutions start as a spike."""
        low, high, _ = self.mesh.extremes(field)
        if low == high and all(a < 0 < b for a, b in zip(self.grid.lower, self.grid.upper)):
            with suppress(Exception):  # It need not be defined there.
                if 1e-9 * abs(low) < abs(evaluate(function, [np.zeros(1)] * self.grid.dimension)[0] - low) < np.inf:
                    notices.warn(DISAGREEMENT.format(key))

    def _cells(self, tile: Tile, block: np.ndarray) -> Cells:
        indices = np.ix_(*(own.start + np.arange(s.start, s.stop) for own, s in zip(self.mesh.slices, tile)))
        return Cells(block[tile], self._whole(tile), np.ix_(*(edge[:-1] for edge in self._edges(tile))), indices)
