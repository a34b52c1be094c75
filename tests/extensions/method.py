"""A time integrator: backward Euler twice in each step."""

from dataclasses import replace
from typing import NamedTuple

from parpme.solvers.stage import Work
from parpme.stepping.method import Method, Trial


class Halves(NamedTuple):
    taken: int = 0


class TwoHalves(Method):
    is_monotone = True

    def advance(self, history, state, step):
        u, outcomes, work = history.now, [], Work()
        for time in (step.start + step.dt / 2, step.end):
            rho, u = u.copy(), history.release_spare()
            step.forcing.add_to(rho, 1 / 2)
            result = self.solver.solve(replace(self.stage(rho, step.dt / 2, history, state, step), time=time), [], u)
            outcomes, work = [*outcomes, result.outcome], work + result.work
            if result.outcome is None:
                return Trial(u, [], work, self)
        return Trial(u, outcomes, work, self, memos=(Halves(state.recall(Halves).taken + 2),))
