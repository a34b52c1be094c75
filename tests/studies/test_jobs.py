"""The cases of a weak scaling study, and what its jobs ask Slurm for."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import Reader
from parpme.distributed import timing
from parpme.distributed.communicator import Communicator
from parpme.distributed.runtime import PETSc
from parpme.model.formula import Formula
from parpme.studies.series import common_backend, needs_of
from parpme.studies.slurm import Needs, SbatchOptions
from parpme.studies.tiling import copies_for, tiled
from tests.launch import on_ranks, parpme

pytestmark = pytest.mark.without_estimate

SPECK = """
grid = { lower = [-8, -8], upper = [8, 8], cells = 64 }
operator = { kind = "laplacian" }
phi = { kind = "power", m = 2 }
initial = { expression = "max(1 - (x - 4)^2 - (y + 3)^2, 0)" }
time = { end = 0.02, step = 0.005, theta = 0 }
"""
FRACTIONAL = {"kind": "fractional", "alpha": 1.0}


def read(document):
    return Reader(document, Path()).case()


def speck(**tables):
    return tomllib.loads(SPECK) | tables


def weak(document, ranks):
    case = read(document)
    return {count: tiled(case, copies_for(case, ranks[0], count)) for count in ranks}


def count_swept_cells():
    """Print the cells that each rank sweeps in its share of a weak study."""
    comm = Communicator.of()
    pm.solve(read(weak(speck(), [1, comm.size])[comm.size]), error_estimate=False)
    if counts := comm.mpi.gather(timing.work["cells"]):
        print(json.dumps(counts))


@pytest.mark.parametrize("ranks", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_each_rank_of_a_weak_study_has_the_work_of_the_first(ranks):
    before = timing.work["cells"]
    pm.solve(read(speck()))
    alone = timing.work["cells"] - before
    assert 0 < alone < 4 * 64**2 / 2  # Most of the box is skipped.
    assert json.loads(on_ranks(ranks, count_swept_cells)) == pytest.approx([alone] * ranks, rel=0.25)


def test_mirrored_copies_in_an_insulated_box_repeat_its_solution():
    document = speck(
        parameters={"X": 0.5, "lambda": 2},
        grid={"lower": [-1, 2], "upper": [0.5, 3], "cells": [15, 10]},
        domain={"inside": "(x + 0.1)^2 + (y - 2.5)^2 > 0.05", "flux": 0, "edge": {"value": "1 + x^2"}},
        operator={"kind": "laplacian", "conductivity": "1 + Y"},
        initial={"expression": "exp(-lambda * (r - 2.5)^2) + X * x^2"},
        source={"expression": "t * (x + 1)"},
        reaction={"expression": "-u * y"},
        time={"end": 0.02, "step": 0.01},
    )
    one, many = (pm.solve(case).gather() for case in (read(document), read(tiled(read(document), [2, 3]))))
    np.testing.assert_allclose(many, np.pad(one, [(0, 15), (0, 20)], "symmetric"), rtol=1e-6)


@pytest.mark.parametrize(
    "solution",
    [
        pm.exact.Barenblatt(2, 0.3), pm.exact.Barenblatt(0.7), pm.exact.PoissonKernel(), pm.exact.Extinction(0.5, 2),
        pm.exact.FractionalBarenblatt(1), pm.exact.FractionalBarenblatt(1.5), pm.exact.NeumannStefan(1, 2, 3, 4, -0.5),
    ],
)  # fmt: skip
@pytest.mark.parametrize("axes", ["x", "xyz"])
def test_a_named_solution_as_a_formula(solution, axes):
    points = np.random.default_rng(0).uniform(-3, 3, (len(axes), 50))
    np.testing.assert_allclose(Formula(solution.formula(len(axes), 0.7), axes)(*points), solution(*points, 0.7), 1e-9)


def test_a_weak_study_repeats_no_file(tmp_path):
    np.save(tmp_path / "mask.npy", np.ones((64, 64)))
    with pytest.raises(pm.InputError, match="domain.file: a weak study cannot repeat a file"):
        weak(speck(domain={"file": str(tmp_path / "mask.npy")}), [1, 2])


def test_a_weak_series_keeps_one_backend():
    """From 2¹⁸ cells on "auto" would take the multilevel one. That cannot wrap round 362 cells."""
    grid = {"lower": 0, "upper": 1, "cells": [362, 362]}
    assert common_backend(weak(speck(grid=grid, operator=FRACTIONAL), [1, 2]), Path()) is None
    assert common_backend(weak(speck(grid=grid, operator=FRACTIONAL), [1, 4]), Path()) == "multilevel"
    wrapped = speck(grid=grid | {"boundary": "periodic"}, operator=FRACTIONAL)
    assert common_backend(weak(wrapped, [1, 4]), Path()) == "fft"


def cube(side):
    return {"lower": 0, "upper": 1, "cells": [side] * 3}


@pytest.mark.parametrize(
    ("tables", "ranks", "options", "cause"),
    [
        ({"grid": cube(int(np.iinfo(PETSc.IntType).max ** (1 / 3)) + 2)}, 4096, [], "64-bit"),
        ({"grid": cube(1200)}, 1, [], "needs about"),
        ({"grid": cube(1200)}, 64, ["-N1"], "needs about"),
        ({}, 67, [], "cannot be shared among 67 ranks"),
        ({"time": {"end": 1, "step": 0.5, "theta": 0}}, 2, [], "CFL limit"),
    ],
)
def test_a_job_that_cannot_start_is_refused(monkeypatch, tables, ranks, options, cause):
    monkeypatch.setenv("PARPME_MEMORY", "8e9")
    with pytest.raises(pm.InputError, match=rf"the run on {ranks} rank\(s\) cannot start.*{cause}"):
        needs_of({ranks: speck(**tables)}, Path(), [ranks], SbatchOptions(options), None, None)


def test_a_job_that_cannot_be_predicted_needs_a_time():
    """A slit of one cell, which the pilot's grid misses."""
    documents = {2: speck(grid={"lower": 0, "upper": 256, "cells": [256, 256]}, domain={"inside": "x < 1"})}
    with pytest.raises(pm.InputError, match="cannot be predicted.*--sbatch=--time="):
        needs_of(documents, Path(), [2], SbatchOptions([]), None, None)
    assert needs_of(documents, Path(), [2], SbatchOptions(["-t5"]), None, None)[0].seconds is None


GIB = 2**30


@pytest.mark.parametrize(
    ("memory", "given", "expected"),
    [
        (0.8 * GIB, [], ["--mem-per-cpu=1024M"]),
        (8 * GIB, [], ["--ntasks-per-node=6", "--mem=61440M"]),  # Its 32 CPUs would ask for 320 GiB.
        (60 * GIB, [], ["--ntasks-per-node=1", "--mem=0"]),
        (0.8 * GIB, ["--ntasks-per-node 16"], ["--mem=16384M"]),
        (0.8 * GIB, ["-N 3"], ["--mem=44032M"]),
        (0.8 * GIB, ["--mem=0"], []),
        (0.8 * GIB, ["--mem-per-cpu=500M", "-c2", "--comment='a -n 1'"], []),
    ],
)
def test_the_memory_that_a_job_asks_for(monkeypatch, memory, given, expected):
    """A quarter more than the estimate, on nodes of 32 CPUs and 64 GiB. Four times its 7 hours, and ten minutes."""
    monkeypatch.setattr("os.cpu_count", lambda: 32)
    options = SbatchOptions(given).for_job(Needs(128, memory, 0, 0, 7 * 3600), 64 * GIB)
    assert options[3:] == ["--time=1-04:10:00", *expected, *given]


@pytest.mark.parametrize(
    ("text", "seconds"), [("-t5", 300), ("--time=5:30", 330), ("--time 1-2", 93600), ("-t 0", np.inf)]
)
def test_a_given_time_replaces_ours(text, seconds):
    options = SbatchOptions([text])
    assert options.time_limit == seconds
    assert [line for line in options.for_job(Needs(1, 1, 1, 1, 1), GIB) if line.startswith(("-t", "--time"))] == [text]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (["--mem=1G", "--ntasks-per-node=4"], "allows it 268 MB"), (["--mem-per-cpu=100"], "allows it 105 MB"),
        (["--nodes=2", "--ntasks-per-node=4"], "take 8 ranks"), (["-n 4"], "cannot run 16"),
        (["--time=2h"], "01:30:00"), (["--comment='a"], "quotes"), (["--qos=a\ntouch b"], "one line"),
    ],
)  # fmt: skip
def test_options_with_which_a_job_cannot_start(given, cause):
    with pytest.raises(pm.InputError, match=cause):
        SbatchOptions(given).for_job(Needs(16, 3e8, 1, 1, 1), 64 * GIB)


def test_the_command_writes_all_jobs_or_none(tmp_path):
    (tmp_path / "speck.toml").write_text(SPECK)
    command = ["scale", "speck.toml", "--slurm", "--ranks"]
    refusal = parpme(*command, "2,67", cwd=tmp_path, status=2).stderr
    assert "67 rank(s) cannot start" in refusal and not (tmp_path / "speck.scale").exists()
    # At 1 kB/s, the two faces of a block in a row, of 64 numbers each, and a reduction's 12 rounds take 1.12 s.
    told = parpme(*command, "1,4096", "--weak", "--bandwidth=1kB/s", cwd=tmp_path).stderr
    hours = float(re.search(r"expected to take (\S+) core-hours", told)[1])
    assert hours == pytest.approx(4096 * 4 * 1.12 / 3600, rel=0.05)
    job = (tmp_path / "speck.scale" / "ranks_4096.sbatch").read_text()
    assert "#SBATCH --time=0-00:11:00\n" in job and re.search(r"^#SBATCH --mem", job, re.MULTILINE)
