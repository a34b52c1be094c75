"""Adaptive integration over many boxes at once, for functions with jumps and kinks.

Three stages, each for what the one before could not settle: a pair of cubic rules on the whole lattice;
a pair of quintic rules on boxes that are halved where they disagree; and, on the smallest boxes, Gauss
rules on either side of a jump that bisection has located. What happens to a box depends on that box
alone, so the result does not depend on how the boxes are shared among ranks. All weights are positive.

A box may cost about as much as a few jumps through it would. If it is still rough then, and not merely
at a jump, a kink or a singular point, the user is warned.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from parpme import notices
from parpme.discretisation import spheres
from parpme.errors import InputError

Function = Callable[..., Any]
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Box numbers (k), points (N, k, q), and values times volumes at those points (k, q)."""

TILE = 40_000  # Values handled at a time, so that temporaries stay in cache.
MOSTLY = 0.3
"""From this share of a lattice on, its rough cells get the quintic rules sooner all together than box by box."""
UNRESOLVED = (
    "a function varies too fast, or is too noisy, to be integrated accurately, so its averages are uncertain. "
    "Smooth the initial data, source or density, or refine the grid."
)


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


LOBATTO = np.array([0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1]), np.array([1, 5, 5, 1]) / 12
_MIXTURE = 4 / 7, 3 / 7
"""The shares of Gauss's quintic rule and of Lobatto's in which their leading errors cancel."""
_MOMENT_SHARE = 1e-3
"""Symmetric rules are blind to two like jumps beside the centre, so this much of their first moments counts too."""


def evaluate(function: Function, points: Sequence[np.ndarray], *extra: float) -> np.ndarray:
    """The values of a user's function at points given by coordinate arrays that broadcast."""
    shape = np.broadcast(*points).shape
    if not getattr(function, "broadcasts", False):
        points = [_filled(x, shape) for x in points]
    with np.errstate(all="ignore"):
        values = np.asarray(function(*points, *extra))
    if values.dtype.kind not in "biuf":
        raise InputError(f"the function returned {values.dtype} values. Return real numbers.")
    try:
        values = values.astype(float, copy=False)
        return _read_only(values) if values.shape == shape else np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"the function returned shape {values.shape} for arguments of shape {shape}. "
            "Make it work element by element."
        ) from None


def _filled(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A new array of a shape. On few values, NumPy's `broadcast_to` would take longer than most functions do."""
    values = np.asarray(values)
    result = np.empty(shape, values.dtype)
    result[...] = values
    return result


def _read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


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
    h: float | Sequence[float],
    *,
    absolute: float,
    relative: float = 0.0,
    depth: Any,
    weighted: bool = False,
    wanted: Any = True,
    radii: np.ndarray | None = None,
    jump: float | None = None,
    spreads: bool = False,
) -> np.ndarray:
    """Means over the cells of a small lattice, whose edges along each axis are given, and their spacing h.

    The result has a leading axis: of length 1, or with `weighted` the mean of the function times each
    corner's hat. `depth` and `wanted` may vary from cell to cell; unwanted cells get 0. `relative` refers
    to the mean of the function's absolute value. `radii` are as for `sample`. `jump` is the least jump that
    is sure to be noticed; by default a million times the tolerance. If it `spreads`, the cells next to one with
    such a jump count as rough too: a curved edge may bulge into them between their corners.
    """
    dimension = len(edges)
    shape = tuple(len(edge) - 1 for edge in edges)
    nodes, sides = gauss(2)[0][corners(dimension)], np.full(dimension, h)

    def corners_of(cells: np.ndarray) -> np.ndarray:
        return np.array([edge[i] for edge, i in zip(edges, np.nonzero(cells))])

    with np.errstate(all="ignore"):
        values = np.array(
            [evaluate(function, np.ix_(*(e[:-1] + s for e, s in zip(edges, sides * node)))) for node in nodes]
        )
        mean = values.mean(axis=0)
        outer, tilt = _at_corners(evaluate(function, np.ix_(*edges)))
        tilt -= np.einsum("q,q...->...", (nodes - 0.5).sum(axis=1) * 3 / len(nodes), values)
        centre = evaluate(function, np.ix_(*(edge[:-1] + side / 2 for edge, side in zip(edges, sides))))
        # The two rules can agree by chance at a jump, but then the centre stands out; or at two, but not the tilt.
        share = max(1e-6, absolute / jump) if jump else 1e-6
        error = np.maximum(np.abs(mean - 2 / 3 * centre - outer / 3), share * np.abs(mean - centre))
        error = np.maximum(error, 10 * share * np.abs(tilt))
        rough = ~(error <= absolute + relative * np.abs(_finite(mean)))
        # The full tolerance is no smaller, but costs more, so only these cells get it.
        seen = _finite(values[:, rough])
        tolerance = (
            absolute + relative * np.abs(seen).mean(axis=0) + _rounding(seen.T, corners_of(rough), sides[:, None])
        )
        rough[rough] = ~(error[rough] <= tolerance)
        result = np.tensordot(hats(nodes.T) / len(nodes), values, 1) if weighted else mean[None]
    if spreads and jump and (has_jump := error > jump).any():
        for axis in range(dimension):
            near, far = np.moveaxis(rough, axis, 0), np.moveaxis(has_jump, axis, 0)
            near[1:] |= far[:-1]
            near[:-1] |= far[1:]
    if radii is not None:
        whole = spheres.distances([edge[0] for edge in edges], [edge[-1] - edge[0] for edge in edges])
        if spheres.is_cut(whole, radii):
            rough |= spheres.is_cut(spheres.distances(np.ix_(*(e[:-1] for e in edges)), list(sides)), radii)
    if wanted is not True:
        result, rough = np.where(wanted, result, 0.0), rough & wanted
    if dimension > 1 and not weighted and radii is None and rough.mean() > MOSTLY:
        finer, error = _quintic_means(function, edges, sides)
        is_settled = rough & (error <= absolute + relative * np.abs(_finite(finer)))
        result, rough = np.where(is_settled, finer, result), rough & ~is_settled
    if rough.any():
        lower, depths = corners_of(rough), np.broadcast_to(depth, shape)[rough]
        sums = np.zeros((len(result), len(depths)))
        size, tolerances = np.full(lower.shape, sides[:, None]), np.full(len(depths), absolute)
        for box, points, masses in sample(function, lower, size, tolerances, depths, relative=relative, radii=radii):
            if weighted:
                np.add.at(
                    sums.T,
                    box,
                    np.einsum("ckq,kq->kc", hats((points - lower[:, box, None]) / sides[:, None, None]), masses),
                )
            else:
                np.add.at(sums[0], box, np.einsum("kq->k", masses))
        result[:, rough] = sums / sides.prod()
    return result


def _quintic_means(function: Function, edges: Sequence[np.ndarray], sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `sample` first finds of each cell's mean and of its error. On a lattice, neighbours share their points."""
    means, errors = np.empty((2, *(len(edge) - 1 for edge in edges)))
    for tile in tiles(means.shape, TILE // 3 ** len(edges)):
        own = [edge[part.start : part.stop + 1] for edge, part in zip(edges, tile)]
        with np.errstate(all="ignore"):
            inner, outer = (_on_lattice(function, own, sides, name) for name in ("gauss3", "lobatto"))
            means[tile] = _MIXTURE[0] * inner[0] + _MIXTURE[1] * outer[0]
            errors[tile] = np.maximum(np.abs(inner[0] - outer[0]), _MOMENT_SHARE * np.abs(inner[1] - outer[1]))
    return means, errors


def _on_lattice(
    function: Function, edges: Sequence[np.ndarray], sides: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' means and first moments by a rule with three nodes from each lower edge on, and perhaps the upper."""
    (nodes,), weights = _tensor_rule(name, 1)
    axes = [np.append(e[:-1, None] + h * nodes[:3], e[-1:] if len(nodes) > 3 else []) for e, h in zip(edges, sides)]
    mean, moment, factors = evaluate(function, np.ix_(*axes)), None, np.array([weights, weights * (nodes - 0.5)])

    def summed(values: np.ndarray) -> np.ndarray:
        """The two sums along the first axis, which then becomes the last."""
        count, rows = len(values) // 3, values.reshape(len(values), -1)
        sums = factors[:, :3] @ rows[: 3 * count].reshape(count, 3, -1)
        if len(nodes) > 3:
            sums += factors[:, 3:] * rows[3::3, None]
        return sums.transpose(1, 2, 0).reshape(2, *values.shape[1:], count)

    for _ in edges:
        mean, tilt = summed(mean)
        moment = tilt if moment is None else tilt + summed(moment)[0]
    assert moment is not None
    return mean, moment


def integrate(
    function: Function, lower: np.ndarray, size: np.ndarray, tolerance: Any, depth: int, **options: Any
) -> np.ndarray:
    """Integrals over boxes (N, k), each within about `tolerance` unless `depth` halvings fall short.

    The options are those of `sample`.
    """
    result = np.zeros(lower.shape[1])
    on_means = tolerance / size.prod(axis=0)
    for box, _, masses in sample(function, lower, size, on_means, np.full(len(result), depth), **options):
        np.add.at(result, box, masses.sum(axis=1))
    return result


def _at_corners(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over each cell's corners of values on a lattice, and of them times Σ (s_i - 1/2), for s in [0, 1]^N."""
    sums, tilt = values[1:] + values[:-1], values[1:] - values[:-1]
    for axis in range(1, values.ndim):
        left, right = ((*[slice(None)] * axis, side) for side in (slice(None, -1), slice(1, None)))
        sums, tilt = sums[right] + sums[left], tilt[right] + tilt[left] + sums[right] - sums[left]
    return sums / 2**values.ndim, tilt / 2 ** (values.ndim + 1)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _rounding(values: np.ndarray, lower: np.ndarray, size: Any) -> np.ndarray:
    """The error in each box's mean that rounding of its values (k, q) and of their coordinates explains."""
    high, low = values.max(axis=1), values.min(axis=1)
    spacing = np.minimum(1e-15 * (np.abs(lower) / size).max(axis=0), 1e-2)
    return 1e-15 * np.maximum(high, -low) + spacing * (high - low)


@functools.cache
def _tensor_rule(name: str, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = {"lobatto": LOBATTO, "gauss3": gauss(3), "gauss4": gauss(4)}[name]
    index = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)), dtype=int).T
    return nodes[index], weights[index].prod(axis=0)


def sample(
    function: Function,
    lower: np.ndarray,
    size: np.ndarray,
    tolerance: np.ndarray,
    depth: np.ndarray,
    *,
    relative: float = 0.0,
    radii: np.ndarray | None = None,
    pool: int | None = None,
) -> Iterator[Samples]:
    """Quadrature points for boxes (N, k), refined until each box's mean is within its tolerance.

    Parameters
    ----------
    relative
        Adds that share of the integral of |function|, as far as refinement has found it, to the tolerance.
    radii
        Split the integral at these spheres about 0, in rising order; only the part between the first and
        the last counts. No box that they cut may have 0 in its interior.
    pool
        Treat the boxes as parts of one integral, which no ranks share. `relative` then refers to all of
        it, and the budget is that many further boxes in all, spent where the errors are largest.
    """
    dimension, count = lower.shape
    (inner, inner_weights), (outer, outer_weights) = (_tensor_rule(n, dimension) for n in ("gauss3", "lobatto"))
    nodes = np.concatenate([inner, outer], axis=1)
    difference = np.concatenate([inner_weights, -outer_weights])
    differences = np.array([difference, _MOMENT_SHARE * difference * (nodes - 0.5).sum(axis=0)])
    weights = np.concatenate([_MIXTURE[0] * inner_weights, _MIXTURE[1] * outer_weights])

    # A piece is a box, or its part in one shell. The pieces of a box share an account, or all do.
    box, bounds = (np.arange(count), None) if radii is None else spheres.pieces(lower, size, radii)
    volume, depth = size.prod(axis=0)[box], depth[box]
    allowed = tolerance[box] * volume
    account = box * (pool is None)
    settled, doubt = np.zeros((2, count))  # The integral of |function|, and the error that is left.
    # As many boxes of one size as a few surfaces through each piece would cut.
    most = np.clip(6 * 2.0 ** (np.minimum(depth, 20) * (dimension - 1)), 512 * (dimension == 1), 4096)
    most *= np.bincount(box)[box]

    pending = [(np.arange(len(box)), lower[:, box], size[:, box], 0)]
    while pending:
        piece, low, side, level = pending.pop()
        if not len(piece):
            continue
        owner = account[piece] - account[piece[0]]
        if len(piece) * len(weights) > TILE and owner[-1]:  # Never through an account, whose boxes are counted.
            half = np.searchsorted(owner, (owner[-1] + 1) // 2)
            pending += [(piece[s], low[:, s], side[:, s], level) for s in (slice(half), slice(half, None))]
            continue
        points = np.multiply(side[:, :, None], nodes[:, None, :], order="C")  # Or N would be the innermost loop.
        points += low[:, :, None]
        if bounds is None:
            crossing, values = np.full(len(piece), -1), evaluate(function, list(points))
        else:
            crossing = spheres.crossing_axis(low, side, bounds[:, piece])
            share = spheres.squeeze(points, low, side, bounds[:, piece], crossing)
            values = np.where(share > 0, evaluate(function, list(points)), 0.0) * share
        part, seen = side.prod(axis=0), _finite(values[:, : len(inner_weights)])
        masses = np.einsum("kq,q->k", np.abs(seen), inner_weights) * part
        found = settled[account[piece]] + np.bincount(owner, masses)[owner]
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.abs(np.einsum("kq,dq->dk", values, differences)).max(axis=0)
            limit = (allowed[piece] + relative * found) / volume[piece] * 2**level
            rough = ~(error <= limit + _rounding(seen, low, side))
        done = ~rough if rough.any() else slice(None)  # A slice spares the copies.
        yield box[piece[done]], points[:, done], values[done] * weights * part[done, None]

        if not rough.any():
            np.add.at(settled, account[piece], masses)
            continue
        split = rough & (level < depth[piece]) & np.isfinite(values).any(axis=1)
        if pool is None:
            split &= np.bincount(owner, split)[owner] * 2**dimension <= most[piece]
        else:  # Two thirds of what is left are saved for the levels to come.
            split[np.argsort(np.where(split, -np.nan_to_num(error) * part, 1))[pool // 3 >> dimension :]] = False
            pool -= int(split.sum()) << dimension
        np.add.at(settled, account[piece[~split]], masses[~split])
        if (last := rough & ~split).any():
            steepest = _steepest_axis(values[last, len(inner_weights) :], dimension)
            shell = None if bounds is None else bounds[:, piece[last]]
            points, sums, left = _across_jump(function, low[:, last], side[:, last], steepest, shell, crossing[last])
            np.hypot.at(doubt, account[piece[last]], left)
            yield box[piece[last]], points, sums
        piece, low, side = piece[split].repeat(2**dimension), *_halves(low[:, split], side[:, split])
        if bounds is not None:
            nearest, farthest = spheres.distances(low, side)
            meets = (nearest < bounds[1, piece]) & (farthest > bounds[0, piece])
            piece, low, side = piece[meets], low[:, meets], side[:, meets]
        pending.append((piece, low, side, level + 1))
    if (doubt > 1e3 * np.bincount(account, allowed, count) + 1e-4 * settled).any():
        notices.warn(UNRESOLVED)


def _halves(lower: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 2^N children of each box, one box after the other."""
    shifts = corners(len(lower)).T
    children = lower[:, :, None] + size[:, :, None] / 2 * shifts[:, None, :]
    return children.reshape(len(lower), -1), (size / 2).repeat(shifts.shape[1], axis=1)


def _steepest_axis(values: np.ndarray, dimension: int) -> np.ndarray:
    cube = _finite(values).reshape(-1, *[4] * dimension)
    change = [np.abs(np.diff(cube, axis=1 + a)).reshape(len(cube), -1).sum(axis=1) for a in range(dimension)]
    # Ties go to the first axis whatever the rounding, so that mirror images are treated alike.
    return np.argmax(np.array(change) * (1 - 1e-9 * np.arange(dimension))[:, None], axis=0)


def _across_jump(
    function: Function,
    lower: np.ndarray,
    size: np.ndarray,
    steepest: np.ndarray,
    bounds: np.ndarray | None,
    crossing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate along parallel lines through each box, cutting every line at its largest jump.

    The lines follow the `crossing` axis if a shell with these `bounds` cuts the box, and else the `steepest`.
    Returns points, masses, and each box's error from lines that go up and down too often for their nodes.
    """
    dimension, count = lower.shape
    axis = np.where(crossing < 0, steepest, crossing)
    across, line_weights = _tensor_rule("gauss4", dimension - 1)
    feet = np.array([np.insert(across, a, 0.0, axis=0) for a in range(dimension)])[axis].transpose(1, 0, 2)
    start = lower[:, :, None] + size[:, :, None] * feet
    inside = np.ones(start.shape[1:]) if bounds is None else spheres.squeeze(start, lower, size, bounds, crossing)
    along = (size * (np.arange(dimension)[:, None] == axis))[:, :, None] * inside
    volumes = size.prod(axis=0)[:, None] * line_weights * inside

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
    share = np.concatenate([cut * weights, (1 - cut) * weights], axis=-1) * volumes[..., None]
    points = start[..., None] + along[..., None] * position
    values = np.where(share > 0, evaluate(function, list(points)), 0.0)

    # Apart from the cut, a line with one peak or one more jump covers its range at most twice.
    seen = _finite(values)
    spread, travel = np.ptp(seen, axis=-1), np.abs(np.diff(seen.reshape(count, -1, 2, 4))).sum(axis=(2, 3))
    error = (volumes * spread / 8 * (travel > 2.2 * spread)).sum(axis=1)
    return points.reshape(dimension, count, -1), (values * share).reshape(count, -1), error
