"""Implicit stages without any implicit operator."""

import math

import numpy as np

from parpme.distributed.jit import load
from parpme.model.phi.inverse import invert
from parpme.solvers.local import KERNELS, LocalIncrement, knots_between
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, StageSolver, Work
from parpme.terms.bounds import Bounds
from parpme.terms.local.total import LocalTerms


class PointwiseSolver(StageSolver):
    """Solves u - γ f(u) = ρ cell by cell. `u` may be ρ."""

    def __init__(self, local: LocalTerms) -> None:
        self._local, self._mesh = local, local.mesh
        load(local.mesh.comm, *KERNELS if local else ())

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        local, mesh, duration = self._local, self._mesh, stage.local_time
        least, most, before = mesh.extremes(stage.rho)
        if not (local and duration):
            u[:] = stage.rho
            return StageResult(Outcome(least, most, before), Work())
        low, high = Bounds([], local).implicit_stage((least, most), stage.seen, stage.time, duration)
        if not math.isfinite(high - low):
            return StageResult(None, Work())
        local.check_reach((low, high), (least, most), duration, stage.time)
        increment, knots = LocalIncrement(local, duration, stage.time, 0.0, low, high), knots_between(low, high)
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                u[cells] = _solved(increment, knots, mesh.outside_as(low, stage.rho[cells], cells), cells)
        mesh.blank(u)
        least, most, total = mesh.extremes(u)
        gains = local.share_out(total - before, u, stage.time, duration, None)
        return StageResult(Outcome(least, most, total, gains), Work())


def _solved(increment: LocalIncrement, knots: np.ndarray, rho: np.ndarray, cells: slice) -> np.ndarray:
    places = increment.terms.places(cells)
    ends = [end - increment(np.full(len(places), end), cells) for end in (increment.low, increment.high)]
    return invert(lambda u, some: u - increment(u, places[some]), knots, rho, ends)
