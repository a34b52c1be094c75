"""What the integrators of second order share: their estimate of a step's error.

They keep the mass balance, the sign and the bounds, but not the order of two solutions or L1 contraction.
"""

import numpy as np

from parpme.distributed.jit import In, Kernel, load, unsigned
from parpme.semidiscrete.system import SemiDiscrete
from parpme.timestepping.history import History
from parpme.timestepping.integrator import Estimate, Integrator, Step, Trial, first_order_estimate


class SecondOrder(Integrator):
    """An integrator whose error in a step is a multiple of its distance from the quadratic extrapolation."""

    order, depth = 2, 2

    def __init__(self, system: SemiDiscrete) -> None:
        super().__init__(system)
        load(system.comm, _distances)

    def estimate(self, history: History, step: Step, trial: Trial, centre: float) -> Estimate:
        if len(history.gaps) < 2 or trial.method == "theta":
            return first_order_estimate(self._system.layout, history, step, trial, centre)
        layout, forcing, (_, (a, previous), (b, older)) = (
            self._system.layout,
            step.forcing,
            history.lagrange(step.dt, 3),
        )
        own = _distances(
            new=trial.u, now=history.now, a=float(a), previous=previous, b=float(b), older=older,
            factor=forcing.factor, added=forcing.values, centre=centre,
        )  # fmt: skip
        surprise, norm, moved, diffused = layout.comm.sum(*own)
        # The extrapolation's own error grows with the length of the steps before.
        spans = np.cumsum([step.dt, *history.gaps[:2]])
        return Estimate(min(diffused, CONSTANTS[trial.method] * surprise * 6 * step.dt**3 / spans.prod()), norm, moved)


CONSTANTS = {"bdf2": 0.25, "rkl2": 0.1}
"""A step's error over its distance from the quadratic extrapolation, for equal steps."""


@Kernel
def _distances(
    new: In, now: In, a: float, previous: In, b: float, older: In, factor: float, added: In, centre: float
) -> tuple[float, float, float, float]:
    """The L1 distances of `new` from the extrapolation, the centre, `now`, and now + factor added.

    The extrapolation is now + a (previous - now) + b (older - now).
    Cells outside the domain, which hold NaN, are left out.
    """
    surprise = norm = moved = diffused = 0.0
    for i in range(unsigned(len(new))):
        change, counts = new[i] - now[i], now[i] == now[i]
        surprise += abs(change - a * (previous[i] - now[i]) - b * (older[i] - now[i])) if counts else 0.0
        norm += abs(new[i] - centre) if counts else 0.0
        moved += abs(change) if counts else 0.0
        diffused += abs(change - factor * added[i]) if counts and len(added) else 0.0
    return surprise, norm, moved, diffused if len(added) else moved
