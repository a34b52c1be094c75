"""PETSc's options and objects."""

import re

import numpy as np
import pytest

import parpme as pm
from parpme.distributed.runtime import PETSc
from parpme.solvers.conjugate import Convergence
from parpme.solvers.krylov import Krylov
from tests import launch
from tests.launch import parpme

LOCAL = ["--set", "operator={kind='laplacian'}", "--set", "grid.cells=[48,32]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "evidence"),
    [
        ("-snes_monitor", "SNES Function norm"),
        ("-pc_type gamg -ksp_view", "type: gamg"),
        ("-pc_type mg -pc_mg_levels 3 -ksp_view", "levels=3"),
        ("-pc_type none -ksp_type gmres -ksp_view", "type: gmres"),
        ("-snes_linesearch_type bt -snes_view", "type: bt"),
        ("-snes_monitro", "-snes_monitro"),
    ],
)
def test_options_reach_the_solvers(case, tmp_path, options, evidence):
    from parpme.case.reader import read_case

    assert evidence in parpme("run", case, *LOCAL, *options.split(), ranks=2, cwd=tmp_path).stdout
    expected = pm.solve(read_case(case, LOCAL[1::2])).gather()
    np.testing.assert_allclose(pm.load(tmp_path / "small.out")[-1], expected, rtol=0, atol=1e-6)


def test_an_assembled_preconditioner_for_a_nonlocal_operator(case, tmp_path):
    parpme("run", "-pc_type", "gamg", case, cwd=tmp_path)
    np.testing.assert_allclose(pm.load(tmp_path / "small.out")[-1], pm.solve(case).gather(), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_bad_option_gets_one_message(case, tmp_path):
    result = parpme("run", case, "-pc_type", "gamgg", ranks=2, cwd=tmp_path, status=2)
    assert result.stderr.count("parpme: error") == 1 and "gamgg" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("changes", [[], [*LOCAL, "--set", "time.step=1", "--set", "phi={kind='stefan',latent=0.1}"]])
def test_log_view_shows_our_events_and_no_leaks(case, tmp_path, changes):
    log = parpme("run", case, *changes, "-log_view", ranks=2, cwd=tmp_path).stdout
    assert all(f"PME{name}" in log for name in ("Operator", "Communication", "Solver", "Output"))
    counts = re.findall(r"^ +(Vector|Matrix|SNES|Krylov Solver|Preconditioner) +(\d+) +(\d+)", log, re.MULTILINE)
    assert len(counts) == 5 and all(made == destroyed for _, made, destroyed in counts), counts


def test_stepping_by_hand(case):
    with pm.Simulation(case) as simulation:
        first = simulation.solution
        kept = first.local.copy()
        snes = simulation.snes
        while not simulation.finished:
            simulation.step()
        assert (snes.getType(), simulation.ksp.getType()) == ("newtonls", "cg") and snes.getConvergedReason() > 0
    assert not snes.handle and np.array_equal(first.local, kept)
    np.testing.assert_array_equal(simulation.solution.gather(), pm.solve(case).gather())
    with pytest.raises(pm.RunError, match="ended"):
        simulation.step()


def solve_file(case):
    pm.solve(case)


def test_a_script_passes_on_only_petscs_options(case):
    options = ["--size", "5", "-snes_converged_reason", "-q", "-options_left"]
    result = launch.finish(launch.start([*launch.call(solve_file, str(case)), *options]))
    assert "CONVERGED" in result.stdout and "no unused options" in result.stdout


def test_a_solve_that_ends_in_nan_is_recorded_as_failed():
    krylov = Krylov(PETSc.COMM_SELF, "", "cg", may_go_algebraic=False)
    assert krylov.record(Convergence(3, np.nan, False)) == 3 and krylov.ksp.getConvergedReason() < 0
    krylov.ksp.destroy()
