"""Cell averages of initial data, sources and exact solutions on a rank's block."""

from dataclasses import dataclass

import numpy as np

from parpme.errors import InputError, under
from parpme.maths.formula import Formula
from parpme.maths.grid import Grid
from parpme.maths.integration import (
    LOBATTO,
    Function,
    affordable_depth,
    broadcasting,
    cell_means,
    evaluate,
    gauss,
    tiles,
)  # fmt: skip
from parpme.maths.weights.measure import point_text
from parpme.parallel.jit import NOTHING
from parpme.parallel.layout import Layout


def at_time(function: Function, t: float) -> Function:
    """A function of space and time as a function of space."""
    return broadcasting(lambda *x: evaluate(function, x, t))


def some_centres(grid: Grid, count: float) -> tuple[np.ndarray, ...]:
    """The coordinates of about that many cell centres, evenly spread; of all, if there are no more."""
    side = round(count ** (1 / grid.dimension))
    picks = (np.linspace(0, n - 1, n if grid.size <= count else min(n, side)).round() for n in grid.cells)
    return np.ix_(*(low + grid.h * (pick + 0.5) for low, pick in zip(grid.lower, picks)))


def check_function(key: str, function: Function, grid: Grid) -> None:
    """Try a function of space: better to hear of a fault in it before the run than after."""
    with under(key):
        if (~np.isfinite(evaluate(function, some_centres(grid, 1e4)))).mean() > 0.1 + 1 / grid.size:
            raise InputError("the value is not finite in much of the box. Define it there.")


class Averager:
    """Averages functions of space over this rank's cells."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.grid, self.layout = grid, layout
        self._edges = [low + grid.h * np.arange(s.start, s.stop + 1) for low, s in zip(grid.lower, layout.slices)]
        self.tiles = list(tiles(layout.shape[::-1][: grid.dimension]))

    def centres(self, tile: tuple[slice, ...]) -> tuple[np.ndarray, ...]:
        """The coordinates of a tile's cell centres."""
        return np.ix_(*(edge[:-1][s] + self.grid.h / 2 for edge, s in zip(self._edges, tile)))

    def tolerance(self, function: Function) -> float:
        """An accuracy that suits the function's size. Every rank finds the same, from the same few points."""
        values = np.abs(evaluate(function, some_centres(self.grid, 1e5)))
        return 1e-9 * float(values[np.isfinite(values)].max(initial=0))

    def tile_means(self, function: Function, tile: tuple[slice, ...], tolerance: float, most: int = 20) -> np.ndarray:
        """The averages over one tile, halving rough cells at `most` that many times."""
        grid = self.grid
        edges = [edge[s.start : s.stop + 1] for edge, s in zip(self._edges, tile)]
        depth = min(most, affordable_depth(max(*grid.cells, 512 if grid.dimension == 2 else 32), grid.dimension))
        means = cell_means(function, edges, grid.h, absolute=tolerance, relative=1e-9, depth=depth)[0]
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
        with self.layout.team.together(), under(key):
            tolerance = self.tolerance(function)
            for tile in self.tiles:
                block[tile] = self.tile_means(function, tile, tolerance)


@dataclass(frozen=True)
class Forcing:
    """What the source adds in one step: `factor * values`, with that product's minimum, maximum and sum."""

    values: np.ndarray
    factor: float
    low: float
    high: float
    total: float


NO_FORCING = Forcing(NOTHING, 0.0, 0.0, 0.0, 0.0)


class Source:
    """Integrates f over steps. A formula g(t) F(x) is averaged in space only once."""

    def __init__(self, function: Function, averager: Averager) -> None:
        self._function, self._averager = function, averager
        self._values = averager.layout.field()
        self._factors = function.separate("t") if isinstance(function, Formula) else None
        self.varies = not isinstance(function, Formula) or "t" in function.uses
        if self._factors:
            averager.fill("source", self._factors[1], self._values)
            self._extremes = averager.layout.extremes(self._values)

    def over(self, start: float, end: float) -> Forcing:
        """The integral of the cell averages from `start` to `end`."""
        factor = end - start
        if self._factors is None:
            nodes, weights = gauss(3)
            rule = [
                (a + (b - a) * node, (b - a) * weight / (end - start))
                for a, b in self._panels(start, end, 2)
                for node, weight in zip(nodes, weights)
            ]
            mean = broadcasting(lambda *x: sum(weight * evaluate(self._function, x, t) for t, weight in rule))
            self._averager.fill(f"source (from t = {start:g})", mean, self._values)
            self._extremes = self._averager.layout.extremes(self._values)
        elif self._factors[0].uses:
            edges = np.linspace(start, end, 65)
            factor *= cell_means(self._factors[0], [edges], factor / 64, absolute=0, relative=1e-10, depth=12).mean()
        else:
            factor *= float(self._factors[0](start))
        if not np.isfinite(factor):
            raise InputError(f"the value is not finite between t = {start:g} and {end:g}. Define it there.", "source")
        low, high, total = (factor * value for value in self._extremes)
        return Forcing(self._values, factor, min(low, high), max(low, high), total)

    def _is_smooth(self, start: float, end: float) -> bool:
        """Whether two rules in time agree at the cell centres."""
        sums = np.zeros(2)
        with self._averager.layout.team.together(), under("source"), np.errstate(invalid="ignore"):
            for tile in self._averager.tiles:
                x = self._averager.centres(tile)
                inner, outer = (
                    sum(w * evaluate(self._function, x, start + (end - start) * s) for s, w in zip(*rule))
                    for rule in (gauss(3), LOBATTO)
                )
                sums += [np.nansum(np.abs(inner - outer)), np.nansum(np.abs(inner))]
        difference, size = self._averager.layout.team.sum(*sums)
        return difference <= 1e-7 * size

    def _panels(self, start: float, end: float, depth: int) -> list[tuple[float, float]]:
        """Pieces of a step, cut where the source jumps. One that is rough throughout is cut evenly."""
        if depth < 0 or self._is_smooth(start, end):
            return [(start, end)]
        a, b = start, end
        for _ in range(36):
            middle = (a + b) / 2
            left, right = self._is_smooth(a, middle), self._is_smooth(middle, b)
            if left == right:
                break
            a, b = (middle, b) if left else (a, middle)
        if b - a > 1e-9 * (end - start):
            cuts = sorted({start, a, middle, b, end})
            return [panel for piece in zip(cuts, cuts[1:]) for panel in self._panels(*piece, depth - 1)]
        return [*self._panels(start, a, depth - 1), (a, b), *self._panels(b, end, depth - 1)]
