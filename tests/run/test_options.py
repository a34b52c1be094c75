"""Options act as --set does, and messages speak the language of whoever called."""

from fractions import Fraction

import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import read_case
from parpme.case.writer import describe
from parpme.run.options import interpret, problem_wording
from tests.launch import parpme
from tests.tools import box

WAVE = """\
[grid]
lower = 0
upper = "2*pi"
cells = 16
boundary = "periodic"
[operator]
kind = "laplacian"
[initial]
expression = "(1 + t) * cos(x)"
"""
H = 2 * np.pi / 16


def wave(folder, tables):
    path = folder / "wave.toml"
    path.write_text(WAVE + tables)
    return path


@pytest.mark.parametrize(
    ("tables", "options", "times"),
    [
        ("[time]\nend = 2\nstep = 0.5", {"start": 1}, [1, 1.5, 2]),
        ("[time]\nend = 2\nstep = 0.5", {"time_grid": np.array([1, 1.25, 2])}, [1, 1.25, 2]),
        ("[time]\ngrid = [0, 1]", {"time_grid": range(2, 5)}, [2, 3, 4]),
        ("[time]\ngrid = [1, 2]", {"step": 0.5}, [1, 1.5, 2]),
        ("[time]\nend = 1", {"end": None, "time_grid": (2, 3)}, [2, 3]),
        ("", {"end": np.float32(1), "step": Fraction(1, 2)}, [0, 0.5, 1]),
        ("[time]\ngrid = [0, 1]", {"end": "2*h", "step": lambda h: h}, [0, H, 2 * H]),
        ("[time]\nend = 1\nstep = 1\n[output]\ntimes = [2]", {"end": 3}, [0, 1, 2, 3]),
    ],
)
def test_a_mode_decays_over_the_times_that_the_options_give(tmp_path, tables, options, times):
    solution = pm.solve(wave(tmp_path, tables), tolerance=1e-12, **options)
    means = np.cos(solution.grid.centres[0]) * np.sinc(H / 2 / np.pi)
    decay = np.prod(1 + np.diff(times) * (2 * np.sin(H / 2) / H) ** 2)
    np.testing.assert_allclose(solution.gather(), (1 + times[0]) * means / decay, rtol=0, atol=1e-6)
    assert (solution.time, solution.step) == (pytest.approx(times[-1]), len(times) - 1)


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({"times": np.array([0.25]), "keep": np.int64(3)}, ["output.times=[0.25]", "output.keep=3"]),
        ({"every": None, "checkpoint": "30m"}, ["output.every=", "output.checkpoint=30m"]),
        ({"step": "width*h", "monotone": np.False_}, ["time.step=width*h", "time.monotone=false"]),
        ({"time_tolerance": 0.1, "tolerance": 0.01}, ["time.tolerance=0.1", "solver.tolerance=0.01"]),
        ({"epsilon": lambda h: 2 * h, "backend": "aij"}, ["time.epsilon=0.5", "solver.backend=aij"]),
    ],
)
def test_options_give_the_case_that_set_gives(case, options, changes):
    assert describe(interpret(case, options)[0]) == describe(read_case(case, changes))


def refusal(subject, **options):
    with pytest.raises((pm.InputError, pm.RunError)) as caught:
        pm.solve(subject, **options)
    return str(caught.value)


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({"end": 1, "time_tolerance": 2}, "time_tolerance: 2 is out of range"),
        ({"end": 1, "tolerance": 2}, "tolerance: 2 is out of range"),
        ({"time_grid": [1, 0]}, "time_grid: the times do not increase"),
        ({"time_grid": [0, 1], "theta": 0}, "time_grid: a step of 1 "),
        ({"time_grid": [0, 1], "step": 1}, "step: there is also a grid"),
        ({"end": 1, "every": 1e-9}, "every: this asks"),
        ({"end": 1, "times": [2]}, "times: some lie outside"),
        ({"end": 1, "monotone": "time.step"}, "monotone: cannot use 'time.step'. Write True or False."),
        ({}, "end: it is missing"),
    ],
)
def test_refusals_name_the_option(tmp_path, from_file, options, start):
    problem = pm.Problem(grid=box((8,)), operator=pm.Laplacian(), initial=1.0)
    assert refusal(wave(tmp_path, "") if from_file else problem, **options).startswith(start)


def test_a_key_that_the_file_has_keeps_its_name(tmp_path):
    path = wave(tmp_path, "[time]\nend = 1\ntolerance = 2")
    assert refusal(path).startswith("time.tolerance: ")
    assert refusal(path, time_tolerance=3).startswith("time_tolerance: ")


def test_a_failure_in_a_step_names_the_option(case, tmp_path):
    with pytest.raises(pm.RunError, match="Raise tolerance,"), pm.Simulation(case, output=tmp_path / "a") as simulation:
        simulation.snes.setTolerances(max_it=0)
        simulation.step()
    assert "Raise tolerance," in pm.load(tmp_path / "a").summary["message"]


@pytest.mark.parametrize("name", ["out", "--output", "my --resume time.step run", "it's solver.tolerance"])
def test_flags_become_arguments_and_paths_stay(case, tmp_path, name):
    output = tmp_path / name
    pm.solve(case, output=output, end=0.05)
    assert refusal(case, output=output) == (
        f"{output} holds an earlier run. Add resume=True or overwrite=True, or choose another output=."
    )


def test_the_command_keeps_its_flags(case, tmp_path):
    pm.solve(case, output=tmp_path / "small.out", end=0.05)
    assert "Add --resume or --overwrite" in parpme("run", case, cwd=tmp_path, status=2).stderr


def test_only_whole_words_outside_quotes_change():
    kept = """a/time.step time.step.csv time.steps runtime.end --output-dir 'a time.end b' "a --resume b" """
    assert problem_wording()(kept + "a node's time.grid, (time.end) or the user's solver.tolerance.") == (
        kept + "a node's time_grid, (end) or the user's tolerance."
    )
