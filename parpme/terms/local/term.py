"""What a term r(u, x, t) must tell. Importing this does not start MPI."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parpme.model.extension import ExtraTerm
from parpme.model.formula import limits_of_series
from parpme.model.region import Region
from parpme.model.signal import Signal

if TYPE_CHECKING:
    from parpme.mesh.mesh import Mesh


class Support(NamedTuple):
    """Where a term acts in a rank's block: in some `cells`, as distinct places in a field, or with None in all.

    Each of the `coefficients` has a value for each of those cells. They are all that sets one cell apart from another.
    """

    cells: np.ndarray | None = None
    coefficients: Sequence[np.ndarray] = ()


class LocalTerm(ExtraTerm):
    """A term that depends on u only in the cell where it acts, such as a reaction or a law on a wall.

    Only its values are asked for, at or near those that u takes. Its slopes, the bounds that it leaves and its place
    in Newton's method all follow from them.

    Attributes
    ----------
    account
        The name under which the mass that it adds is reported. It may be that of a wall.
    key
        Its case key, for messages.
    signals
        The given functions through which it depends on x and t. Automatic steps follow them, and land on their jumps.
    walls
        The numbers of the walls on which those act, if any. It must then take their means if t is a `StepEnd`.
    """

    account: str
    key = "terms"
    signals: Sequence[Signal] = ()
    walls: Sequence[int] = ()

    is_elementwise = False
    """Whether `rate` is known to treat each value by itself. If not, runs check that."""

    may_be_stiff = True
    """Whether it may be so much steeper than the operators that Newton's method has to solve for it cell by cell."""

    @cached_property
    def varies(self) -> bool:
        """Whether it may depend on t. If it does so other than through its signals, steps cannot foresee how."""
        return any(signal.varies for signal in self.signals)

    def discretise(self, region: Region) -> Iterable["LocalTerm"]:
        return [self]

    def by_account(self) -> Sequence["LocalTerm"]:
        """Terms whose sum it is, each with one account."""
        return [self]

    def support(self, mesh: "Mesh") -> Support:
        """Where it acts on a mesh, which may also be a coarser one. By default it is the same in all cells."""
        return Support()

    def rate(self, u: np.ndarray, coefficients: Sequence[np.ndarray], t: float) -> np.ndarray:
        """What it adds to u in a unit of time. The arrays broadcast, may be any rank's, and are not to be changed."""
        raise NotImplementedError

    def undefined(self, u: float, value: float) -> str:
        """The cause and the remedy, if its rate at a u that is needed is a value that is not finite."""
        limits = "".join(limits_of_series(signal.given) for signal in self.signals)
        example = f".{limits} To keep a last value, give it an argument such as min(u, 400)." if limits else ""
        return f"f({u:g}) is {value}, and u can take that value. Define f there" + (
            example or "; for negative u, write for example max(u, 0)^p."
        )

    def fields(self, dimension: int) -> float:
        """How many fields its coefficients take. By default as many as the coordinates."""
        return dimension
