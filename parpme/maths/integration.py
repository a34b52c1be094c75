"""Adaptive integration over many boxes at once, for functions with jumps and kinks.

Three stages, each for what the one before could not settle: a pair of cubic rules on the whole lattice;
a pair of quintic rules on boxes that are halved where they disagree; and, on the smallest boxes, Gauss
rules on either side of a jump that bisection has located. What happens to a box depends on that box
alone, so the result does not depend on how the boxes are shared among ranks. All weights are positive.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from parpme.errors import InputError

Function = Callable[..., Any]
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Box numbers (k), points (N, k, q), and values times volumes at those points (k, q)."""

TILE = 40_000  # Values handled at a time, so that temporaries stay in cache.


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


LOBATTO = np.array([0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1]), np.array([1, 5, 5, 1]) / 12


def evaluate(function: Function, points: Sequence[np.ndarray], *extra: float) -> np.ndarray:
    """The values of a user's function at points given by coordinate arrays that broadcast."""
    shape = np.broadcast_shapes(*(np.shape(x) for x in points))
    if not getattr(function, "broadcasts", False):
        points = [np.array(np.broadcast_to(x, shape)) for x in points]
    with np.errstate(all="ignore"):
        values = np.asarray(function(*points, *extra))
    if values.dtype.kind not in "biuf":
        raise InputError(f"the function returned {values.dtype} values. Return real numbers.")
    try:
        return np.broadcast_to(values.astype(float, copy=False), shape)
    except ValueError:
        raise InputError(
            f"the function returned shape {values.shape} for arguments of shape {shape}. "
            "Make it work element by element."
        ) from None


def broadcasting(function: Function) -> Function:
    """Mark a function as content with coordinate arrays of different shapes."""
    function.broadcasts = True  # type: ignore[attr-defined]
    return function


def tiles(shape: Sequence[int], limit: int = TILE) -> Iterator[tuple[slice, ...]]:
    """Nearly cubic pieces of an array, each of at most `limit` entries."""
    sides = [max(n, 1) for n in shape]
    while math.prod(sides) > limit:
        longest = sides.index(max(sides))
        sides[longest] = -(-sides[longest] // 2)
    cuts = [[slice(i, min(i + side, n)) for i in range(0, n, side)] for n, side in zip(shape, sides)]
    return itertools.product(*cuts)


def affordable_depth(width: Any, dimension: int) -> Any:
    """How often to halve the cells that are cut by a surface `width` cells across."""
    if dimension == 1:
        return np.full(np.shape(width), 20)
    return np.clip(14 / (dimension - 1) - np.log2(width), 0, 9).astype(int)


def corners(dimension: int) -> np.ndarray:
    """The corners of the unit cube, one in each row."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def hats(local: np.ndarray) -> np.ndarray:
    """The multilinear basis function of each corner at points (N, ...) of the unit cube."""
    basis = np.ones((1, *local.shape[1:]))
    for x in local:
        basis = np.stack([basis * (1 - x), basis * x], axis=1).reshape(2 * len(basis), *x.shape)
    return basis


def cell_means(
    function: Function,
    edges: Sequence[np.ndarray],
    h: float,
    *,
    absolute: float,
    relative: float = 0.0,
    depth: Any,
    weighted: bool = False,
    wanted: Any = True,
) -> np.ndarray:
    """Means over the cells of a small lattice, whose edges along each axis are given.

    The result has a leading axis: of length 1, or with `weighted` the mean of the function times each
    corner's hat. `depth` and `wanted` may vary from cell to cell; unwanted cells get 0.
    """
    dimension = len(edges)
    shape = tuple(len(edge) - 1 for edge in edges)
    nodes = gauss(2)[0][corners(dimension)]
    with np.errstate(all="ignore"):
        values = np.array(
            [evaluate(function, np.ix_(*(e[:-1] + h * s for e, s in zip(edges, node)))) for node in nodes]
        )
        mean = values.mean(axis=0)
        outer = evaluate(function, np.ix_(*edges))
        for axis in range(dimension):
            outer = np.moveaxis(outer, axis, 0)
            outer = np.moveaxis(outer[1:] + outer[:-1], 0, axis)
        centre = evaluate(function, np.ix_(*(edge[:-1] + h / 2 for edge in edges)))
        tolerance = absolute + relative * np.abs(np.nan_to_num(mean, posinf=0, neginf=0))
        smooth = np.abs(mean - 2 / 3 * centre - outer / (3 * len(nodes))) <= tolerance
        # At a jump the two rules can agree by chance, but then the centre stands out.
        rough = ~(smooth & (np.abs(mean - centre) <= 1e6 * tolerance)) & wanted
        result = np.tensordot(hats(nodes.T) / len(nodes), values, 1) if weighted else mean[None]
    if wanted is not True:
        result = np.where(wanted, result, 0.0)
    if rough.any():
        lower = np.array([edge[i] for edge, i in zip(edges, np.nonzero(rough))])
        depths = np.broadcast_to(depth, shape)[rough]
        sums = np.zeros((len(result), len(depths)))
        for box, points, masses in sample(function, lower, np.full_like(lower, h), tolerance[rough], depths):
            basis = hats((points - lower[:, box, None]) / h) if weighted else np.ones((1, *masses.shape))
            np.add.at(sums.T, box, np.einsum("ckq,kq->kc", basis, masses))
        result[:, rough] = sums / h**dimension
    return result


def integrate(function: Function, lower: np.ndarray, size: np.ndarray, tolerance: Any, depth: int) -> np.ndarray:
    """Integrals over boxes (N, k), each within about `tolerance` unless `depth` halvings fall short."""
    result = np.zeros(lower.shape[1])
    on_means = tolerance / size.prod(axis=0)
    for box, _, masses in sample(function, lower, size, on_means, np.full(len(result), depth)):
        np.add.at(result, box, masses.sum(axis=1))
    return result


@functools.cache
def _tensor_rule(name: str, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = {"lobatto": LOBATTO, "gauss3": gauss(3), "gauss4": gauss(4)}[name]
    index = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)), dtype=int).T
    return nodes[index], weights[index].prod(axis=0)


def sample(
    function: Function, lower: np.ndarray, size: np.ndarray, tolerance: np.ndarray, depth: np.ndarray
) -> Iterator[Samples]:
    """Quadrature points for boxes (N, k), refined until each box's mean is within its tolerance."""
    dimension = len(lower)
    (inner, inner_weights), (outer, outer_weights) = (_tensor_rule(n, dimension) for n in ("gauss3", "lobatto"))
    nodes = np.concatenate([inner, outer], axis=1)
    difference = np.concatenate([inner_weights, -outer_weights])
    # The leading errors of the two rules cancel in this mixture.
    weights = np.concatenate([4 * inner_weights, 3 * outer_weights]) / 7
    batch = TILE // len(weights)
    pending = [(np.arange(lower.shape[1]), lower, size, 0)]
    while pending:
        box, low, side, level = pending.pop()
        if len(box) > batch:
            half = len(box) // 2
            pending += [(box[s], low[:, s], side[:, s], level) for s in (slice(half), slice(half, None))]
            continue
        points = low[:, :, None] + side[:, :, None] * nodes[:, None, :]
        values = evaluate(function, list(points))
        with np.errstate(invalid="ignore"):
            rough = ~(np.abs(np.einsum("kq,q->k", values, difference)) <= tolerance[box] * 2**level)
        done = ~rough
        yield box[done], points[:, done], values[done] * weights * side[:, done].prod(axis=0)[:, None]
        last = rough & ((depth[box] <= level) | ~np.isfinite(values).any(axis=1))
        if last.any():
            axis = _steepest_axis(values[last, len(inner_weights) :], dimension)
            yield box[last], *_across_jump(function, low[:, last], side[:, last], axis)
        if (split := rough & ~last).any():
            shifts = corners(dimension).T
            halves = side[:, split] / 2
            children = (low[:, split, None] + halves[:, :, None] * shifts[:, None, :]).reshape(dimension, -1)
            count = shifts.shape[1]
            pending.append((box[split].repeat(count), children, halves.repeat(count, axis=1), level + 1))


def _steepest_axis(values: np.ndarray, dimension: int) -> np.ndarray:
    cube = np.nan_to_num(values, posinf=0, neginf=0).reshape(-1, *[4] * dimension)
    change = [np.abs(np.diff(cube, axis=1 + a)).reshape(len(cube), -1).sum(axis=1) for a in range(dimension)]
    # Ties go to the first axis whatever the rounding, so that mirror images are treated alike.
    return np.argmax(np.array(change) * (1 - 1e-9 * np.arange(dimension))[:, None], axis=0)


def _across_jump(
    function: Function, lower: np.ndarray, size: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate along lines parallel to each box's `axis`, cutting every line at its largest jump."""
    dimension, count = lower.shape
    across, line_weights = _tensor_rule("gauss4", dimension - 1)
    feet = np.array([np.insert(across, a, 0.0, axis=0) for a in range(dimension)])[axis].transpose(1, 0, 2)
    start = lower[:, :, None] + size[:, :, None] * feet
    along = (size * (np.arange(dimension)[:, None] == axis))[:, :, None]

    cut = np.zeros(start.shape[1:])
    left, right = (evaluate(function, list(start + along * end)) for end in (0, 1))
    halvings = 20
    with np.errstate(invalid="ignore"):
        for k in range(1, halvings + 1):
            middle = evaluate(function, list(start + along * (cut + 0.5**k)))
            beyond = np.abs(right - middle) > np.abs(middle - left)
            cut += beyond * 0.5**k
            left, right = np.where(beyond, middle, left), np.where(beyond, right, middle)
    # A jump in the outermost interval is taken to lie on the face, where lattice-aligned data have it.
    cut = np.where((cut == 0) | (cut == 1 - 0.5**halvings), 0.5, cut + 0.5 ** (halvings + 1))[..., None]
    nodes, weights = gauss(4)
    position = np.concatenate([cut * nodes, cut + (1 - cut) * nodes], axis=-1)
    share = np.concatenate([cut * weights, (1 - cut) * weights], axis=-1) * line_weights[:, None]
    points = (start[..., None] + along[..., None] * position).reshape(dimension, count, -1)
    return points, evaluate(function, list(points)) * share.reshape(count, -1) * size.prod(axis=0)[:, None]
