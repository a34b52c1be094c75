"""A kind of wall with keys of its own: one that radiates to surroundings at some value."""

from dataclasses import dataclass

from parpme.model.signal import SignalOfU
from parpme.model.walls import Wall
from parpme.terms.local.law import LawOnWall


@dataclass(frozen=True)
class Radiating(Wall):
    emission: float
    surroundings: float

    def discretise(self, place):
        law = SignalOfU.of(
            place.key, lambda u: self.emission * (self.surroundings**4 - u**4), place.region.grid.dimension
        )
        return [LawOnWall(law, place)]
