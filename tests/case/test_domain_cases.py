"""Domains from case files: their keys and refusals, data in time, restarts and the commands."""

import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import read_case
from tests.launch import parpme

CASE = """
[grid]
lower = [-1, -1]
upper = [1, 1]
cells = [20, 20]

[domain]
inside = "r < 1.2"
value = "1 + sin(t)"

[domain.x_upper]
flux = 0.5

[domain.y]
transfer = 2
value = 0.3

[[operator]]
kind = "laplacian"
conductivity = "1 + x^2"

[phi]
kind = "power"
m = 2

[initial]
expression = "sqrt(1.44 - r^2)"

[time]
end = 0.2

[output]
every = 0.1
"""
NONLOCAL = ["operator={kind='fractional', alpha=1}", "domain.x_upper=", "domain.y="]


@pytest.fixture
def case(tmp_path):
    (tmp_path / "walls.toml").write_text(CASE)
    return tmp_path / "walls.toml"


def solve(case, *changes, **options):
    return pm.solve(read_case(case, changes), **options)


def test_a_case_file_means_what_python_does(case):
    domain = pm.Domain(
        inside=lambda x, y: np.hypot(x, y) < 1.2, walls=pm.Dirichlet(lambda x, y, t: 1 + np.sin(t) + 0 * x),
        x_upper=pm.Neumann(0.5), y=pm.Robin(2, 0.3),
    )  # fmt: skip
    problem = pm.Problem(
        grid=pm.Grid([-1, -1], 1, 20), domain=domain, operator=pm.Laplacian(conductivity=lambda x, y: 1 + x * x),
        phi=pm.Power(2), initial=lambda x, y: np.sqrt(1.44 - x * x - y * y),
    )  # fmt: skip
    solution = solve(case, "time.step=0.05")
    np.testing.assert_allclose(solution.gather(), pm.solve(problem, end=0.2, step=0.05).gather(), rtol=1e-7)
    walls = solution.summary["walls"]
    assert list(walls) == ["x_lower", "x_upper", "y_lower", "y_upper", "edge"] and not solution.summary["warnings"]
    assert walls["x_upper"] == pytest.approx({"inflow": 0.2 * 0.5 * 1.4, "rate": 0.5 * 1.4})
    assert sum(wall["inflow"] for wall in walls.values()) == pytest.approx(-solution.summary["mass"]["outflow"])


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        (["domain.inside=r < 0"], "domain", "no cell"),
        (["domain.inside=1 - r"], "domain.inside", "true or false"),
        (["operator.conductivity=x"], "operator.0.conductivity", "at least 0"),
        (["domain.y.transfer=x"], "domain.y.transfer", "not negative"),
        (["domain.value=log(x)"], "domain.value", "finite"),
        (["domain.z_lower={flux=0}"], "domain.z_lower", "no z axis"),
        (["domain.periodic=['y']"], "domain.y", "periodic"),
        (["domain.x_lower={flux=0, value=1}"], "domain.x_lower.flux", "Keep one"),
        (["domain.x_lower={}"], "domain.x_lower", "empty"),
        (["domain.left={value=1}"], "domain.left", "x_lower"),
        (["grid.boundary=reflect"], "grid.boundary", "flux = 0"),
        (["grid.exterior=x"], "grid.exterior", "give the domain a value"),
        (["domain=", "grid.boundary=Dirichlet"], "grid.boundary", r"\[domain\] with value = 0"),
        (["domain=", "grid.boundary=neumann"], "grid.boundary", r"\[domain\] with flux = 0"),
        (["operator.1={kind='laplacian', theta=0}"], "domain.y.transfer", "one φ, one θ"),
        (NONLOCAL[:2], "domain.y", "no monotone scheme"),
        ([*NONLOCAL, "domain.edge={value=2}"], "domain.edge", "same value"),
        ([*NONLOCAL, "domain.nonlocal=regional"], "domain", "flux = 0"),
        ([*NONLOCAL, "domain.nonlocal=spectral"], "domain.nonlocal", "box"),
        ([*NONLOCAL, "domain={nonlocal='spectral', value='x'}"], "domain.value", "same value"),
        ([*NONLOCAL, "domain={nonlocal='spectral'}", "operator.method=midpoint"], "operator.0", "power"),
        ([*NONLOCAL, "domain.periodic=['y']", "operator.method=midpoint"], "operator.0", "horizon"),
        ([*NONLOCAL, "domain.value=r"], "domain.value", "diverges"),
        (["operator.conductivity=k.npy"], "operator.0.conductivity", "file = "),
        (["time.end=steady"], "domain.value", "changes in time"),
    ],
)
def test_refusals(case, changes, key, words):
    with pytest.raises(pm.InputError, match=words) as refusal:
        solve(case, *changes)
    assert refusal.value.key == key


@pytest.mark.slow
def test_an_error_that_only_one_rank_meets_ends_all(case):
    result = parpme("run", case, "--set", "operator.conductivity=0.9 - y", ranks=3, cwd=case.parent, status=2)
    assert result.stderr.count("operator.0.conductivity") == 1


def test_only_a_box_without_walls_is_said_to_be_too_small(case):
    (warning,) = solve(case, "domain=", "initial.expression=1").summary["warnings"]
    assert "larger box" in warning and "[domain]" in warning
    assert not solve(case, "domain={}", "initial.expression=1").summary["warnings"]


def with_files(case):
    x, y = np.meshgrid(*pm.Grid([-1, -1], 1, 20).centres, indexing="ij")
    np.save(case.parent / "mask.npy", (x < 0) | (y < 0))
    np.save(case.parent / "k.npy", np.where((x < 0) | (y < 0), 1 + x * x, np.nan))
    return ["domain.file=mask.npy", "operator.conductivity={file='k.npy'}", "initial.expression=1 + x"]


def test_files_give_what_formulas_do(case):
    expected = solve(case, "domain.inside=x < 0 or y < 0", "initial.expression=1 + x", "domain.flux=1", "time.step=0.1")
    found = solve(case, *with_files(case), "domain.flux=1", "time.step=0.1")
    np.testing.assert_allclose(found.gather(), expected.gather(), rtol=1e-7)
    assert np.isnan(found.gather()).sum() == 100


@pytest.mark.slow
@pytest.mark.parametrize("changes", [[], ["time.theta=0"], ["domain.value=1", "time.end=steady"], NONLOCAL])
def test_a_resumed_run_is_the_whole_run(case, changes):
    whole, out = solve(case, *changes), case.parent / "out"
    solve(case, *changes, output=out, callback=lambda solution: solution.step == 7)
    flags = [word for change in changes for word in ("--set", change)]
    parpme("run", case, *flags, "--output", out, "--resume", ranks=3)
    run = pm.load(out)
    np.testing.assert_allclose(run[-1], whole.gather(), rtol=0, atol=1e-6)
    assert run.summary["steps"] == whole.summary["steps"] and (out / "solution.png").exists()
    for name, wall in whole.summary["walls"].items():
        assert run.summary["walls"][name] == pytest.approx(wall, rel=1e-5)
    np.testing.assert_array_equal(pm.solve(out / "case.toml").gather(), whole.gather())


def test_a_resume_notices_other_walls_and_files(case):
    changes, out = with_files(case), case.parent / "out"
    solve(case, *changes, output=out)
    with pytest.raises(pm.InputError, match="domain.x_upper.flux"):
        solve(case, *changes, "domain.x_upper.flux=1", output=out, resume=True)
    np.save(case.parent / "mask.npy", np.eye(20))
    with pytest.raises(pm.InputError, match="domain.file: this is not the file"):
        solve(case, *changes, output=out, resume=True)


def test_a_snapshot_with_its_nan_serves_as_initial_data(case):
    end = solve(case, output=case.parent / "out").gather()
    for cells in (20, 10, 50):
        changes = ["initial={file='out/snapshots/000002.h5', resample=true}", f"grid.cells={cells}"]
        with pm.Simulation(read_case(case, changes)) as simulation:
            found = simulation.solution.gather()
        middle = slice(cells * 2 // 5, cells * 3 // 5)
        assert found[middle, middle].mean() == pytest.approx(end[8:12, 8:12].mean(), rel=1e-12)
    with pytest.raises(pm.InputError, match="lies in the domain"):
        solve(case, "initial={file='out/snapshots/000002.h5'}", "domain.inside=r < 2")


@pytest.mark.slow
def test_check_and_converge(case):
    report = parpme("check", case, "--set", "time.theta=0").stdout
    assert "x_upper Neumann" in report and "y_lower Robin" in report and "edge Dirichlet" in report
    changes = [
        "domain={inside='r < 1'}",
        "source.expression=1",
        "operator.conductivity=1",
        "phi.m=1",
        "time.end=steady",
    ]
    flags = [word for change in [*changes, "exact.expression=(1 - r^2) / 4"] for word in ("--set", change)]
    for used in (flags, flags[:-2]):
        parpme("converge", case, *used, "--levels", 4, "--output", case.parent / str(len(used)), ranks=2)
        rows = np.genfromtxt(case.parent / str(len(used)) / "convergence.csv", delimiter=",", names=True)
        assert rows["l1_order"][1:].mean() > 1.7


@pytest.mark.parametrize("theta", [0, 1])
def test_a_pulse_on_a_wall_is_not_stepped_over(theta):
    def run(wall):
        domain = pm.Domain(x_lower=wall, x_upper=pm.Neumann(0))
        problem = pm.Problem(grid=pm.Grid(0, 10, 10), domain=domain, operator=1e-3 * pm.Laplacian(), initial=0)
        return pm.solve(problem, end=1, theta=theta).summary["mass"]["final"]

    def pulse(x, t):
        return np.exp(-(((t - 0.637) / 0.002) ** 2)) + 0 * x

    assert run(pm.Neumann(pulse)) == pytest.approx(0.002 * np.pi**0.5, rel=1e-6)
    assert run(pm.Dirichlet(pulse)) == pytest.approx(2e-3 * 0.002 * np.pi**0.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("named", [[], ["source.times=[0.1]"]])
def test_a_brief_pulse_in_a_formula_is_found_whether_or_not_it_is_named(case, named):
    summary = solve(case, "domain={flux='1e6 * (0.1 < t < 0.1 + 1e-6)'}", "initial.expression=0", *named).summary
    assert summary["mass"]["final"] == pytest.approx(8, rel=1e-6) and not summary["warnings"]


@pytest.mark.without_estimate
def test_a_condition_that_touches_no_cell_is_warned_of(case):
    (warning,) = solve(case, "domain.inside=r < 0.9", "domain.y=", "time.step=0.2").summary["warnings"]
    assert "domain.x_upper has no effect" in warning


def test_steps_follow_an_oscillating_wall():
    def exact(x, t):
        return np.exp(-x * 10) * np.sin(200 * t - x * 10)

    problem = pm.Problem(
        grid=pm.Grid(0, 1, 100), domain=pm.Domain(walls=pm.Dirichlet(exact)), operator=pm.Laplacian(),
        initial=lambda x: exact(x, 0), exact=exact,
    )  # fmt: skip
    assert pm.solve(problem, end=np.pi / 20).summary["error"]["linf"] < 0.03


@pytest.mark.parametrize("backend", ["auto", "aij"])
def test_the_matrix_of_a_domain(backend):
    domain = pm.Domain(inside=np.array([1, 1, 1, 0]), x_lower=pm.Robin(2), edge=pm.Dirichlet(5))
    with pm.matrix(pm.Laplacian(conductivity=[1, 3, 3, 9]), pm.Grid(0, 4, 4), domain=domain, backend=backend) as mat:
        x, y = mat.createVecs()
        columns = []
        for x.array[:] in np.eye(4):
            mat.mult(x, y)
            columns.append(y.array.copy())
        assert ("aij" in mat.getType()) == (backend == "aij")
    np.testing.assert_allclose(columns, [[-2.5, 1.5, 0, 0], [1.5, -4.5, 3, 0], [0, 3, -9, 0], [0, 0, 0, 0]], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("pc", ["lu", "gamg", "jacobi"])
def test_petscs_preconditioners_see_the_true_matrix(case, pc):
    parpme("run", case, "--set", "time.step=0.1", "-pc_type", pc, cwd=case.parent)
    run = pm.load(case.parent / "walls.out")
    np.testing.assert_allclose(run[-1], solve(case, "time.step=0.1").gather(), rtol=0, atol=1e-7)
    assert pc != "lu" or run.summary["krylov_iterations"] == run.summary["newton_iterations"]
