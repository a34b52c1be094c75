"""A Lévy operator on a plain box: its weights, and what a backend that applies them must tell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from parpme.discretisation.weights.base import Weights
from parpme.discretisation.weights.split import FarPart
from parpme.discretisation.weights.stencil import Stencil, combine, extent_in, stencil_on_box
from parpme.distributed.partition import Partition
from parpme.mesh.mesh import Mesh
from parpme.model.operators import Term
from parpme.model.region import Region
from parpme.terms.operators.operator import Memory, Operator

T = TypeVar("T")
WORTH_A_STENCIL = 130
"""With about this many weights an FFT becomes the cheaper."""


class Summand(NamedTuple):
    """Weights with a factor, and the user's term that they came from, with its case key."""

    factor: float
    weights: Weights
    origin: Term
    key: str


@dataclass(frozen=True)
class LevySum:
    """The sum of some Lévy operators' weights, on a region.

    It `seeds` if a local term may amplify what it brings to empty cells, however little that is.
    """

    region: Region
    summands: tuple[Summand, ...]
    seeds: bool = False
    _derived: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def weights(self) -> Weights:
        """The weights of its summands together."""
        return combine([summand[:2] for summand in self.summands])

    def derived(self, function: Callable[[Weights], T]) -> T:
        """A dear function of the weights alone. It is worked out once, also for copies on other regions."""
        key = function, tuple(summand[:2] for summand in self.summands)
        if key not in self._derived:
            self._derived[key] = function(self.weights)
        return self._derived[key]

    def stencil(self) -> Stencil:
        """The weights that act in the box, as a list. Those that always leave it are its `killing`."""
        return stencil_on_box(self.weights, self.region.grid.cells, self.region.boundary)

    @property
    def row_length(self) -> int:
        """About how long that list is."""
        if isinstance(self.weights, Stencil):
            return len(self.weights.values)
        return math.prod(2 * e + 1 for e in extent_in(self.weights, self.region.grid.cells))

    @property
    def is_listable(self) -> bool:
        """Whether there can be such a list. The far part of a split operator has none."""
        return not any(isinstance(summand.weights, FarPart) for summand in self.summands)

    @property
    def is_local(self) -> bool:
        """Whether it is a differential operator."""
        return all(summand.origin.is_local for summand in self.summands)

    @property
    def is_one_stencil(self) -> bool:
        """Whether it is a differential operator that is the same everywhere."""
        return all(s.origin.is_local and s.origin.medium is None for s in self.summands)

    def coarsened(self, cells: Sequence[int]) -> "LevySum":
        """The same on fewer cells. Stencils are carried over; other weights are worked out anew, at twice the h."""
        region, ratios = self.region.coarsened(cells), np.divide(cells, self.region.grid.cells)

        def carried(weights: Weights, origin: Term) -> Weights:
            return weights.coarsened(ratios) if isinstance(weights, Stencil) else origin.weights_on(region.grid)

        summands = tuple(s._replace(weights=carried(s.weights, s.origin)) for s in self.summands)
        return LevySum(region, summands, self.seeds)


class Backend(Operator):
    """One way of applying a sum of weights on a plain box. Operators on domains are put together from such.

    A subclass sets `mat` and `diagonal`, and tells its `memory`.
    """

    has_sweep = False
    """Whether it is the operator of a `Lattice`, which can take an explicit step in one pass."""
    uses_pencils = False
    """Whether it wants blocks that hold whole rows."""
    is_assembled = False
    """Whether `mat` has entries. That of a domain then has them too."""
    is_exact = True
    """Whether it applies the weights themselves. If not, it applies others that are fitted to them."""
    repeats_after, overreach = 1, 0
    """After how many cells the weights that it applies repeat along an axis, and how much further they may reach."""

    def __init__(self, levy: LevySum, mesh: Mesh) -> None:
        super().__init__(mesh, levy.region.boundary)
        self.levy = levy

    @staticmethod
    def can_apply(levy: LevySum) -> bool:
        """Whether it can. If not, another is taken even where it is asked for. It may raise to refuse instead."""
        return levy.is_listable and not levy.region.boundary.alternates

    @staticmethod
    def suits(levy: LevySum) -> bool:
        """Whether "auto" is to take it."""
        return False

    @staticmethod
    def cost(levy: LevySum) -> float:
        """The cost of a product, over that of a fused step with the Laplacian. Eight weights cost about as much."""
        return 1 + levy.row_length / 8

    @staticmethod
    def memory(levy: LevySum, partition: Partition) -> Memory:
        """What it would take."""
        raise NotImplementedError

    @staticmethod
    def check_fit(levy: LevySum, partition: Partition, ranks_on_node: int, available: float) -> None:
        """Refuse, with a remedy of its own, what it cannot hold in a node's `available` bytes."""

    def apply_weights(self, x: np.ndarray, y: np.ndarray, mask: np.ndarray | None) -> bool:
        """y = mask W x, if it can do that in one pass. Returns whether it has."""
        return False
