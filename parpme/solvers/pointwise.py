"""Implicit stages without any implicit operator."""

import math

import numpy as np

from parpme.solvers.reacting import LocalIncrement, invert, knots_between
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, StageSolver, Work
from parpme.terms.bounds import Bounds
from parpme.terms.local.extremes import LocalTerms


class PointwiseSolver(StageSolver):
    """Solves u - γ f(u) = ρ cell by cell. `u` may be ρ."""

    def __init__(self, local: LocalTerms) -> None:
        self._local, self._mesh = local, local.mesh

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        local, mesh, duration = self._local, self._mesh, stage.local_time
        *rho, before = mesh.extremes(stage.rho)
        if not (local and duration):
            u[:] = stage.rho
            return StageResult(Outcome(rho[0], rho[1], before), Work())
        low, high = Bounds([], local).implicit_stage((rho[0], rho[1]), stage.seen, stage.time, duration)
        if not math.isfinite(high - low):
            return StageResult(None, Work())
        local.check_reach((low, high), (rho[0], rho[1]), duration, stage.time)
        gain, knots = LocalIncrement(local, duration, stage.time, 0.0, low, high), knots_between(low, high, 0.0)
        with mesh.comm.sharing_errors():
            for cells in mesh.chunks():
                places = local.places(cells)
                ends = [end - gain(np.full(len(places), end), cells) for end in (low, high)]
                given = mesh.outside_as(low, stage.rho[cells], cells)
                u[cells] = invert(lambda v, at, n=places: v - gain(v, n[at]), knots, given, (ends[0], ends[1]))  # type: ignore[misc]
        mesh.blank(u)
        least, most, total = mesh.extremes(u)
        gains = local.share_out(total - before, u, stage.time, duration, None)
        return StageResult(Outcome(least, most, total, gains), Work())
