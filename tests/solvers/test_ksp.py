"""What a program does to `Simulation.ksp` takes effect, and reading it does nothing."""

import numpy as np
import pytest

import parpme as pm
from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import PETSc, default_options
from tests.launch import on_ranks
from tests.tools import box, noise

GRID = box((24, 20))
PROBLEM = pm.Problem(grid=GRID, operator=pm.Laplacian(), phi=pm.Power(2), initial=noise(GRID))
OPTIONS = {"end": 3.0, "step": 1.0, "tolerance": 1e-10}
Norm, Reason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason


def run(change=lambda ksp: None, look=lambda ksp: None):
    """The solution if the KSP is changed after the first step, and what a look at it finds in the end."""
    with pm.Simulation(PROBLEM, **OPTIONS) as simulation:
        simulation.step()
        change(simulation.ksp)
        while not simulation.finished:
            simulation.step()
        found = look(simulation.ksp)
    return simulation.solution, found


def iterations(solution):
    return solution.summary["krylov_iterations"]


def read_all(ksp):
    pc = ksp.getPC()
    found = ksp.getType(), pc.getType(), ksp.getNormType(), ksp.getPCSide(), ksp.getTolerances(), ksp.getMonitor()
    pc.destroy()
    ksp.setFromOptions()  # There are none.
    return found


def has_solved(ksp):
    return bool(ksp.getRhs())


def last_solve(ksp):
    return ksp.getIterationNumber(), ksp.getConvergedReason(), ksp.getResidualNorm()


def test_reading_changes_no_bit():
    solution, was_petsc = run(read_all, has_solved)
    assert not was_petsc and np.array_equal(solution.gather(), pm.solve(PROBLEM, **OPTIONS).gather())


def test_our_cg_tells_what_petscs_would():
    _, ours = run(look=last_solve)
    _, theirs = run(lambda ksp: ksp.setMonitor(lambda *_: None), last_solve)
    assert ours[:2] == theirs[:2] and ours[1] == Reason.CONVERGED_RTOL
    assert ours[2] == pytest.approx(theirs[2], rel=1e-2, abs=0)


def test_it_keeps_to_max_it():
    found = set()
    with pm.Simulation(PROBLEM, **OPTIONS) as simulation:
        simulation.ksp.setTolerances(max_it=1)
        simulation.snes.setMonitor(lambda snes, count, norm: count and found.add(last_solve(simulation.ksp)[:2]))
        simulation.step()
    assert {count for count, _ in found} == {1} and (1, Reason.DIVERGED_MAX_IT) in found


def from_options(**options):
    def change(ksp):
        with default_options(None, options):
            ksp.setFromOptions()

    return change


def set_pc(kind, context=None):
    def change(ksp):
        pc = ksp.getPC()
        pc.setType(kind)
        if context:
            pc.setPythonContext(context)
        pc.destroy()

    return change


class Identity:
    def apply(self, pc, x, y):
        x.copy(y)


SLOWER = {
    "no PC": set_pc("none"),
    "a PC that needs entries": set_pc("jacobi"),
    "a PC in Python": set_pc("python", Identity()),
    "a PC from options": from_options(pc_type="jacobi"),
    "rtol": lambda ksp: ksp.setTolerances(rtol=1e-12),
    "rtol from options": from_options(ksp_rtol="1e-12"),
    "a test": lambda ksp: ksp.setConvergenceTest(lambda ksp, count, norm: Reason.CONVERGED_ITS * (count >= 15)),
}
OTHERS = {
    "type": lambda ksp: ksp.setType("gmres"),
    "side": lambda ksp: (ksp.setType("gmres"), ksp.setPCSide(PETSc.PC.Side.RIGHT)),
    "norm": lambda ksp: ksp.setNormType(Norm.NATURAL),
    "atol": lambda ksp: ksp.setTolerances(atol=1e-30),
    "divtol": lambda ksp: ksp.setTolerances(divtol=1e9),
    "eigenvalues": lambda ksp: ksp.setComputeEigenvalues(True),
}


@pytest.mark.parametrize("name", [*SLOWER, *OTHERS])
def test_a_change_hands_the_solves_to_petsc(name):
    (solution, was_petsc), plain = run((SLOWER | OTHERS)[name], has_solved), pm.solve(PROBLEM, **OPTIONS)
    np.testing.assert_allclose(solution.gather(), plain.gather(), rtol=0, atol=1e-8)
    assert was_petsc and (name in OTHERS or iterations(solution) > 1.5 * iterations(plain))


@pytest.mark.without_estimate
def test_a_history_and_a_monitor_see_the_same_norms():
    norms = []
    run(lambda ksp: ksp.setMonitor(lambda ksp, count, norm: norms.append(norm)))
    _, history = run(lambda ksp: ksp.setConvergenceHistory(), lambda ksp: ksp.getConvergenceHistory().tolist())
    assert history == norms and len(norms) > 10


def test_a_monitor_from_options_that_are_gone_again(tmp_path):
    run(from_options(ksp_monitor=f"ascii:{tmp_path}/norms"))
    assert "KSP Residual norm" in (tmp_path / "norms").read_text()


def one_rank_alone():
    rank, counts, plain = Communicator.of().rank, [], pm.solve(PROBLEM, **OPTIONS)
    solution, was_petsc = run(lambda ksp: rank == 1 and read_all(ksp), has_solved)
    assert not was_petsc and np.array_equal(solution.gather(), plain.gather())
    _, was_petsc = run(lambda ksp: rank == 1 and ksp.setMonitor(lambda *_: counts.append(1)), has_solved)
    assert was_petsc and bool(counts) == (rank == 1)
    _, history = run(
        lambda ksp: rank == 1 and ksp.setConvergenceHistory(), lambda ksp: len(ksp.getConvergenceHistory())
    )
    assert history == len(counts)
    alone, everywhere = run(lambda ksp: rank == 1 and SLOWER["rtol"](ksp))[0], run(SLOWER["rtol"])[0]
    assert iterations(alone) == iterations(everywhere) > iterations(plain)


@pytest.mark.without_estimate
def test_on_one_rank_alone():
    on_ranks(3, one_rank_alone)
