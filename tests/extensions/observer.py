"""An observer: the integral of u's L1 norm over time, by the rectangle rule."""

from typing import NamedTuple

from parpme.stepping.observer import Observer


class Exposure(NamedTuple):
    dose: float = 0.0


class Dosimeter(Observer):
    reports = Exposure

    def observe(self, view):
        return Exposure(view.state.recall(Exposure).dose + view.step.dt * view.system.mesh.norm(view.u))
