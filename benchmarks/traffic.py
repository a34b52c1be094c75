"""A model of what the busiest rank sends in one application of an operator, against counted traffic.

With --write, updates the table of docs/performance.md.
"""

import argparse
import json
import math
from collections.abc import Sequence

import parpme as pm
from benchmarks.pages import publish
from parpme.errors import format_bytes
from tests.launch import on_ranks

# Cells a side, and ranks.
COUNTED = [(192, 2), (128, 8), (192, 64)]
PROJECTED = (1024, 4096)
BACKENDS = ("stencil", "fft", "multilevel")


def _ghosts(block: Sequence[int], parts: Sequence[int], width: int) -> int:
    """The cells within a width of a block that other ranks hold."""
    return math.prod(side + width * min(p - 1, 2) for side, p in zip(block, parts)) - math.prod(block)


def _transposes(n: int, parts: Sequence[int]) -> float:
    """The numbers that a rank sends for the FFT of n³ cells."""
    (pz, py, _), modes = parts, n * n * (n + 1) / math.prod(parts)
    return modes * (4 * (1 - 1 / py) + 8 * (1 - 1 / pz))


def model(n: int, ranks: int, backend: str) -> float:
    """Bytes for n³ cells with an exterior."""
    from parpme.discretisation.boundaries import BOUNDARIES
    from parpme.distributed.partition import Partition
    from parpme.terms.operators.multilevel.grids import GridPair, transform_layout

    partition = Partition.choose([n] * 3, ranks, pencils=backend == "fft")
    parts, block = partition.parts, partition.largest
    if backend == "stencil":
        return sum(8 * min(p - 1, 2) * math.prod(block) / side for p, side in zip(parts, block))
    if backend == "fft":
        return 8 * _transposes(n, parts)
    first, second = GridPair.chain(partition, BOUNDARIES["exterior"], 3)
    halos = sum(_ghosts(grids.fine.largest, parts, grids.level.reach) for grids in (first, second))
    halos += _ghosts(first.coarse.largest, parts, 1)
    members, pencils = transform_layout(second.coarse.shape, ranks)
    coarse = second.coarse.largest
    returned = (math.prod(coarse) + _ghosts(coarse, parts, 2)) * ranks / len(members)
    moved = (math.prod(coarse) + returned) * (1 - 1 / ranks)
    return 8 * (halos + moved + _transposes(second.coarse.shape[0], pencils.parts))


def count(n: int) -> None:
    """Print the most bytes and messages that a rank sends, with each backend."""
    from parpme.distributed import timing
    from parpme.distributed.communicator import Communicator

    sent = []
    for backend in BACKENDS:
        operator = pm.Laplacian() if backend == "stencil" else pm.FractionalLaplacian(1.0)
        with pm.matrix(operator, pm.Grid([-8] * 3, 8, n), backend=backend) as mat:
            before = dict(timing.traffic)
            mat.mult(*mat.createVecs())
            sent.append(Communicator.of().max(*(timing.traffic[name] - before[name] for name in ("bytes", "messages"))))
    if Communicator.of().rank == 0:
        print(json.dumps(sent))


def main() -> None:
    """Compare, and project."""
    from benchmarks import traffic  # Under its own name, so that the ranks can import it.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write, rows = parser.parse_args().write, []
    for n, ranks in [*COUNTED, PROJECTED]:
        sizes = [model(n, ranks, backend) for backend in BACKENDS]
        rows.append([f"{n}³ on {ranks}, modelled", *map(format_bytes, sizes), f"1/{sizes[1] / sizes[2]:.1f}"])
        if (n, ranks) in COUNTED:
            found = json.loads(on_ranks(ranks, traffic.count, n))
            cells = (f"{format_bytes(size)} in {messages:.0f}" for size, messages in found)
            rows.append([f"{n}³ on {ranks}, counted", *cells, f"1/{found[1][0] / found[2][0]:.1f}"])
    heads = ["Cells and ranks", "Laplacian", "`fft`", "`multilevel`", "Over `fft`"]
    publish("performance", "traffic", heads, rows, write)


if __name__ == "__main__":
    main()
