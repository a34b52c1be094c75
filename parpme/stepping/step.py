"""A step that the controller has chosen, and that a method may try."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from parpme.stepping.imex import ImexSplit
from parpme.system.system import Cfl
from parpme.terms.bounds import Span
from parpme.terms.sources.forcing import Forcing


class Cause(StrEnum):
    """What may keep a step short."""

    CFL = "cfl"
    CHORD = "chord"
    """The CFL limit of a φ^h that stands in for a steeper φ."""
    SOURCE = "source"
    DATA = "data"
    """The other terms' data, which change in time."""
    LOCAL_TERMS = "reaction"
    ERROR = "error"
    SOLVER = "solver"


@dataclass(frozen=True)
class Step:
    """The step of length `dt` from `start` to `end`.

    Attributes
    ----------
    forcing
        What the sources add in it.
    cfl, courant
        The condition for its explicit terms, and its length over that limit.
    cause
        What has cut it short, if anything.
    imex
        How it is to treat the local terms.
    moving
        If only some connected parts take it, flags on their cells. The others rest.
    """

    start: float
    end: float
    dt: float
    forcing: Forcing
    cfl: Cfl
    courant: float
    cause: Cause | None
    imex: ImexSplit = ImexSplit()
    moving: np.ndarray | None = None

    @property
    def span(self) -> Span:
        """What bounds need to know of it."""
        return Span(self.start, self.end, self.dt, self.forcing)

    @property
    def may_grow(self) -> bool:
        """Whether the local terms rise with u somewhere within its reach."""
        return bool(self.imex.slopes.steepest_growth)
