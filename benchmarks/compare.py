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

# Workload, size, dimension, peer, rounds. The rounds alternate, and each side keeps its best.
CONTESTS = [
    ("w1", 4096, 2, "devito", 3),
    ("w1", 256, 3, "devito", 3),
    ("w1", 4096, 2, "py_pde", 1),
    ("w1", 256, 3, "py_pde", 1),
    ("w2", 1024, 2, "fipy", 1),
    ("w3", 2048, 2, "rfftn", 3),
    ("w3", 192, 3, "rfftn", 3),
    ("w4", 1024, 2, "newton_krylov", 1),
]


def against_peers(shrink: int) -> list[list[str]]:
    """The main table."""
    python, rows = peers_python(), []
    for name, full, dimension, peer, rounds in CONTESTS:
        n = full // shrink
        engines = {"": {}, ", SciPy engine": {"PARPME_FFT": "scipy"}} if name in ("w3", "w4") else {"": {}}
        theirs, own = [], {label: [] for label in engines}
        for _ in range(rounds):
            result, expected = with_answer([python, "-m", "benchmarks.peers", peer, n, dimension])
            theirs.append(result)
            for label, variables in engines.items():
                result, found = with_answer([sys.executable, "-m", "benchmarks.ours", name, n, dimension], **variables)
                own[label].append(result)
                if not np.abs(found - expected).sum() < 1e-5 * np.abs(expected).sum():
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
                ]
            )
            print(*rows[-1], sep="  ", file=sys.stderr)
    return rows


def against_itself(shrink: int) -> list[list[str]]:
    """Two ranks against one, awkward sizes against round ones, and Krylov counts on two grids."""
    rows = []
    for name, full, dimension in [
        ("w2", 1024, 2),
        ("w4", 1024, 2),
        ("w1", 4096, 2),
        ("w1", 256, 3),
        ("array_loop", 4096, 2),
    ]:
        n = full // shrink
        one, two = np.min([[ours(name, n, dimension, ranks)["seconds"] for ranks in (1, 2)] for _ in range(2)], axis=0)
        label = "in-place array loop" if name == "array_loop" else name.upper()
        rows.append([f"Gain from 2 ranks, {label} {size(n, dimension)}", f"{one / two:.2f}"])
        if name in ("w2", "w4"):
            copies = min(ours(name, n, dimension, 2, COPIES="1")["seconds"] for _ in range(2))
            rows.append([f"Gain from 2 separate copies, {label} {size(n, dimension)}", f"{2 * one / copies:.2f}"])
    n = 1024 // shrink
    plain, reacting = np.min(
        [[ours(name, n, 2)["seconds"] for name in ("w2", "w2_reacting")] for _ in range(2)], axis=0
    )
    rows.append([f"Time of W2 {size(n, 2)} with the reaction u (1 − u), over without", f"{reacting / plain:.2f}"])
    for awkward, dimension in ((1021, 2), (127, 3)):
        pair = awkward // shrink, (awkward + 7) // 8 * 8 // shrink
        odd, even = np.min([[ours("w3", n, dimension)["seconds"] for n in pair] for _ in range(3)], axis=0)
        rows.append([f"Time of W3 {size(pair[0], dimension)} over {size(pair[1], dimension)}", f"{odd / even:.2f}"])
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
        "peers": (["Workload", "Peer", "Peer, s", "parpme, s", "Ratio"], against_peers),
        "itself": (["Measure", "Value"], against_itself),
    }
    for name in [arguments.only] if arguments.only else tables:
        publish("performance", name, tables[name][0], tables[name][1](shrink), arguments.write)


if __name__ == "__main__":
    main()
