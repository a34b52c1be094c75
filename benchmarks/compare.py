"""parpme against its peers, side by side on one core, and on two ranks against one.

Installs the peers in an environment of their own, checks that the answers agree, and prints ratios.
With --write, updates the tables of docs/performance.md.
"""

import argparse
import sys

import numpy as np

from benchmarks import work_precision
from benchmarks.pages import publish
from benchmarks.runner import ours, peers_python, size, with_answer

AGREEMENT = 1e-4
"""The largest relative L1 distance between the changes that two solvers make."""
# Workload, size, dimension, peer, rounds, and whether the data fill the box. Each side keeps its best round.
CONTESTS = [
    ("w1", 4096, 2, "devito", 3, False),
    ("w1", 256, 3, "devito", 3, False),
    ("w1", 4096, 2, "devito", 3, True),
    ("w1", 256, 3, "devito", 3, True),
    ("w1", 4096, 2, "py_pde", 1, False),
    ("w1", 256, 3, "py_pde", 1, False),
    ("w2", 1024, 2, "fipy", 1, False),
    ("w3", 2048, 2, "rfftn", 2, False),
    ("w3", 192, 3, "rfftn", 2, False),
    ("w4", 1024, 2, "newton_krylov", 1, False),
]
# What is measured; then the workload, size, dimension and variables of the two runs whose times are divided.
VARIANTS = [
    ("W1 4096² with m = 2.5, over m = 2", ("w1", 4096, 2, {"PHI": "2.5"}), ("w1", 4096, 2, {})),
    ("W1 4096² with a table of 1,000 rows, over m = 2", ("w1", 4096, 2, {"PHI": "table"}), ("w1", 4096, 2, {})),
    ("W2 1024² with data that fill the box, over W2", ("w2", 1024, 2, {"FULL": "1"}), ("w2", 1024, 2, {})),
    ("W2 1024² with such data and the reaction u (1 − u), over without",
     ("w2_reacting", 1024, 2, {"FULL": "1"}), ("w2", 1024, 2, {"FULL": "1"})),
    ("W4 1024² all in double precision, over W4", ("w4", 1024, 2, {"PARPME_SINGLE": "0"}), ("w4", 1024, 2, {})),
    ("W3 1021² over 1024²", ("w3", 1021, 2, {}), ("w3", 1024, 2, {})),
    ("W3 127³ over 128³", ("w3", 127, 3, {}), ("w3", 128, 3, {})),
]  # fmt: skip


def against_peers(shrink: int) -> list[list[str]]:
    """The main table."""
    python, rows = peers_python(), []
    for name, full, dimension, peer, rounds, fills in CONTESTS:
        n, data = full // shrink, {"FULL": "1" * fills}
        engines = {", data filling the box" * fills: data}
        engines |= {", `fft`": {"BACKEND": "fft"}} if name in ("w3", "w4") else {}
        theirs, own, distances = [], {label: [] for label in engines}, {}
        for _ in range(rounds):
            result, expected = with_answer([python, "-m", "benchmarks.peers", peer, n, dimension], **data)
            theirs.append(result)
            for label, variables in engines.items():
                result, found = with_answer([sys.executable, "-m", "benchmarks.ours", name, n, dimension], **variables)
                own[label].append(result)
                distances[label] = np.abs(found - expected).sum() / np.abs(expected).sum()
                if not distances[label] < AGREEMENT:
                    raise AssertionError(f"{name} and {peer} have different answers")
        slow = min(result["seconds"] for result in theirs)
        for label, results in own.items():
            fast = min(result["seconds"] for result in results)
            rows.append(
                [
                    f"{name.upper()} {size(n, dimension)}{label}",
                    f"{peer} {theirs[0]['version']}",
                    f"{slow:.3g}",
                    f"{fast:.3g}",
                    f"{slow / fast:.2f}",
                    f"{distances[label]:.0e}",
                ]
            )
            print(*rows[-1], sep="  ", file=sys.stderr)
    return rows


def against_itself(shrink: int) -> list[list[str]]:
    """Two ranks against one, variants of the workloads, and Krylov counts on two grids."""
    rows = []
    for name, full, dimension, pairs in [("w4", 1024, 2, 5), ("w1", 4096, 2, 3), ("w1", 256, 3, 3)]:
        n = full // shrink
        gains = [np.divide(*(ours(name, n, dimension, ranks)["seconds"] for ranks in (1, 2))) for _ in range(pairs)]
        spread = f"{np.median(gains):.2f} ({min(gains):.2f} to {max(gains):.2f})"
        rows.append([f"Gain from 2 ranks, {name.upper()} {size(n, dimension)}, median of {pairs} pairs", spread])
    for label, *runs in VARIANTS:
        times = [[ours(name, n // shrink, d, **given)["seconds"] for name, n, d, given in runs] for _ in range(2)]
        rows.append([f"Time of {label}", f"{np.divide(*np.min(times, axis=0)):.2f}"])
    for n in (128 // shrink, 1024 // shrink):
        result = ours("stiff", n, 2)
        rows.append(
            [
                f"Krylov iterations per Newton step, stiff step {size(n, 2)}",
                f"{result['krylov_iterations'] / result['newton_iterations']:.1f}",
            ]
        )
    return rows


def main() -> None:
    """Run the comparisons."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("accuracy", "peers", "itself"))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true")
    mode.add_argument("--quick", action="store_true", help="a quarter of the cells a side, to try the set-up")
    arguments = parser.parse_args()
    shrink = 4 if arguments.quick else 1
    tables = {
        "accuracy": (
            ["Workload", "Peer", "Peer, s", "Its error", "parpme, s", "Its error", "Ratio"],
            work_precision.contests,
        ),
        "peers": (["Workload", "Peer", "Peer, s", "parpme, s", "Ratio", "Distance"], against_peers),
        "itself": (["Measure", "Value"], against_itself),
    }
    for name in [arguments.only] if arguments.only else tables:
        publish("performance", name, tables[name][0], tables[name][1](shrink), arguments.write)


if __name__ == "__main__":
    main()
