"""A model of what the busiest rank sends in one application of an operator, against counted traffic.

With --write, updates the table of docs/performance.md.
"""

import argparse
import json
import math

import parpme as pm
from benchmarks.pages import publish
from parpme.errors import format_bytes
from tests.launch import on_ranks

CHECKED = [(64, 2), (64, 8), (12, 16)]


def model(n: int, ranks: int, fractional: bool) -> tuple[float, int, str]:
    """Bytes and messages for n³ cells with an exterior, and the grid of ranks."""
    from parpme.distributed.partition import Partition
    from parpme.terms.operators.fft.axes import rounds_for
    from parpme.terms.operators.fft.pencils import MESSAGE

    partition = Partition.choose([n] * 3, ranks, pencils=fractional)
    (pz, py, _), block = partition.parts, partition.largest
    label = " × ".join(map(str, partition.parts[::-1]))
    if not fractional:
        faces = [min(p - 1, 2) for p in partition.parts]
        return (sum(8 * count * math.prod(block) / side for count, side in zip(faces, block)), sum(faces), label)
    cells, modes = n**3 / ranks * (n + 1) / n, math.ceil((n + 1) / py)
    rounds = math.ceil(modes / max(1, MESSAGE // (block[0] * 2 * n)))
    first = rounds_for(cells / py)
    return 32 * cells * (1 - 1 / py) + 64 * cells * (1 - 1 / pz), 2 * (py - 1) * first + 2 * (pz - 1) * rounds, label


def count(n: int, fractional: bool) -> None:
    """Print the most that a rank sends."""
    from parpme.distributed import timing
    from parpme.distributed.communicator import Communicator

    with pm.matrix(pm.FractionalLaplacian(1.0 if fractional else 2.0), pm.Grid([-8] * 3, 8, n)) as mat:
        before = dict(timing.traffic)
        mat.mult(*mat.createVecs())
        sent = Communicator.of().max(*(timing.traffic[name] - before[name] for name in ("bytes", "messages")))
    if Communicator.of().rank == 0:
        print(json.dumps(sent))


def main() -> None:
    """Compare, and project."""
    from benchmarks import traffic  # Under its own name, so that the ranks can import it.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, rows = parser.parse_args().write, []
    for name, fractional in (("Laplacian", False), ("fractional", True)):
        for n, ranks in [*CHECKED, (1024, 4096)]:
            size, messages, parts = model(n, ranks, fractional)
            counted = "projection only"
            if (n, ranks) in CHECKED:
                found = json.loads(on_ranks(ranks, traffic.count, n, fractional))
                counted = f"{format_bytes(found[0])}, {found[1]:.0f}"
            rows.append([f"{name}, {n}³", parts, f"{format_bytes(size)}, {messages}", counted])
    publish("performance", "traffic", ["Operator", "Ranks", "Model: bytes, messages", "Counted"], rows, write)


if __name__ == "__main__":
    main()
