"""Nearest-neighbour weights that differ from face to face, applied without a matrix."""

import math
from typing import Any, NamedTuple

import numpy as np

from parpme.discretisation.boundaries import Slab
from parpme.discretisation.weights.stencil import axis_stencil
from parpme.distributed.halo import Halo
from parpme.distributed.jit import NOTHING, In, Kernel, Out, Triple, load, unsigned
from parpme.distributed.layout import Layout
from parpme.distributed.timing import OPERATOR
from parpme.terms.operators.lattice import add_ghosts
from parpme.terms.operators.matrices import assemble

PIECE = 512


class FaceLinks(NamedTuple):
    """Links from some `cells` to `others`, along some `axes`. Places beyond the field are the halo's ghosts."""

    halo: Halo
    cells: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    axes: np.ndarray

    def ends(self, field: np.ndarray) -> np.ndarray:
        """A field's values [end, link]. Collective."""
        with self.halo.exchange_of(field):
            values = field.take([self.cells, self.others], mode="clip").astype(float, copy=False)
        is_ghost = self.others >= len(field)
        values[1, is_ghost] = self.halo.links.ghosts[self.others[is_ghost] - len(field)]
        return values


class FaceLattice:
    """W, from the weight of each cell's `upper` face, indexed [axis, cell]. The last faces join the first cells."""

    def __init__(self, layout: Layout, upper: np.ndarray) -> None:
        load(layout.comm, _apply, _add_differences, add_ghosts)
        self._layout, self._inner, dimension = layout, upper.copy(), layout.dimension
        steps = np.eye(3, dtype=int)[::-1][:dimension]
        self._wrapped = wrapped = Slab([axis for axis in range(dimension) if self._wraps(upper, axis)])
        # The halo is told each link's direction in place of its weight, which is then looked up.
        self._halo = Halo(layout, wrapped, np.vstack([steps, -steps]), np.arange(2.0 * dimension))
        rows, slots, weights, ghosts = self._halo.links
        self._directions = directions = weights.astype(np.int8)
        for axis in range(dimension):
            with self._halo.exchange_of(upper[axis]):
                self._last(self._inner, axis)[...] = 0.0
            up, down = directions == axis, directions == dimension + axis
            weights[up], weights[down] = upper[axis][rows[up]], ghosts[slots[down]]

    def _last(self, faces: np.ndarray, axis: int) -> np.ndarray:
        """The faces through which the block ends along an axis."""
        return np.moveaxis(self._layout.view(faces[axis]), axis, 0)[-1:]

    def _wraps(self, upper: np.ndarray, axis: int) -> bool:
        layout = self._layout
        return bool(
            layout.comm.max(layout.slices[axis].stop == layout.cells[axis] and bool(self._last(upper, axis).any()))[0]
        )

    def apply(
        self, x: np.ndarray, y: np.ndarray, *, own: float = 0.0, neighbours: float = 1.0,
        given: float = 0.0, g: np.ndarray = NOTHING, scale: np.ndarray = NOTHING,
    ) -> None:  # fmt: skip
        """y = neighbours W x; or, with fields g and scale, y = own x + given g + neighbours scale W x. Collective."""
        with self._halo.exchange_of(x):
            _apply(
                x=x,
                y=y,
                a=own,
                b=given,
                c=neighbours,
                g=g,
                scale=scale,
                shape=self._layout.shape,
                faces=self._inner.ravel(),
            )
        add_ghosts(y=y, c=neighbours, scale=scale, links=self._halo.links)

    def assembled(self) -> Any:
        """W as an AIJ matrix, with room on its diagonal. Collective; the caller destroys it."""
        layout, (rows, _, weights, _) = self._layout, self._halo.links
        star = axis_stencil([1.0] * layout.dimension)
        factors = np.zeros((len(star.offsets), layout.size))
        for row, offset in zip(factors, star.offsets):
            axis, is_down = int(np.abs(offset).argmax()), offset.sum() < 0
            row[:] = np.roll(self._inner[axis], math.prod(layout.shape[3 - axis :]) * is_down)
            leaves = self._directions == axis + layout.dimension * is_down
            row[rows[leaves]] = weights[leaves]
        return assemble(layout, self._wrapped, star, 0.0, factors)

    def links_between(self, kinds: np.ndarray) -> FaceLinks:
        """The links from this rank's cells to neighbours that have another value in a field. Collective."""
        layout, (rows, slots, weights, ghosts) = self._layout, self._halo.links
        with self._halo.exchange_of(kinds):
            pass
        (leaving,) = np.nonzero((weights > 0) & (kinds[rows] != ghosts[slots]))
        axes = self._directions[leaving] % layout.dimension
        found = [(rows[leaving], layout.size + slots[leaving], weights[leaving], axes)]
        for axis, faces in enumerate(self._inner):
            stride = math.prod(layout.shape[3 - axis :])
            (lower,) = np.nonzero((faces > 0) & (kinds != np.roll(kinds, -stride)))
            rest = faces[lower], np.full(len(lower), axis)
            found += [(lower, lower + stride, *rest), (lower + stride, lower, *rest)]
        return FaceLinks(self._halo, *(np.concatenate(column) for column in zip(*found)))

    def add_differences(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += Σ ω (x' - x) over each cell's faces. Collective.

        In this form a constant gives exactly 0. Rounding would otherwise drain a good conductor within a poor one.
        """
        rows, slots, weights, ghosts = self._halo.links
        with OPERATOR, self._halo.exchange_of(x):
            _add_differences(x=x, y=y, shape=self._layout.shape, faces=self._inner.ravel())
        np.add.at(y, rows, weights * (ghosts[slots] - x[rows]))


@Kernel
def _apply(x: In, y: Out, a: float, b: float, c: float, g: In, scale: In, shape: Triple, faces: In) -> None:
    """y = a x + b g + c scale W x, over the faces within the block. Without scale, y = c W x.

    Faces at the block's ends are 0, so a field can be walked as one long row.
    """
    size = len(x)
    for start in range(0, size, PIECE):
        stop, stride = min(start + PIECE, size), 1
        first, count = unsigned(start), unsigned(stop - start)
        for i in range(count):
            y[first + i] = 0.0
        for axis in range(len(faces) // size):
            face, above = unsigned(axis * size + start), unsigned(start + stride)
            if stride <= start and stop + stride <= size:
                under, below = unsigned(axis * size + start - stride), unsigned(start - stride)
                for i in range(count):
                    y[first + i] += faces[face + i] * x[above + i] + faces[under + i] * x[below + i]
            else:
                for cell in range(start, min(stop, size - stride)):
                    y[cell] += faces[axis * size + cell] * x[cell + stride]
                for cell in range(max(start, stride), stop):
                    y[cell] += faces[axis * size + cell - stride] * x[cell - stride]
            stride *= shape[2 - axis]
        if len(scale):
            for i in range(count):
                y[first + i] = a * x[first + i] + b * g[first + i] + c * scale[first + i] * y[first + i]
        else:
            for i in range(count):
                y[first + i] *= c


@Kernel
def _add_differences(x: In, y: Out, shape: Triple, faces: In) -> None:
    """y += Σ ω (x' - x), over the faces within the block."""
    size = len(x)
    for start in range(0, size, PIECE):
        stop, stride = min(start + PIECE, size), 1
        for axis in range(len(faces) // size):
            for first, last, face, other in (
                (start, min(stop, size - stride), 0, stride),
                (max(start, stride), stop, -stride, -stride),
            ):
                here, between, there = unsigned(first), unsigned(axis * size + first + face), unsigned(first + other)
                for i in range(unsigned(max(last - first, 0))):
                    y[here + i] += faces[between + i] * (x[there + i] - x[here + i])
            stride *= shape[2 - axis]
