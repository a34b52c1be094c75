"""What a term s(x, t), which does not depend on u, must tell."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parpme.data.probes import Use
from parpme.data.survey import Survey
from parpme.data.timeline import Timeline
from parpme.mesh.mesh import Mesh
from parpme.model.extension import ExtraTerm
from parpme.model.region import Region
from parpme.model.signal import Signal
from parpme.terms.accounts import SOURCE


class Deposit(NamedTuple):
    """What one source adds to u on a rank's block: `factor * values`. Its arrays are never changed afterwards.

    Attributes
    ----------
    cells
        The place in a field of each of the values, which may repeat. With None, the values are a field.
    hidden
        As for a `Forcing`. All ranks have the same.
    extremes
        Those of the values, as `Mesh.extremes` gives them, if they are a field and are known already.
    """

    values: np.ndarray
    cells: np.ndarray | None = None
    factor: float = 1.0
    hidden: float = 0.0
    extremes: tuple[float, float, float] | None = None

    def times(self, factor: float) -> "Deposit":
        """A multiple of it."""
        return self._replace(factor=factor * self.factor)

    def own_total(self, mesh: Mesh) -> float:
        """Its total on this rank."""
        return self.factor * mesh.own_total(self.values, slice(None) if self.cells is None else self.cells)


class Supply:
    """A source on a rank's block. Its methods are collective, and may postpone an error.

    Attributes
    ----------
    survey
        If it has one, automatic steps follow it by that and by what they would hide, and not by the timeline.
    profile
        The field that its deposits are multiples of, if there is one.
    """

    survey: Survey | None = None
    profile: np.ndarray | None = None

    def at(self, t: float) -> Deposit:
        """What it adds in a unit of time. Returning the same object as before saves adding it up again."""
        raise NotImplementedError

    def over(self, start: float, end: float, most_hidden: float = math.inf, accuracy: float = 0.0) -> Deposit:
        """What it adds between two times. This is asked only if its source varies.

        If more than `most_hidden` is hidden, only that figure is valid. A relative `accuracy` is enough.
        """
        raise NotImplementedError

    def spill(self, t: float) -> np.ndarray | float:
        """The part of what it adds in a unit of time that averaging has left in cells where it does not act."""
        return 0.0


class Source(ExtraTerm):
    """A term that does not depend on u, before the grid is allocated.

    Attributes
    ----------
    account
        The name under which the mass that it adds is reported. It may be that of a wall.
    key
        Its case key, for messages.
    signals
        The given functions through which it depends on t. Automatic steps follow them.
    is_concentrated
        Whether it acts on a wall or at points, where what it adds to a cell grows as the grid is refined.
    fields
        How many fields it takes.
    """

    account, key = SOURCE, "terms"
    signals: Sequence[Signal] = ()
    is_concentrated = False
    fields = 0

    @cached_property
    def varies(self) -> bool:
        """Whether it may depend on t."""
        return any(signal.varies for signal in self.signals)

    def discretise(self, region: Region) -> Iterable["Source"]:
        return [self]

    def uses(self) -> list[Use]:
        """What the timeline is to watch for it."""
        return [Use(signal, is_integrated=True) for signal in self.signals]

    def supply(self, mesh: Mesh, timeline: Timeline) -> Supply:
        """It on a mesh, for the run of a timeline. Collective."""
        raise NotImplementedError
