"""W8, W9 and W2, side by side with another checkout: `python -m benchmarks.overheads --against FOLDER [--write]`."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import ROOT, publish
from benchmarks.runner import measure, served
from benchmarks.workloads import Result

ROUNDS = 3
"""Each time is the best of so many processes, which the two checkouts run in turn. Other work can only add to it."""


class Workload(NamedTuple):
    """A solver in a module of this package, with its cells a side and its dimension."""

    module: str
    name: str
    n: int
    dimension: int

    def run(self, checkout: Path, ranks: int = 1) -> Result:
        """With the package of some checkout, and the benchmarks of this one."""
        command = served(self.module, self.name, self.n, self.dimension, ranks)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "parpme").symlink_to(checkout.resolve() / "parpme")
            return measure(command, PYTHONPATH=f"{folder}:{ROOT}", PYTHONSAFEPATH="1")


W2, W2_REACTING = (Workload("ours", name, 1024, 2) for name in ("w2", "w2_reacting"))
SHARES = {
    "W8, explicit, 64³": Workload("small_runs", "w8_explicit", 64, 3),
    "W8, explicit, 32³": Workload("small_runs", "w8_explicit", 32, 3),
    "W8, implicit, 64³": Workload("small_runs", "w8_implicit", 64, 3),
    "W2, 1024²": W2,
    "W2 with the reaction u (1 − u)": W2_REACTING,
}
SMALL = {
    "W8, the set-up with its cell averages": Workload("small_runs", "w8_set_up", 64, 3),
    "W9, by default": Workload("small_runs", "w9_default", 128, 1),
    "W9, to an accuracy of 1e-3": Workload("small_runs", "w9_accuracy", 128, 1),
    "W9, 20 steps of RKL2": Workload("small_runs", "w9_rkl2", 128, 1),
    "W9, the soil column's 730 steps": Workload("small_runs", "w9_column", 400, 1),
}
SWEEP = Workload("small_runs", "w9_sweep", 128, 1)


def best(checkouts: list[Path], times: Callable[[Path], list[float]]) -> list[list[float]]:
    """That of each time, for each checkout."""
    rounds = [[times(checkout) for checkout in checkouts] for _ in range(ROUNDS)]
    return [[min(values) for values in zip(*found)] for found in zip(*rounds)]


def share_row(workload: Workload, checkouts: list[Path]) -> list[str]:
    """For each checkout, the milliseconds of a step and the gain from a second rank."""

    def times(checkout: Path) -> list[float]:
        return [1e3 * result["seconds"] / result["steps"] for result in (workload.run(checkout, n) for n in (1, 2))]

    return [text for one, two in best(checkouts, times) for text in (f"{one:.3g}", f"{one / two:.2f}")]


def small_row(workload: Workload, checkouts: list[Path]) -> list[str]:
    """The seconds with each checkout, and their ratio."""
    (theirs,), (ours,) = best(checkouts, lambda checkout: [workload.run(checkout)["seconds"]])
    return [f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:.1f}"]


def sweep_row(checkouts: list[Path]) -> list[str]:
    """The same for one run of the sweep, with the memory that each gains."""
    theirs, ours = (SWEEP.run(checkout) for checkout in checkouts)
    texts = [f"{result['seconds']:.3g}, and {result['grown'] / 1e6:.1f} MB gained" for result in (theirs, ours)]
    return [*texts, f"{theirs['seconds'] / ours['seconds']:.1f}"]


def main() -> None:
    """Measure, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, required=True, help="a checkout of the release 1.1.0")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    arguments = parser.parse_args()
    checkouts = [arguments.against, ROOT]
    rows = [[name, *share_row(workload, checkouts)] for name, workload in SHARES.items()]
    heads = ["Workload", "1.1.0: ms a step", "1.1.0: gain from 2 ranks", "Now: ms a step", "Now: gain from 2 ranks"]
    publish("performance", "rank shares", heads, rows, arguments.write)
    rows = [[name, *small_row(workload, checkouts)] for name, workload in SMALL.items()]
    rows.append(["W9, a sweep of 1000 such RKL2 solves", *sweep_row(checkouts)])
    publish("performance", "small runs", ["Workload", "1.1.0: seconds", "Now: seconds", "Gain"], rows, arguments.write)


if __name__ == "__main__":
    main()
