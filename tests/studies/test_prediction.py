"""The model of a step: its counts against those of real runs, and its sums against arithmetic. Nothing is timed."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import parpme as pm
from parpme.case.case import Case
from parpme.distributed import timing
from parpme.distributed.communicator import Communicator
from parpme.distributed.partition import Partition
from parpme.model.formula import Formula
from parpme.model.settings import Solver, Time
from parpme.stepping.planning import plan_for
from parpme.studies import rates, traffic, workload
from parpme.studies.miniature import Miniatures, coarse_grid
from parpme.studies.network import Network
from parpme.studies.prediction import StepModel
from parpme.studies.rates import Handling, StepRates
from parpme.studies.workload import StepKind, Workload
from tests.launch import on_ranks, parpme

pytestmark = pytest.mark.without_estimate

PRODUCTS = [
    ("stencil", (24, 20, 16), "exterior", 0),
    ("stencil", (48, 48), "periodic", 0),
    ("fft", (32, 32, 32), "exterior", 0.15),
    ("fft", (64, 48), "periodic", 0.15),
    ("multilevel", (512, 512), "exterior", 0.25),
]
"""Backends on grids, each with the share by which the model's bytes may miss."""
STEPS = {"explicit": {"theta": 0, "step": 1e-3}, "rkl2": {"method": "rkl2", "step": 0.1}, "implicit": {"step": 0.1}}


def bump(cells, operator=None, boundary="exterior", width=30.0):
    """A problem on cells of which 16 / max(cells) is the side."""
    half = 8 * np.array(cells) / max(cells)
    return pm.Problem(
        grid=pm.Grid(-half, half, cells, boundary),
        operator=operator or pm.Laplacian(),
        phi=pm.Power(2),
        initial=lambda *x: np.maximum(1 - sum(c * c for c in x) / width / 8, 0),
    )


def planned(problem, ranks=1, backend="auto", **time):
    return plan_for(problem, Time(**{"end": 1.0} | time), Solver(backend=backend), ranks)


def piloted(plan):
    """The workload from a pilot that has all the time it needs."""
    stops = Case(plan.problem, plan.time).output_times
    return workload.workload_of(plan, stops, Miniatures(plan.problem, 2**12), math.inf)


def product_problem(backend, cells, boundary):
    return bump(cells, None if backend == "stencil" else pm.FractionalLaplacian(1.0), boundary)


def count_traffic():
    """Print the most bytes that a rank sends in each product, and in each kind of step."""
    comm, found = Communicator.of(), []

    def sent(action):
        before = timing.traffic["bytes"]
        action()
        return comm.max(timing.traffic["bytes"] - before)[0]

    for backend, cells, boundary, _ in PRODUCTS:
        problem = product_problem(backend, cells, boundary)
        with pm.matrix(problem.operator, problem.grid, backend=backend) as mat:
            found.append(sent(lambda: mat.mult(*mat.createVecs())))
    for options in STEPS.values():
        with pm.Simulation(bump((128, 128)), end=4 * options["step"], **options) as simulation:
            found.append(sent(lambda: [simulation.step() for _ in range(4)]) / 4)
        found.append(simulation.solution.summary["krylov_iterations"] / 4)
    if comm.rank == 0:
        print(json.dumps(found))


@pytest.mark.parametrize("ranks", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_the_modelled_traffic_is_that_which_is_counted(ranks):
    counted = json.loads(on_ranks(ranks, count_traffic))
    for backend, cells, boundary, slack in PRODUCTS:
        equation = planned(product_problem(backend, cells, boundary), ranks, backend).equation
        modelled = traffic.product(equation.terms[0].spec, equation.partition)
        assert modelled.bytes == pytest.approx(counted.pop(0), rel=slack), (backend, cells)
    for (name, options), sent, krylov in zip(STEPS.items(), counted[::2], counted[1::2]):
        plan = planned(bump((128, 128)), ranks, end=4 * options["step"], **options)
        work = piloted(plan)
        modelled = traffic.in_step(plan, work, krylov / work.units)
        factor = 1.7 if name == "implicit" else 1.1  # Multigrid's coarse levels are only sketched.
        assert sent / factor < modelled.bytes < sent * factor, name


@pytest.fixture
def small_pilots(monkeypatch):
    """So that a grid of 96² has three times the pilot's cells along each axis."""
    monkeypatch.setattr(workload, "PILOT", replace(workload.PILOT, cells=32**2, finer_cells=64**2))


@pytest.mark.parametrize(
    ("operator", "options", "unit", "slack"),
    [
        (pm.Laplacian(), {"theta": 0}, "operator_applications", 0.1),
        (pm.Laplacian(), {"method": "rkl2", "step": 0.3}, "operator_applications", 0.1),
        (pm.FractionalLaplacian(1.5), {"method": "rkl2", "step": lambda h: 2 * h}, "operator_applications", 0.1),
        (pm.Laplacian(), {}, "newton_iterations", 0.35),
    ],
)
def test_a_coarse_pilot_finds_the_work_of_the_real_grid(small_pilots, operator, options, unit, slack):
    problem = bump((96, 96), operator, width=4.0)
    work, summary = piloted(planned(problem, **options)), pm.solve(problem, end=1.0, **options).summary
    assert work.activity.shape == (1, 32, 32) and work.covered == 1
    assert work.steps == pytest.approx(summary["steps"], rel=slack)
    assert work.steps * work.units == pytest.approx(summary[unit], rel=slack)


def test_a_pilot_that_is_cut_short_goes_on_at_its_pace(small_pilots):
    """The heat equation's limit is h²/4 throughout, and steps take 0.9 of it."""
    problem = replace(bump((96, 96)), phi=pm.Linear())
    work = workload.workload_of(planned(problem, theta=0, end=10.0), [0, 10], Miniatures(problem, 2**12), -1.0)
    assert work.covered == pytest.approx(0.9 * 0.5**2 / 4 / 10)
    assert work.steps == pytest.approx(10 / (0.9 * problem.grid.h**2 / 4))


def test_a_pilot_keeps_the_mass_of_a_speck_between_its_samples(small_pilots):
    speck = Formula("abs(x - 1.16) < 0.01 and abs(y - 1.16) < 0.01", "xy")
    work = piloted(planned(replace(bump((96, 96)), initial=speck), step=0.5))
    assert work.values[1] == pytest.approx(0.02**2 / 0.5**2, rel=0.05)


def test_empty_space_is_found_to_be_skipped_only_where_it_is(small_pilots, monkeypatch):
    tuning = replace(rates.TIMING, large_cells=64**2, quiet_cells=(48**2, 96**2), most_steps=5)
    monkeypatch.setattr(rates, "TIMING", tuning)
    for operator, is_skipped in ((pm.Laplacian(), True), (pm.FractionalLaplacian(1.0), False)):
        plan = planned(bump((96, 96), operator, width=0.5), theta=0, end=0.1)
        found = rates.measure(plan, piloted(plan), Miniatures(plan.problem, 2**12))
        assert (found.per_quiet_cell is not None) == is_skipped


def test_a_file_is_sampled_in_the_middle_of_each_coarse_cell(tmp_path):
    problem, values = bump((90, 30)), np.arange(2700.0).reshape(90, 30)
    np.save(tmp_path / "u.npy", values)
    coarse = coarse_grid(problem.grid, 300)
    sampled = Miniatures(problem, 2700).sampled("initial", pm.FieldFile(tmp_path / "u.npy"), coarse.cells)
    assert coarse.upper == pytest.approx(problem.grid.upper) and np.array_equal(sampled, values[1::3, 1::3])
    means = Miniatures(problem, 2700).averaged("initial", pm.FieldFile(tmp_path / "u.npy"), (45, 15))
    assert np.array_equal(means, values[::2, ::2] + 15.5)


def made_up(activity, quiet=None):
    work = Workload(StepKind.EXPLICIT, 10, 0.1, 1.0, 1.0, 1.0, (0.0, 1.0), 0.0, activity)
    return StepModel(
        work, StepRates(fixed=1e-4, per_cell=1e-9, per_quiet_cell=quiet, krylov=0, handling=Handling(0, 0))
    )


def test_an_explicit_step_on_4096_ranks_by_hand():
    plan = planned(bump((1024,) * 3), 4096, theta=0)
    assert sorted(plan.equation.partition.largest) == [32, 64, 128]
    step = made_up(np.ones((2, 2, 2))).step(plan, Network(latency=1e-5, bandwidth=1e8))
    assert step.arithmetic == pytest.approx(1e-4 + 64**3 * 1e-9)
    halo, rounds = 2 * (32 * 64 + 32 * 128 + 64 * 128), 12
    assert step.communication == pytest.approx(8 * (halo + rounds) / 1e8 + (1 + rounds) * 1e-5)
    assert made_up(np.ones((2, 2, 2))).step(planned(plan.problem, theta=0), Network(1, 1)).communication == 0


def test_the_busiest_rank_sets_the_pace_where_cells_are_skipped():
    activity = np.zeros((1, 4, 4))
    activity[0, 0, 0] = 1
    model = made_up(activity, quiet=0.0)
    shares = [model.work.busiest_share(Partition.even((1, 120, 120), (1, k, k))) for k in (1, 2, 3, 4, 8)]
    assert shares == pytest.approx([1 / 16, 1 / 4, 9 / 16, 1, 1])
    assert model.work.boxed_share((1, 4000, 4000)) == pytest.approx(1 / 16, rel=0.05)
    assert model.work.boxed_share((1, 16, 16)) == 1
    one, two = (model.step(planned(bump((120, 120)), ranks, theta=0), Network(0, 1)) for ranks in (1, 2))
    assert one.cells == pytest.approx(30**2 * 1e-9) == two.cells


def test_check_states_its_network_and_its_counts(case):
    """At a byte a second, and no latency to speak of, the seconds of communication are the bytes."""
    report = parpme(
        "check", case, "--ranks", 4, "--bandwidth", "8bit/s", "--latency=3us", "--set=time.step=0.05"
    ).stdout
    hours, kilobytes = re.search(r"communication +(\S+) h, for (\S+) kB", report).groups()
    assert 3600 * float(hours) == pytest.approx(1e3 * float(kilobytes), rel=0.06)
    assert "3 µs for a message, and 1 B/s" in report and re.search(r"assuming +\S+ Newton and \S+ Krylov", report)
    assert "step time" not in parpme("check", case).stdout


@pytest.mark.parametrize("flag", ["--latency=2", "--latency=2GB/s", "--bandwidth=0MB/s", "--bandwidth=100Gb/s"])
def test_a_figure_of_the_network_needs_its_unit(case, flag):
    assert "a positive number with a unit" in parpme("check", case, flag, status=2).stderr
