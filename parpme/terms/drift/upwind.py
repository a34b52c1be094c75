"""What flows through the inner faces carry: the value upwind, and a limited correction towards that at the face.

    flux = q x_upwind + |q| L(behind, ahead) / 2,

where `ahead` is the difference of x across the face, and `behind` that across the next face upwind. The limiter
L(a, b) = K a b (a + b) / (a² + b² + (2K - 2) a b) is 0 unless a and b have the same sign, so no new extremum arises.
It is smooth otherwise, which Newton's method needs. Next to a wall it is 0.
"""

from typing import NamedTuple

import numpy as np

from parpme.distributed.jit import NOTHING, Floats, In, Indices, Ints, Kernel, Out, inline, load, unsigned
from parpme.distributed.neighbours import Neighbours
from parpme.distributed.timing import OPERATOR, count_cells
from parpme.mesh.mesh import Mesh

K = 1.5
"""The constant of Waterson and Deconinck's OSPRE, between van Albada's 1 and van Leer's 2."""
PIECE = 128
"""The faces that are taken at once, or passed over if all their cells hold 0."""
TINY = 1e-300
"""The reciprocal of a smaller product of differences might overflow."""
UPWIND, LIMITED, CORRECTION, DERIVATIVE = range(4)
"""What is carried: the first term, both, the second, or the derivative of the second at some field."""


class Flows(NamedTuple):
    """The flows through each cell's upper faces [axis · cell] in the `bulk`, and through each face of the `rim`."""

    bulk: Floats
    rim: Floats


class Extended(NamedTuple):
    """A field, and its ghosts."""

    own: Floats
    ghosts: Floats


_NONE = Extended(NOTHING, NOTHING)


class UpwindLattice:
    """The inner faces of a mesh. All is collective.

    A face belongs to the bulk if the four cells in line with it are this rank's, and in the domain. The others are
    listed, once for each of this rank's cells beside them.
    """

    def __init__(self, mesh: Mesh) -> None:
        load(mesh.comm, _through_bulk, _through_rim)
        self._mesh, geometry = mesh, mesh.geometry
        self.neighbours = neighbours = Neighbours(mesh, geometry.frame.wraps, depth=2)
        self._strides, self._piece = np.array(neighbours.strides, dtype=np.int64), np.empty(PIECE)
        self._is_bulk, self._listed, lines, signs = [], [], [], []
        for axis in range(mesh.dimension):
            places = {step: neighbours.places(axis, step) for step in range(-2, 3)}
            inside = {step: geometry.inside(geometry.step(axis, step)) for step in places}
            is_own = {step: inside[step] & (places[step] < mesh.size) for step in places}
            for side, steps in ((1, range(-1, 3)), (-1, range(-2, 2))):
                is_bulk = np.all([is_own[step] for step in steps], axis=0)
                cells = np.flatnonzero(inside[0] & inside[side] & ~is_bulk)
                line = np.array([places[step][cells] for step in steps])
                for far, near in ((0, 1), (3, 2)):
                    line[far] = np.where(inside[steps[far]][cells], line[far], line[near])
                self._is_bulk += [is_bulk] * (side > 0)
                self._listed.append(cells)
                lines.append(line.T.ravel())
                signs.append(np.full(len(cells), -float(side)))
        self._rim = _Rim(np.concatenate(self._listed), np.concatenate(signs), np.concatenate(lines))

    def flows(self, upper: list[np.ndarray], lower: list[np.ndarray]) -> Flows:
        """The flows through each cell's upper and lower inner face along each axis, as the kernels take them."""
        faces = (field for pair in zip(upper, lower) for field in pair)
        return Flows(
            np.concatenate([field * is_bulk for field, is_bulk in zip(upper, self._is_bulk)]),
            np.concatenate([field[cells] for field, cells in zip(faces, self._listed)]),
        )

    def kept(self, field: np.ndarray) -> Extended:
        """A copy of a field at which a derivative is to be taken."""
        return Extended(field.copy(), self.neighbours.ghosts(field).copy())

    def carry(self, what: int, flows: Flows, x: np.ndarray, y: np.ndarray, at: Extended = _NONE) -> None:
        """Set y to the rate at which each cell gains, for an x that vanishes outside the domain."""
        with OPERATOR:
            _through_bulk(what=what, flows=flows.bulk, strides=self._strides, x=x, v=at.own, y=y, fluxes=self._piece)
            _through_rim(what=what, flows=flows.rim, rim=self._rim, x=x, ghosts=self.neighbours.ghosts(x), v=at, y=y)
            if self._mesh.masses is not None:
                y /= self._mesh.masses
        count_cells(len(x))


class _Rim(NamedTuple):
    """For each listed face: its cell, the sign of that one's gain, and the places of the four cells in line."""

    cells: Ints
    signs: Floats
    lines: Ints


@inline
def _correction(q: float, x0: float, x1: float, x2: float, x3: float) -> float:
    a, b = x1 - x0 if q > 0 else x3 - x2, x2 - x1
    product = a * b
    return abs(q) * (K / 2) * (a + b) * (product / (a * a + b * b + (2 * K - 2) * product)) if product > 0 else 0.0


@inline
def _derivative(q: float, a: float, b: float, da: float, db: float) -> float:
    product = a * b
    scale = 1 / (a * a + b * b + (2 * K - 2) * product)
    aa, ab, bb = a * a * scale, product * scale, b * b * scale
    change = bb * (bb + 2 * ab + (2 * K - 3) * aa) * da + aa * (aa + 2 * ab + (2 * K - 3) * bb) * db
    return abs(q) * (K / 2) * change if product > TINY else 0.0


@Kernel
def _through_bulk(what: int, flows: In, strides: Indices, x: In, v: In, y: Out, fluxes: Out) -> None:
    """y = the fluxes into each cell, less those out of it. The other faces have no flow, so a field is one long row."""
    size, cleared = len(x), 0
    for start in range(0, size, PIECE):
        ahead = min(start + PIECE + strides[len(strides) - 1], size)
        for i in range(unsigned(cleared), unsigned(ahead)):
            y[i] = 0.0
        cleared = ahead
        for axis in range(len(strides)):
            stride = strides[axis]
            first = max(start, stride)
            count = unsigned(max(min(start + PIECE, size - 2 * stride) - first, 0))
            face, i1, i2 = unsigned(axis * size + first), unsigned(first), unsigned(first + stride)
            i0, i3 = unsigned(first - stride), unsigned(first + 2 * stride)
            if what == UPWIND:
                for i in range(count):
                    q, x1, x2 = flows[face + i], x[i1 + i], x[i2 + i]
                    fluxes[i] = q * (x1 if q > 0 else x2)
            elif what == DERIVATIVE:
                for i in range(count):
                    q, x0, x1, x2, x3 = flows[face + i], x[i0 + i], x[i1 + i], x[i2 + i], x[i3 + i]
                    v0, v1, v2, v3 = v[i0 + i], v[i1 + i], v[i2 + i], v[i3 + i]
                    a, da = v1 - v0 if q > 0 else v3 - v2, x1 - x0 if q > 0 else x3 - x2
                    fluxes[i] = _derivative(q, a, v2 - v1, da, x2 - x1)
            else:
                filled = 0
                for i in range(count):
                    filled += (x[i1 + i] != 0) | (x[i2 + i] != 0)
                if not filled:
                    continue
                plain = 1.0 if what == LIMITED else 0.0
                for i in range(count):
                    q, x0, x1, x2, x3 = flows[face + i], x[i0 + i], x[i1 + i], x[i2 + i], x[i3 + i]
                    fluxes[i] = plain * q * (x1 if q > 0 else x2) + _correction(q, x0, x1, x2, x3)
            for i in range(count):
                y[i1 + i] -= fluxes[i]
            for i in range(count):
                y[i2 + i] += fluxes[i]


@inline
def _at(own: In, ghosts: In, place: int) -> float:
    return own[place] if place < len(own) else ghosts[place - len(own)]


@Kernel
def _through_rim(what: int, flows: In, rim: _Rim, x: In, ghosts: In, v: Extended, y: Out) -> None:
    """Add the same for the listed faces."""
    for n in range(len(flows)):
        q, far = flows[n], rim.lines[4 * n + (0 if flows[n] > 0 else 3)]
        i1, i2 = rim.lines[4 * n + 1], rim.lines[4 * n + 2]
        x0, x1, x2 = _at(x, ghosts, far), _at(x, ghosts, i1), _at(x, ghosts, i2)
        flux = q * (x1 if q > 0 else x2) if what in (UPWIND, LIMITED) else 0.0
        if what == DERIVATIVE:
            v0, v1, v2 = _at(v.own, v.ghosts, far), _at(v.own, v.ghosts, i1), _at(v.own, v.ghosts, i2)
            flux = _derivative(q, v1 - v0 if q > 0 else v0 - v2, v2 - v1, x1 - x0 if q > 0 else x0 - x2, x2 - x1)
        elif what != UPWIND:
            flux += _correction(q, x0, x1, x2, x0)
        y[rim.cells[n]] += rim.signs[n] * flux
