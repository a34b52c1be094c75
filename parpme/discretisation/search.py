"""Branch and bound: cut boxes into pieces in which a function has nothing that samples could miss.

A piece is left whole if the function is not rough in it, or if the roughness is the flank of something broad, such as
the edge of a disc. That shows on two rings of probes round the piece. What happens to a box depends on it alone.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np

from parpme.discretisation.integration import TILE, Function, evaluate, gauss, sample

BLOCK = 8
"""The side of the blocks of cells that are cleared at once."""
MOST_PIECES = {1: 4096, 2: 1024, 3: 512}
"""By dimension, the budget of a box for pieces of one size."""
FINEST = 2.0**-44
"""The least side of a piece, over that of its box."""
RINGS = (1.5, 3.0)
"""The distances of the probes from the middle of a piece, in its sides."""
SHOWN = 0.3
"""The share of a roughness that probes must show. It is below 1, as intervals overestimate."""
TOO_NARROW = (
    "{} has a feature that is too thin, or too strong a pole, to be integrated, so part of it may be missed. "
    "Widen it and lower it in proportion, or refine the grid."
)
_DEPTHS = {1: 20, 2: 4, 3: 2}
"""By dimension, how often the quadrature may halve the pieces of a narrow feature."""


class Searchable(Protocol):
    """A function of space that can tell what it may do in boxes, whose corners are given as coordinate arrays."""

    def __call__(self, *points: np.ndarray) -> Any:
        """The values at some points."""

    def roughness(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray], *, jumps: bool = True) -> np.ndarray:
        """For each axis and box, how far it can stray from what samples show, in ways that depend on that axis.

        Without `jumps`, those of its `switches` do not count.
        """

    def switches(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> np.ndarray:
        """For each of its comparisons and each box, on which side the box lies: -1, 1, or 0 if on both."""


def is_searchable(function: Function) -> TypeGuard[Searchable]:
    """Whether a function is `Searchable`."""
    return hasattr(function, "roughness")


class Pieces(NamedTuple):
    """Boxes (N, k), the box that each is part of, and for each of those whether its budget ran out."""

    lower: np.ndarray
    size: np.ndarray
    box: np.ndarray
    is_short: np.ndarray


def in_blocks(edges: Sequence[np.ndarray]) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """The lower and the upper corners of the blocks of a lattice, as coordinates that broadcast."""
    marks = [np.append(edge[:-1:BLOCK], edge[-1]) for edge in edges]
    return np.ix_(*(mark[:-1] for mark in marks)), np.ix_(*(mark[1:] for mark in marks))


def rough_cells(function: Searchable, edges: Sequence[np.ndarray], least: float) -> np.ndarray:
    """Which cells of a lattice have a roughness above the `least`."""
    blocks = function.roughness(*in_blocks(edges)).max(axis=0) > least
    if not blocks.any():
        return np.zeros([len(edge) - 1 for edge in edges], dtype=bool)
    rough = blocks[np.ix_(*(np.arange(len(edge) - 1) // BLOCK for edge in edges))]
    lows, highs = ([edge[i + side] for edge, i in zip(edges, np.nonzero(rough))] for side in (0, 1))
    rough[rough] = function.roughness(lows, highs).max(axis=0) > least
    return rough


@functools.cache
def directions(dimension: int, count: int) -> np.ndarray:
    """Unit vectors (N, count) that are evenly spread, and lie along no axis and no diagonal."""
    steps = np.arange(count) + 0.5
    if dimension == 2:
        angles = 2 * np.pi * (steps + 0.13) / count
        return np.array([np.cos(angles), np.sin(angles)])
    heights, angles = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    return np.array([*(np.sqrt(1 - heights**2) * wave(angles) for wave in (np.cos, np.sin)), heights])


def _probes(lower: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
    """Coordinates, each indexed [piece, ring, probe]."""
    dimension = len(lower)
    ring = np.array([[-1, -0.8, 0.83, 1.03]]) if dimension == 1 else directions(dimension, 16 * (dimension - 1))
    return [
        (low + side / 2)[:, None, None] + side[:, None, None] * np.outer(RINGS, way)
        for low, side, way in zip(lower, size, ring)
    ]


def _is_broad(function: Searchable, lower: np.ndarray, size: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Whether the roughness of each piece shows on both rings, at two probes or more: one may be luck."""
    probes = _probes(lower, size)
    values = np.sort(np.nan_to_num(evaluate(function, probes)), axis=-1)
    shown = (values[..., -2] - values[..., 1]).min(axis=1) / SHOWN
    is_broad = shown >= rough
    # Where cases meet, as in a (x < 0) + b (x >= 0), the jump is smaller than its bound. Then the cases must show:
    # with n comparisons that switch, at least n + 1 of them. A thin layer between two of them leaves only n.
    if len(rest := np.flatnonzero(~is_broad)):
        corners = list(lower[:, rest]), list((lower + size)[:, rest])
        is_open = function.switches(*corners) == 0
        if is_open.any():
            chosen = is_open.any(axis=0) & (function.roughness(*corners, jumps=False).max(axis=0) <= shown[rest])
            rest, is_open = rest[chosen], is_open[:, chosen]
        if is_open.any():
            sides = function.switches(*[[x[rest] for x in probes]] * 2) * is_open[..., None, None]
            cases = np.sort(np.tensordot(np.sqrt(np.arange(len(sides)) + np.pi), sides, 1).round(9), axis=-1)
            is_twice = cases[..., 1:] == cases[..., :-1]
            counts = is_twice[..., 0] + (is_twice[..., 1:] & ~is_twice[..., :-1]).sum(axis=-1)
            is_broad[rest] = counts.min(axis=1) > is_open.sum(axis=0)
    return is_broad


def _halve(lower: np.ndarray, size: np.ndarray, box: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The halves of each piece along the axes that are flagged for it. The rows of flags go round the axes."""
    for row in range(len(axes)):
        axis, twice = row % len(lower), axes[row]
        size = size.copy()
        size[axis, twice] /= 2
        upper = lower[:, twice]
        upper[axis] += size[axis, twice]
        lower, box = np.hstack([lower, upper]), np.append(box, box[twice])
        size, axes = np.hstack([size, size[:, twice]]), np.hstack([axes, axes[:, twice]])
    return lower, size, box


def _finest(lower: np.ndarray, h: float) -> np.ndarray:
    """The least sides of pieces with these corners. Coordinates must still tell their nodes apart."""
    return np.maximum(FINEST * h, 2**13 * np.spacing(np.abs(lower)))


def split(function: Searchable, lower: np.ndarray, h: float, least: float) -> Pieces:
    """The pieces of some cubes (N, k) of side h. What moves a cube's mean by less than the `least` is let be."""
    count, done = lower.shape[1], []
    resolved, left = np.zeros(
        (2, count)
    )  # Roughness times the share of the cube, in broad pieces and in given up ones.
    pending: list[tuple[np.ndarray, ...]] = [(lower, np.full_like(lower, h), np.arange(count))]
    while pending:
        lower, size, box = pending.pop()
        if len(box) > TILE // 8 and box.min() < box.max():
            first = box <= (box.min() + box.max()) // 2
            pending += [(lower[:, part], size[:, part], box[part]) for part in (first, ~first)]
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            by_axis, share = function.roughness(list(lower), list(lower + size)), (size / h).prod(axis=0)
            rough = by_axis.max(axis=0)
            axes = (by_axis * share > least) & (by_axis > 1e-3 * rough) | np.isinf(by_axis)
            axes &= size > _finest(lower, h)
            is_narrow = axes.any(axis=0)
            if len(seen := np.flatnonzero(is_narrow & np.isfinite(rough))):
                broad = seen[_is_broad(function, lower[:, seen], size[:, seen], rough[seen])]
                is_narrow[broad] = False
                np.add.at(resolved, box[broad], (rough * share)[broad])
            # A pole may be a true one, or one that a mask hides. Only those at points are followed.
            is_pole = is_narrow & np.isinf(rough)
            is_narrow &= ~is_pole | (np.bincount(box, is_pole)[box] <= 2 ** (len(lower) + 1))
            is_over = is_narrow & (np.bincount(box, is_narrow * 2 ** axes.sum(axis=0))[box] > MOST_PIECES[len(lower)])
            np.add.at(left, box[is_over & ~is_pole], (rough * share)[is_over & ~is_pole])
        is_narrow &= ~is_over
        done.append((lower[:, ~is_narrow], size[:, ~is_narrow], box[~is_narrow]))
        if is_narrow.any():
            # A lone piece is halved twice, as a level costs much more than a few pieces do.
            is_lone = (np.bincount(box, is_narrow)[box] <= 2) & (size > 4 * _finest(lower, h))
            flags = np.vstack([axes, axes & is_lone])[:, is_narrow]
            pending.append(_halve(lower[:, is_narrow], size[:, is_narrow], box[is_narrow], flags))
    lower, size, box = (np.concatenate(column, axis=-1) for column in zip(*done))
    return Pieces(lower, size, box, left > 0.01 * resolved + 1e3 * least)


def means(
    function: Searchable, lower: np.ndarray, h: float, *, absolute: float, relative: float, depth: int
) -> tuple[np.ndarray, bool]:
    """The means over some cubes (N, k) of side h, and whether part of a narrow feature may be missing from them.

    The tolerances and the depth are those of `cell_means`.
    """
    (dimension, count), (lower, size, box, is_short) = lower.shape, split(function, lower, h, absolute)
    shares, halvings = (size / h).prod(axis=0), np.log2(h / size).round().astype(int)
    counts = np.bincount(box, minlength=count)
    affordable = (
        np.log2(2 * MOST_PIECES[dimension] / counts[box]).clip(0) // (dimension - 1) if dimension > 1 else depth
    )
    extra = np.minimum(np.minimum(halvings.max(axis=0), _DEPTHS[dimension]), affordable)
    depths = np.maximum(depth - halvings.min(axis=0), extra) * ~is_short[box]
    depths = np.minimum(depths, np.log2(64 * size / _finest(lower, h)).min(axis=0).clip(0)).astype(int)
    # The tails of a narrow peak need only the accuracy of the peak.
    sizes = np.nan_to_num(np.abs(evaluate(function, list(lower + gauss(2)[0][0] * size))), posinf=0) * shares
    allowed = absolute + relative * np.bincount(box, sizes, count) * (counts > 1)
    tolerances = allowed[box] / np.sqrt(shares)
    masses = np.zeros(len(box))
    for piece, _, found in sample(function, lower, size, tolerances, depths, relative=relative):
        np.add.at(masses, piece, found.sum(axis=1))
    # Much mass in the finest pieces is that of a pole which cannot be integrated.
    is_finest = (size <= _finest(lower, h)).any(axis=0) & (shares < 1e-6)
    masses[is_finest & ~np.isfinite(masses)] = 0.0  # A node has been rounded onto the pole.
    finest, whole = (np.bincount(box, np.abs(masses) * part, count) for part in (is_finest, 1))
    return np.bincount(box, masses, count) / h**dimension, bool((is_short | (finest > 5e-3 * whole)).any())
