"""An operator's PETSc matrix, for use outside a run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from parpme.distributed.communicator import Communicator
from parpme.errors import InputError
from parpme.io.fields import with_files
from parpme.mesh.mesh import Mesh
from parpme.model.all_space import needs_margins
from parpme.model.domain import Domain
from parpme.model.grid import Grid
from parpme.model.operators import LevyOperator
from parpme.model.problem import Problem
from parpme.model.settings import Solver, Time
from parpme.run.options import problem_wording
from parpme.run.warning_log import WarningLog
from parpme.stepping.planning import check_fit, plan_for


@contextmanager
def matrix(
    operator: LevyOperator, grid: Grid, *, domain: Domain | None = None, backend: str = "auto", comm: Any = None
) -> Iterator[Any]:
    """L as a PETSc Mat, for fields that vanish outside the box. Use it in a `with` statement, which destroys it.

    Parameters
    ----------
    operator
        L, or a sum of operators.
    grid
        The box. `mat.getDM()` is the DMDA that lays out its vectors, with x running fastest.
    domain
        Walls and a shape. Their values and fluxes count as 0, a transfer is that at t = 0, and the rows and columns
        of cells outside are 0.
    backend
        By default the Mat only multiplies. "aij" assembles it; "stencil", "multilevel" and "fft" choose how it
        multiplies, and "multilevel-aij" assembles its levels.
    comm
        An mpi4py or PETSc communicator, by default the world.

    Examples
    --------
    >>> with pm.matrix(pm.Laplacian(), pm.Grid(0, 4, 4)) as mat:
    ...     ones, image = mat.createVecs()
    ...     ones.set(1.0)
    ...     mat.mult(ones, image)
    ...     print(image.sum())
    -2.0
    """
    if any(term.phi or term.split or term.theta is not None for term in operator.terms):
        raise InputError("a matrix has no theta, phi or split. Leave them out.", "operator")
    comm = Communicator.of(comm)
    warning_log = WarningLog(comm, problem_wording())
    with ExitStack() as stack:
        with warning_log.wording.errors(), warning_log.collecting():
            problem = with_files(Problem(grid=grid, operator=operator, domain=domain, initial=0.0))
            if needs_margins(problem) and grid.reach is None:
                raise InputError("a matrix has no run to choose it from. Give one, or a solution's grid.", "grid.reach")
            if any(callable(term.coefficient) for term in problem.operator.terms):
                raise InputError("a matrix does not vary in time. Give a number.", "coefficient")
            plan = plan_for(problem, Time(end=1.0, step=1.0, theta=0.0), Solver(backend=backend), comm.size)
            if not plan.equation.terms:
                raise InputError("all coefficients are 0. Give a positive one.", "operator")
            check_fit(plan, comm)
            mesh = Mesh(comm, plan.equation.partition, plan.equation.region)
            built = plan.equation.terms[0].spec.build(mesh)
            stack.callback(built.destroy)
        warning_log.tell(warning_log.gather())
        dmda = mesh.dmda()
        stack.callback(dmda.destroy)
        built.mat.setDM(dmda)
        yield built.mat
