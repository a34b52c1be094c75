"""Each part that parpme writes itself, against what PETSc offers in its place.

The two run in turn, and each keeps its best time. With --write, updates the table of docs/architecture.md.
"""

import argparse
import sys

from benchmarks.pages import publish
from benchmarks.runner import measure, size
from parpme.launcher import default_launcher

# Our part, the other, workload, size, dimension, ranks, the variables that select the other, and rounds.
CONTESTS = [
    ("Stencil kernels, fused step", "AIJ `MatMult`", "w1", 2048, 2, 1, {"BACKEND": "aij"}, 1),
    ("Multigrid", "PCMG", "w2", 512, 2, 1, {"PETSC_OPTIONS": "-pc_type mg -pc_mg_levels 7"}, 1),
    ("Multigrid", "GAMG", "w2", 512, 2, 1, {"PETSC_OPTIONS": "-pc_type gamg"}, 1),
    ("Line search", "`bt`", "w2", 512, 2, 1, {"PETSC_OPTIONS": "-snes_linesearch_type bt"}, 5),
    ("Redistribution, in multigrid", "SF", "w2", 1024, 2, 2, {"SCATTER": "1"}, 2),
    ("Redistribution, to pencils", "SF", "cut_rows", 160, 3, 2, {"SCATTER": "1"}, 2),
]


def main() -> None:
    """Run the contests."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    arguments, rows = parser.parse_args(), []
    for own, other, name, n, dimension, ranks, variables, rounds in CONTESTS:
        launcher = [*default_launcher(), "-n", ranks] if ranks > 1 else []
        module = "benchmarks.scatter" if "SCATTER" in variables else "benchmarks.ours"
        command = [*launcher, sys.executable, "-m", module, name, n, dimension]
        pairs = [(measure(command), measure(command, **variables)) for _ in range(rounds)]
        ratios = []
        for key in ("seconds", "peak_memory_bytes"):
            ours, theirs = (min(result.get(key, 0) for result in side) for side in zip(*pairs))
            ratios.append(f"{theirs / ours:.2f}" if ours else "")
        workload = "W4, cut along x," if name == "cut_rows" else name.upper()
        rows.append([own, other, f"{workload} {size(n, dimension)}, {ranks} rank{'s' * (ranks > 1)}", *ratios])
        print(*rows[-1], sep="  ", file=sys.stderr)
    heads = ["Ours", "Instead", "Workload", "Its time over ours", "Its peak memory over ours"]
    publish("architecture", "own-parts", heads, rows, arguments.write)


if __name__ == "__main__":
    main()
