"""Kill a run with SIGKILL at random moments, resume it on 1 to 4 ranks, and compare with an uninterrupted run."""

import argparse
import random
import tempfile
import time
from pathlib import Path

import numpy as np

import parpme as pm
from tests import launch

CASE = """
grid = { lower = [-3, -2], upper = [3, 2], cells = [72, 48] }
operator = { kind = "fractional", alpha = 1.2 }
phi = { kind = "power", m = 2 }
initial = { expression = "exp(-4 * (x - 0.4)^2 - 2 * y^2)" }
source = { expression = "0.1 * exp(-t) * exp(-r^2)" }
time = { end = 0.5 }
solver = { tolerance = 1e-10 }
output = { every = 0.04, checkpoint = 0.02, picture = false }
"""


def assert_same_run(found: pm.Run, expected: pm.Run) -> None:
    """Snapshots, history and mass balance agree to solver tolerance."""
    np.testing.assert_array_equal(found.times, expected.times)
    for a, b in zip(found, expected):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-7)
    for column in ("step", "time", "dt", "mass", "source", "outflow", "min", "max"):
        np.testing.assert_allclose(found.history[column], expected.history[column], rtol=0, atol=1e-7, err_msg=column)
    assert found.summary["status"] == "finished"
    for name, value in expected.summary["mass"].items():
        assert abs(found.summary["mass"][name] - value) < 1e-7, name


def kill_and_resume(folder: Path, seed: int) -> bool:
    """One round. Returns whether the kill left a half-written file."""
    dice, output = random.Random(seed), folder / f"round_{seed}"
    command = ["run", folder / "case.toml", "--output", output, "--resume"]
    process = launch.start(["-m", "parpme", *command], dice.randint(1, 4))
    passed = dice.randrange(-1, 10)
    launch.wait_for((output / (f"snapshots/{passed:06d}.h5" if passed >= 0 else ".lock")).exists, process)
    victims = launch.family(process.pid)
    if seed % 2:
        launch.wait_for(lambda: any(output.glob("*/.*.partial")), process)
    else:
        time.sleep(dice.uniform(0, 0.03))
    launch.kill(process, victims)
    launch.finish(process)
    assert not (output / "summary.json").exists(), "the run ended before it was killed"
    during_output = any(output.rglob(".*.partial"))
    result = launch.parpme(*command, ranks=dice.randint(1, 4))
    assert "damaged" not in result.stderr, result.stderr
    assert_same_run(pm.load(output), pm.load(folder / "whole"))
    return during_output


def run_rounds(folder: Path, count: int) -> int:
    """Raises unless every round ends well. Returns how many kills came during output."""
    (folder / "case.toml").write_text(CASE)
    launch.parpme("run", folder / "case.toml", "--output", folder / "whole")
    return sum(kill_and_resume(folder, seed) for seed in range(count))


def main() -> None:
    """Run the rounds in a temporary directory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=50)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        during = run_rounds(Path(folder), rounds)
    print(f"{rounds} kills, {during} of them during output: every resumed run matched the uninterrupted one.")


if __name__ == "__main__":
    main()
