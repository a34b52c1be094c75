"""Where a stored array lies on the grid: which of its axes is which, which way each runs, and where its cells end."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from parpme.errors import InputError
from parpme.io.arrays import TIME, Axis, Index, StoredArray
from parpme.model.grid import AXES, Grid

SNAP = 1e-9
"""The share of a cell by which rounding may move an edge."""
RESAMPLE = "set resample = true beside the file (in Python, pm.FieldFile(path, resample=True))"


@dataclass(frozen=True)
class Extent:
    """One axis of the array, laid along one axis of the grid."""

    stored: int
    target: int
    descending: bool
    edges: np.ndarray | None
    """Of the stored cells, rising, in grid cells from the box's lower side. None if the box is another."""
    resampled: bool


@dataclass(frozen=True)
class Placement:
    """An array on the grid. Axes of length 1 need have no span."""

    spans: list[Extent]
    """In the order of the grid's axes."""
    base: Index
    """Selects the one entry that is read along each axis without a span."""
    doubts: list[str] = field(default_factory=list)

    @property
    def resampled(self) -> bool:
        """Whether the array's cells differ from the grid's."""
        return any(span.resampled for span in self.spans)


def place(array: StoredArray, grid: Grid, resample: bool | None, time_index: int | None = None) -> Placement:
    """Lay an array on the grid, or refuse it. `resample` is None where it cannot be asked for."""
    if 0 in array.shape:
        raise InputError(f"the array is empty, with shape {array.shape}. Save the cell values in it.")
    base = _at_time(array, time_index)
    options = [Placement([_span(array, grid, *pair) for pair in pairs], base) for pairs in _pairings(array, grid)]
    in_box = sorted((o for o in options if all(s.edges is not None for s in o.spans)), key=lambda o: o.resampled)
    if not in_box or (in_box[0].resampled and (not resample or _looks_transposed(array, grid, in_box[0]))):
        nearest = next(iter(in_box + options), None)
        same_counts = nearest and all(array.shape[s.stored] == grid.cells[s.target] for s in nearest.spans)
        if nearest and same_counts and not array.binding and not resample:
            doubt = f"{_both_coordinates(array, grid, nearest)} The values are used all the same."
            return Placement([replace(span, resampled=False) for span in nearest.spans], base, [doubt])
        raise _misfit(array, grid, nearest, resample)
    best, doubts = in_box[0], list(array.doubts)
    order = _long_order(array, best)
    names = [array.axes[k].name for k in order if array.axes[k].role is None]
    rivals = [o for o in in_box if o.resampled == best.resampled and _long_order(array, o) != order]
    has_coordinates = any(array.axes[k].coordinates is not None for k in order)
    # Axes with made-up names, as dim_0, are as good as nameless, and those are [x, y, z] by the manual.
    if rivals or (len(names) > 1 and not has_coordinates and all(name and "dim_" not in name for name in names)):
        taken = f"they are taken as [{', '.join(array.axes[k].name for k in order)}]" if all(names) else "rows are x"
        remedy = "Name them x, y and z." if all(names) else "Write x\\y or y\\x, for rows\\columns, in the corner."
        doubts.append(f"the file does not say which axis is which, so {taken}. {remedy}")
    return replace(best, doubts=doubts)


def _long_order(array: StoredArray, placement: Placement) -> list[int]:
    return [span.stored for span in placement.spans if array.shape[span.stored] > 1]


def _at_time(array: StoredArray, time_index: int | None) -> Index:
    """The first entry along each axis, but the chosen one along time."""
    times = [k for k, axis in enumerate(array.axes) if axis.role == TIME]
    if time_index is not None and not times:
        raise InputError("the array has no axis that is named or marked as time. Remove the key.", "time_index")
    starts = [0] * len(array.shape)
    for k in times:
        count = array.shape[k]
        if count > 1 if time_index is None else not -count <= time_index < count:
            raise InputError(
                f"the array has {count} time(s), along '{array.axes[k].name}'. "
                f"Choose one with initial.time_index: 0 to {count - 1}, or -1 for the last."
            )
        starts[k] = (time_index or 0) % max(count, 1)
    return tuple(slice(start, start + 1) for start in starts)


def _pairings(array: StoredArray, grid: Grid) -> Iterator[list[tuple[int, int]]]:
    """The ways to pair stored axes with the grid's that the file allows, the likeliest first."""
    space = [k for k, axis in enumerate(array.axes) if axis.role != TIME]
    long, every = [k for k in space if array.shape[k] > 1], list(range(grid.dimension))
    # Axes of length 1, such as those of MATLAB's vectors, are ignored on both sides, unless resampling stretches them.
    for stored, targets in ((long, [k for k in every if grid.cells[k] > 1]), (space, every), (long, every)):
        if len(stored) != len(targets):
            continue
        for order in itertools.permutations(stored):
            if _follows_roles([array.axes[k].role for k in order], targets, grid.dimension):
                yield list(zip(order, targets))
                if not any(array.axes[k].role is None and array.axes[k].coordinates is not None for k in stored):
                    break  # Only coordinates can speak for another order than [x, y, z].


def _follows_roles(roles: list[int | None], targets: list[int], dimension: int) -> bool:
    """Whether each named axis is in its place. A section, as over x and z on a 2D grid, keeps their order."""
    named = [role for role in roles if role is not None]
    if max(named, default=0) < dimension:
        return all(role in (None, target) for role, target in zip(roles, targets))
    return named == sorted(set(named)) and roles[-1] is not None


def _span(array: StoredArray, grid: Grid, stored: int, target: int) -> Extent:
    axis, count, cells = array.axes[stored], array.shape[stored], grid.cells[target]
    given, descending = axis.coordinates, axis.is_reversed
    edges: np.ndarray | None = None
    if given is not None and len(given) > 1:
        steps = np.diff(given)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"the coordinates{f' {axis.name!r}' if axis.name else ''} neither rise nor fall throughout. "
                "Sort the field by them, and give each once, in double precision."
            )
        descending, edges = bool(steps[0] < 0), _edges_on(axis, given, grid, target)
    elif count == cells:  # No need for an array as long as the axis.
        return Extent(stored, target, descending, np.empty(0), False)
    else:
        edges = _counted(np.arange(count + 1) * cells / count, grid, target)
    return Extent(stored, target, descending, edges, edges is None or not np.array_equal(edges, np.arange(cells + 1)))


def _tolerance(axis: Axis, given: np.ndarray) -> float:
    """How far coordinates may be off: a little of their spacing, and what their type rounds away."""
    spacing = float(np.ptp(given)) / (len(given) - 1)
    return min(axis.slack * spacing + 2 * float(np.finfo(given.dtype).eps * np.abs(given).max()), spacing / 4)


def _is_even(values: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= tolerance)


def _counted(even: np.ndarray, grid: Grid, target: int) -> np.ndarray:
    """Places along an axis as counts of its cells by volume, from what those would be if its cells were equal."""
    if grid.is_lattice:
        return even
    line = grid.axes[target]
    return _snapped(line.index(np.interp(even, [0, len(line)], line.edges[[0, -1]])), len(line))


def _snapped(counts: np.ndarray, cells: int) -> np.ndarray:
    """Edges, of which those that rounding has taken off the grid's are put back, and none lies beyond its ends."""
    counts = np.where(np.abs(counts - counts.round()) < SNAP, counts.round(), counts).clip(0, cells)
    counts[[0, -1]] = 0, cells
    return counts


def _edges_on(axis: Axis, given: np.ndarray, grid: Grid, target: int) -> np.ndarray | None:
    """The edges of the stored cells, in grid cells, if they fill the grid along this axis."""
    if not grid.is_lattice:
        line, at = grid.axes[target], np.sort(given.astype(float))
        own = line.centres if axis.edges is None else line.edges
        widths = line.widths if axis.edges is None else line.gaps()
        rounding = 2 * np.finfo(given.dtype).eps * np.abs(at)
        if len(at) == len(own) and (np.abs(at - own) <= np.minimum(axis.slack * widths + rounding, widths / 4)).all():
            return np.arange(len(line) + 1.0)
        if len(line) > grid.box.cells[target]:  # What lies beyond the added cells is dropped.
            counts = line.index(at)
            covers = axis.edges is not None and counts[0] < SNAP and counts[-1] > len(line) - 1
            return _snapped(counts, len(line)) if covers else None
    even = _edges(axis, given, grid, target)
    return None if even is None else _counted(even, grid, target)


def _edges(axis: Axis, given: np.ndarray, grid: Grid, target: int) -> np.ndarray | None:
    """The same as if the cells of the box were equal."""
    cells, count = grid.cells[target], len(given) - (axis.edges is not None)
    at = np.sort(given.astype(float) - grid.lower[target]) / grid.spacing[target]
    tolerance = _tolerance(axis, given) / grid.spacing[target]
    even = np.arange(count + 1) * cells / count

    def is_near(values: np.ndarray, expected: np.ndarray | list[int]) -> bool:
        return bool(np.abs(values - expected).max() <= tolerance)

    if is_near(at, even if axis.edges is not None else (even[1:] + even[:-1]) / 2):
        return even
    if axis.edges is not None:
        inner = at[1:-1] if is_near(at[[0, -1]], [0, cells]) else None
    elif is_near(at, nodes := np.linspace(0, cells, count)):
        inner = (nodes[1:] + nodes[:-1]) / 2  # A node on a wall has half a cell, as in the trapezoidal rule.
    elif _is_even(at, tolerance) or not all(
        -tolerance <= gap <= step for gap, step in ((at[0], at[1] - at[0]), (cells - at[-1], at[-1] - at[-2]))
    ):
        inner = None
    else:
        # If uneven points are the centres of cells, each edge mirrors the one before. If not, edges lie halfway.
        signs = (-1.0) ** np.arange(count)
        mirrored = signs * np.cumsum(2 * signs * at)
        are_centres = is_near(mirrored[-1:], [cells]) and (mirrored - at > tolerance * 1e-3).all()
        inner = mirrored[:-1] if are_centres and (mirrored[:-1] < at[1:]).all() else (at[1:] + at[:-1]) / 2
    return None if inner is None else np.concatenate([[0], inner.clip(0, cells), [cells]])


def _looks_transposed(array: StoredArray, grid: Grid, placement: Placement) -> bool:
    """Whether an array without named axes has the grid's proportions only in another order."""
    if any(axis.role is not None or axis.coordinates is not None for axis in array.axes):
        return False
    counts = np.array([array.shape[span.stored] for span in placement.spans])
    cells = np.array([grid.cells[span.target] for span in placement.spans])
    return len(set(counts / cells)) > 1 and len(set(np.sort(counts) / np.sort(cells))) == 1


def _extent(axis: Axis, count: int) -> str:
    """The coordinates along an axis, for a message."""
    given = axis.coordinates
    if given is None:
        return f"{count} values"
    first, last = (f"{value:.{7 if given.itemsize < 8 else 12}g}" for value in given[[0, -1]])
    uneven = "uneven " if len(given) > 2 and not _is_even(given.astype(float), _tolerance(axis, given)) else ""
    return f"{count} {uneven}{'points' if axis.edges is None else 'cells'} from {first} to {last}"


def _both_coordinates(array: StoredArray, grid: Grid, placement: Placement) -> str:
    theirs, ours = [], []
    for span in placement.spans:
        axis, k = array.axes[span.stored], span.target
        theirs.append(f"{axis.name or AXES[k]} has {_extent(axis, array.shape[span.stored])}")
        kind, places = ("centres", grid.centres[k]) if axis.edges is None else ("cells", grid.edges[k])
        graded = "graded " * bool(grid.gradings[k])
        ours.append(f"{AXES[k]} has {grid.cells[k]} {graded}{kind} from {places[0]:.12g} to {places[-1]:.12g}")
    return f"in the file, {' and '.join(theirs)}; on the grid, {' and '.join(ours)}."


def _own_box(array: StoredArray, grid: Grid, placement: Placement) -> str:
    """The keys of the box that the file's cells fill."""
    lower, upper = list(grid.lower), list(grid.upper)
    for span in placement.spans:
        axis = array.axes[span.stored]
        if (given := axis.coordinates) is not None and len(given) > 1:
            at = np.sort(given.astype(float))
            is_padded = axis.edges is None and _is_even(at, _tolerance(axis, given))
            margin = np.ptp(at) / (len(at) - 1) / 2 * is_padded
            lower[span.target], upper[span.target] = at[0] - margin, at[-1] + margin
    return "lower = [{}] and upper = [{}]".format(*(", ".join(f"{x:.12g}" for x in side) for side in (lower, upper)))


def _misfit(array: StoredArray, grid: Grid, nearest: Placement | None, resample: bool | None) -> InputError:
    """Why an array cannot be used, where `nearest` is the placement that comes closest."""
    if nearest and any(array.axes[span.stored].coordinates is not None for span in nearest.spans):
        if all(span.edges is not None for span in nearest.spans):
            remedy = f"To average the file over the grid's cells, {RESAMPLE}."
        elif grid.box is not grid:
            remedy = "Give a file for the box alone, or set grid.reach and grid.growth to those of the file's run."
        else:
            remedy = f"Use the file's box, {_own_box(array, grid, nearest)}, or correct its coordinates."
        return InputError(f"{_both_coordinates(array, grid, nearest)} {remedy}")
    if nearest is None:
        remedy = "Save an array with one axis for each of the grid's."
    elif _looks_transposed(array, grid, nearest):
        remedy = "It looks transposed: index it [x, y, z]."
    else:
        remedy = "Make them equal." if resample is None else f"Make them equal, or {RESAMPLE}."
    if (
        math.prod(array.shape) == math.prod(grid.cells)
        and resample is not None
        and array.description.startswith("text")
    ):
        remedy += " If they are bare numbers, one for each cell, state their 'order'."
    names = f" along ({', '.join(axis.name for axis in array.axes)})" if any(a.name for a in array.axes) else ""
    return InputError(f"the array has shape {array.shape}{names}, but the grid has {grid.cells} cells. {remedy}")


def explain(array: StoredArray, grid: Grid, placement: Placement) -> list[str]:
    """A line for each stored axis, on what became of it."""
    spans, lines = {span.stored: span for span in placement.spans}, []
    for k, (axis, count) in enumerate(zip(array.axes, array.shape)):
        title = f"axis {k}" + (f" '{axis.name}'" if axis.name else "")
        if span := spans.get(k):
            notes = [
                _extent(axis, count) + (" without coordinates" if axis.coordinates is None else ""),
                "reversed" if span.descending else "",
                f"resampled to {grid.cells[span.target]} cells" if span.resampled else "",
            ]
            lines.append(f"{title} is {AXES[span.target]}: {', '.join(filter(None, notes))}")
        else:
            index = placement.base[k].start
            value = "" if axis.points is None else f", at {axis.points[index]:.12g}"
            lines.append(f"{title}: index {index} of {count}{value}")
    return lines
