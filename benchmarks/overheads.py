"""W8, W9 and W2, perhaps beside another checkout: `python -m benchmarks.overheads [--against FOLDER] [--write]`."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import ROOT, publish
from benchmarks.runner import measure, served
from benchmarks.workloads import Result

ROUNDS = 3
"""Each time is the best of so many processes, which the checkouts run in turn. Other work can only add to it."""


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
    """The least of each time, for each checkout."""
    rounds = [[times(checkout) for checkout in checkouts] for _ in range(ROUNDS)]
    return [[min(values) for values in zip(*found)] for found in zip(*rounds)]


def share_rows(workload: Workload, checkouts: list[Path]) -> list[list[str]]:
    """For each checkout, the milliseconds of a step and the gain from a second rank."""

    def times(checkout: Path) -> list[float]:
        return [1e3 * result["seconds"] / result["steps"] for result in (workload.run(checkout, n) for n in (1, 2))]

    return [[f"{one:.3g}", f"{one / two:.2f}"] for one, two in best(checkouts, times)]


def small_rows(workload: Workload, checkouts: list[Path]) -> list[list[str]]:
    """For each checkout, the seconds."""
    return [[f"{seconds:.3g}"] for (seconds,) in best(checkouts, lambda checkout: [workload.run(checkout)["seconds"]])]


def sweep_rows(checkouts: list[Path]) -> list[list[str]]:
    """The same for one run of the sweep, with the memory that it gains."""
    return [[f"{run['seconds']:.3g}, and {run['grown'] / 1e6:.1f} MB gained"] for run in map(SWEEP.run, checkouts)]


def main() -> None:
    """Measure, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, nargs="*", default=[], help="other checkouts, whose tables follow ours")
    parser.add_argument("--write", action="store_true", help="put our tables into the docs")
    arguments = parser.parse_args()
    checkouts = [ROOT, *arguments.against]
    shares = {name: share_rows(workload, checkouts) for name, workload in SHARES.items()}
    small = {name: small_rows(workload, checkouts) for name, workload in SMALL.items()}
    small["W9, a sweep of 1000 such RKL2 solves"] = sweep_rows(checkouts)
    tables = [("rank shares", ["ms a step", "Gain from 2 ranks"], shares), ("small runs", ["Seconds"], small)]
    for k, checkout in enumerate(checkouts):
        print(checkout)
        for table, heads, found in tables:
            rows = [[name, *rows[k]] for name, rows in found.items()]
            publish("performance", table, ["Workload", *heads], rows, arguments.write and checkout == ROOT)


if __name__ == "__main__":
    main()
