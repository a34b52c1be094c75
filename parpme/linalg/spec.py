"""A discrete operator before it is built: enough to choose a backend and a partition, and to tell its memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parpme.discretisation.boundaries import BOUNDARIES, Alternating
from parpme.discretisation.weights.base import Weights
from parpme.discretisation.weights.split import FarPart
from parpme.discretisation.weights.stencil import Stencil, combine, extent_in
from parpme.distributed.layout import Layout
from parpme.errors import InputError
from parpme.linalg.assembled import Assembled
from parpme.linalg.confined import Confined
from parpme.linalg.fft.convolution import Convolution
from parpme.linalg.matrix_free import MatrixFree
from parpme.linalg.operator import DiscreteOperator
from parpme.model.operators import Term
from parpme.model.region import Region

BACKENDS: dict[str, type[DiscreteOperator]] = {"aij": Assembled, "stencil": MatrixFree, "fft": Convolution}
WORTH_A_STENCIL = 130  # Weights; about here an FFT becomes the cheaper.
MOST_IN_A_STENCIL = 5000


class Summand(NamedTuple):
    """Weights with a factor, and the user's term that they came from, with its case key."""

    factor: float
    weights: Weights
    origin: Term
    key: str


@dataclass(frozen=True)
class OperatorSpec:
    """The sum of some weights on a domain, and the name of the backend that is to apply it."""

    domain: Region
    summands: tuple[Summand, ...]
    weights: Weights
    backend: str
    wish: str = "auto"

    @staticmethod
    def of(domain: Region, summands: Sequence[Summand], wish: str = "auto") -> "OperatorSpec":
        """The sum, with the backend that is wished for, or that suits it."""
        spec = OperatorSpec(domain, tuple(summands), combine([summand[:2] for summand in summands]), wish, wish)
        if not domain.is_plain:  # It goes by the name of its parts' dearest backend.
            return replace(
                spec, backend=min((part.backend for part in spec.parts), key=["fft", "aij", "stencil"].index)
            )
        if any(isinstance(summand.weights, FarPart) for summand in summands) or (
            domain.boundary.alternates and wish != "aij"
        ):
            return replace(spec, backend="fft")
        if wish == "auto":
            is_short = spec.weights.reach is not None and spec.row_length <= WORTH_A_STENCIL
            return replace(spec, backend="stencil" if is_short else "fft")
        if wish == "stencil" and spec.row_length > MOST_IN_A_STENCIL:
            raise InputError(
                f'{spec.row_length:,} weights are too many for a stencil. Use "fft" or "auto".', "solver.backend"
            )
        return spec

    @property
    def kind(self) -> type[DiscreteOperator]:
        """The backend's class."""
        return BACKENDS[self.backend] if self.domain.is_plain else Confined

    @cached_property
    def parts(self) -> "list[OperatorSpec]":
        """On the plain box, a sum for each kind of summand: local or not, and by its conductivity."""
        kinds: dict[tuple[bool, int], list[Summand]] = {}
        for summand in self.summands:
            kinds.setdefault((summand.origin.is_local, id(summand.origin.medium)), []).append(summand)
        mirror = Alternating() if self.domain.definition == "spectral" else None
        return [
            OperatorSpec.of(self.domain.box(None if is_local else mirror), summands, self.wish)
            for (is_local, _), summands in kinds.items()
        ]

    @property
    def fuses(self) -> bool:
        """Whether the operator can take an explicit step in one pass."""
        return BACKENDS[self.backend].fuses and (self.domain.is_plain or self.is_one_stencil)

    @property
    def is_one_stencil(self) -> bool:
        """Whether it is a differential operator that is the same everywhere."""
        return all(s.origin.is_local and s.origin.medium is None for s in self.summands)

    @property
    def uses_pencils(self) -> bool:
        """Whether it wants blocks that hold whole rows."""
        return BACKENDS[self.backend].uses_pencils

    @property
    def row_length(self) -> int:
        """About how many weights act in the box."""
        if isinstance(self.weights, Stencil):
            return len(self.weights.values)
        return math.prod(2 * e + 1 for e in extent_in(self.weights, self.domain.grid.cells))

    def build(self, layout: Layout) -> DiscreteOperator:
        """The operator. The caller destroys it."""
        return self.kind(self, layout)

    def cropped(self, cells: Sequence[int], value: float) -> "OperatorSpec":
        """The same stencil on a box of that many cells, with a value all round it."""
        return OperatorSpec.of(self.domain.box(BOUNDARIES["exterior"], cells, value), self.summands, self.wish)

    def coarsened(self, cells: Sequence[int]) -> "OperatorSpec":
        """The same on fewer cells. Stencils are carried over; other weights are worked out anew, at twice the h."""
        domain, ratios = self.domain.coarsened(cells), np.divide(cells, self.domain.grid.cells)

        def carried(weights: Weights, origin: Term) -> Weights:
            return weights.coarsened(ratios) if isinstance(weights, Stencil) else origin.discretise(domain.grid)

        return OperatorSpec.of(domain, [s._replace(weights=carried(s.weights, s.origin)) for s in self.summands])
