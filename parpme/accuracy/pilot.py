"""Find the tolerance for each step that leaves a given error at the end, by pilot runs on a coarse copy."""

from collections.abc import Sequence
from contextlib import ExitStack

from parpme import notices
from parpme.accuracy.copy import Copy, coarse_problem, halved, order_of, size_of
from parpme.accuracy.digest import Digest
from parpme.model.problem import Problem
from parpme.semidiscrete.plan import Plan

AIM = 0.85
"""The share of the accuracy that is aimed at."""
MOST_STEPS = 300


def calibrate(plan: Plan, digest: Digest, stops: Sequence[float]) -> float:
    """The tolerance for a plan that has an accuracy. Where the pilot fails, it is the plan's own guess. Collective."""
    problem = coarse_problem(plan, digest, next(iter(digest.means)))
    try:
        with notices.collecting([]):
            tolerance = _by_pilot(plan, problem, stops)
    except Exception:  # If the run has the same fault, it will say so.
        tolerance = plan.tolerance
    return digest.layout.comm.mpi.bcast(tolerance)


def _by_pilot(plan: Plan, problem: Problem, stops: Sequence[float]) -> float:
    assert plan.time.accuracy is not None
    goal, order = AIM * plan.time.accuracy, order_of(plan)
    # The error at the end goes like Δt^order, and a step's estimate like Δt² or Δt³.
    power = (2 if plan.method == "theta" else 3) / order
    # A first order pilot with the true tolerance would take thousands of steps, and a looser one tells as much.
    loosest = 5e-4 if plan.method == "theta" else 2e-5
    with ExitStack() as stack:
        copy = Copy(plan, problem, stops, free=True)
        stack.callback(copy.destroy)
        tried, tolerance = max(plan.tolerance, loosest), plan.tolerance
        for _ in range(4):
            if (found := copy.adapt(tried, MOST_STEPS)) is None:
                if tolerance != plan.tolerance or tried > 3e-3:
                    break
                tried *= 30
                continue
            finer = copy.follow(halved(found[1]))
            error = copy.distance(found[0].u, finer.u) / (1 - 2.0**-order) / size_of(finer)
            wanted = min(tried * (goal / max(error, 1e-30)) ** power, 8 * tried, 30 * goal)
            tolerance = min(wanted, 2 * tried)  # A looser one is not trusted until it has been tried.
            # It is tried again if the extrapolation is far, and either doubtful or cheap to check.
            is_cheap = len(found[1]) < 60 and order > 1
            if tried / 6 < wanted < 2 * tried or not (
                is_cheap or wanted > tried or error > 0.05 and len(found[1]) < 150
            ):
                break
            tried = max(wanted, tried / 30)
    return max(tolerance, 1e-13)
