"""An operator's PETSc matrix, for use outside a run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from parpme.distributed.communicator import Communicator
from parpme.distributed.layout import Layout
from parpme.errors import InputError
from parpme.model.grid import Grid
from parpme.model.operators import Operator
from parpme.model.problem import Problem
from parpme.model.settings import Solver, Time
from parpme.run.options import problem_wording
from parpme.run.warning_log import WarningLog
from parpme.semidiscrete.plan import Plan
from parpme.timestepping.scheme import check_fit


@contextmanager
def matrix(operator: Operator, grid: Grid, *, backend: str = "auto", comm: Any = None) -> Iterator[Any]:
    """L on the box as a PETSc Mat, for fields that vanish outside it; use it in a `with` statement.

    `mat.getDM()` is the DMDA whose global vectors it acts on.
    """
    if any(term.phi or term.split or term.theta is not None for term in operator.terms):
        raise InputError("a matrix has no theta, phi or split. Leave them out.", "operator")
    comm = Communicator.of(comm)
    warning_log = WarningLog(comm, problem_wording())
    with ExitStack() as stack:
        with warning_log.wording.errors(), warning_log.collecting():
            problem = Problem(grid=grid, operator=operator, initial=0.0)
            plan = Plan(problem, Time(end=1.0, step=1.0, theta=0.0), Solver(backend=backend), comm.size)
            if not plan.terms:
                raise InputError("all coefficients are 0. Give a positive one.", "operator")
            check_fit(plan, comm)
            layout = Layout(comm, plan.partition, grid.dimension)
            built = plan.terms[0].operator.build(layout)
            stack.callback(built.destroy)
        warning_log.tell(warning_log.gather())
        dmda = layout.dmda()
        stack.callback(dmda.destroy)
        built.mat.setDM(dmda)
        yield built.mat
