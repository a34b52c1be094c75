"""An operator's PETSc matrix, for use outside a run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from parpme.errors import InputError
from parpme.maths.grid import Grid
from parpme.maths.operators import Operator
from parpme.maths.problem import Problem
from parpme.parallel.backends import BACKENDS
from parpme.parallel.layout import Layout
from parpme.parallel.team import Team
from parpme.run.doubts import Doubts
from parpme.run.options import problem_wording
from parpme.scheme import memory
from parpme.scheme.plan import Plan
from parpme.scheme.settings import Solver, Time


@contextmanager
def matrix(operator: Operator, grid: Grid, *, backend: str = "auto", comm: Any = None) -> Iterator[Any]:
    """L on the box as a PETSc Mat, for fields that vanish outside it; use it in a `with` statement.

    `mat.getDM()` is the DMDA whose global vectors it acts on.
    """
    if any(term.phi or term.split or term.theta is not None for term in operator.terms):
        raise InputError("a matrix has no theta, phi or split. Leave them out.", "operator")
    team = Team.of(comm)
    doubts = Doubts(team, problem_wording())
    with ExitStack() as stack:
        with doubts.wording.errors(), doubts.collecting():
            problem = Problem(grid=grid, operator=operator, initial=0.0)
            plan = Plan(problem, Time(end=1.0, step=1.0, theta=0.0), Solver(backend=backend), team.size)
            if not plan.groups:
                raise InputError("all coefficients are 0. Give a positive one.", "operator")
            memory.check_fit(plan, team)
            layout = Layout(team, plan.partition, grid.dimension, grid.boundary)
            built = BACKENDS[plan.groups[0].backend](layout, plan.groups[0].weights)
            stack.callback(built.destroy)
        doubts.tell(doubts.gather())
        dmda = layout.dmda()
        stack.callback(dmda.destroy)
        built.mat.setDM(dmda)
        yield built.mat
