"""What the busiest rank sends in a step, from the shapes of the blocks. Nothing here allocates a grid."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from parpme.distributed.partition import Partition, stored
from parpme.solvers.banded import BANDED
from parpme.solvers.krylov import KRYLOV
from parpme.solvers.multigrid.tuning import MULTIGRID
from parpme.stepping.plan import Plan
from parpme.studies.workload import StepKind, Workload
from parpme.terms.operators.multilevel.grids import GridPair, transform_layout
from parpme.terms.operators.operator import OperatorSpec

DOUBLE_BYTES, SINGLE_BYTES = 8, 4


@dataclass(frozen=True)
class SolverCounts:
    """How often the parts of a step communicate, besides their products with the operators."""

    explicit_reductions: int = 1
    step_reductions: int = 6
    """The reductions of an explicit step; and of any other, for its bounds, its control and the ranks' errors."""
    newton_reductions: int = 4
    """The linearisation, the residual, and the line search's two."""
    krylov_reductions: int = 2
    cycle_exchanges: int = 5
    """On each level of a V-cycle: four sweeps, and two transfers whose coarser faces together count as one."""
    set_up_exchanges: int = 2
    """On each level, for the diagonal of a new Jacobian."""


COUNTS = SolverCounts()


@dataclass(frozen=True)
class Traffic:
    """The `numbers` that a rank sends, their `bytes` and `messages`, and the `rounds` in which it waits for others."""

    numbers: float = 0.0
    bytes: float = 0.0
    messages: float = 0.0
    rounds: float = 0.0

    @staticmethod
    def of(numbers: float, width: int, messages: float) -> "Traffic":
        """One round, of numbers that are `width` bytes each."""
        return Traffic(numbers, numbers * width, messages, float(messages > 0))

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other))))

    def __mul__(self, count: float) -> "Traffic":
        return Traffic(*(count * value for value in astuple(self)))


def _holders(partition: Partition) -> list[int]:
    """Along each axis, how many blocks are not empty."""
    return [len(set(cuts.tolist())) - 1 for cuts in partition.cuts]


def _neighbours(partition: Partition, wraps: tuple[bool, ...]) -> list[int]:
    """Along each axis, on how many sides the busiest block has another."""
    return [2 if wrapped and count > 1 else min(count - 1, 2) for count, wrapped in zip(_holders(partition), wraps)]


def _wraps(spec: OperatorSpec) -> tuple[bool, ...]:
    return stored(spec.region.frame.wraps, False)


def faces(partition: Partition, wraps: tuple[bool, ...], layers: int = 1, width: int = DOUBLE_BYTES) -> Traffic:
    """An exchange of some layers of cells with the blocks that share a face."""
    block, sides = partition.largest, _neighbours(partition, wraps)
    return Traffic.of(sum(layers * count * math.prod(block) / n for count, n in zip(sides, block)), width, sum(sides))


def _shell(partition: Partition, wraps: tuple[bool, ...], layers: int, width: int) -> Traffic:
    """The same with those at edges and corners too."""
    block, sides = partition.largest, _neighbours(partition, wraps)
    grown = (min(n + layers * count, whole) for n, count, whole in zip(block, sides, partition.shape))
    met = (min(1 + count * math.ceil(layers / n), parts) for n, count, parts in zip(block, sides, partition.parts))
    return Traffic.of(math.prod(grown) - math.prod(block), width, math.prod(met) - 1)


def pencil_cells(partition: Partition) -> int:
    """The most cells that a rank has while it transforms whole rows. In 1D that is all of them."""
    pz, py, px = partition.parts
    return math.prod(Partition.even(partition.shape, (pz, py * px, 1)).largest)


def _transposes(spec: OperatorSpec, partition: Partition, width: int) -> Traffic:
    """The transposes of a convolution, there and back. Each axis that is open is padded before the next transpose."""
    (pz, py, px), shape = partition.parts, partition.shape
    periods = stored(spec.region.boundary.period(shape[::-1][: spec.region.grid.dimension]), 1)
    _, along_y, along_x = (1 if period else 1 + min((spec.reach or n) / n, 1) for period, n in zip(periods, shape))
    cells, row = pencil_cells(partition), py * px
    # Blocks that are cut along x are first made into pencils.
    one_way = Traffic.of(cells * (1 - 1 / px), width, px - 1)
    one_way += Traffic.of(cells * along_x * (1 - 1 / row), width, row - 1)
    return (one_way + Traffic.of(cells * along_x * along_y * (1 - 1 / pz), width, pz - 1)) * 2


def _stencil(spec: OperatorSpec, partition: Partition, width: int) -> Traffic:
    """Its halo is in double precision, whatever the field's is."""
    layers, wraps = spec.reach or max(partition.shape), _wraps(spec)
    return faces(partition, wraps) if layers <= 1 else _shell(partition, wraps, layers, DOUBLE_BYTES)


def _multilevel(spec: OperatorSpec, partition: Partition, width: int) -> Traffic:
    """The shells of each level, the way to the ranks that take the coarsest one's FFT and back, and that FFT."""
    ranks, wraps, dimension = math.prod(partition.parts), _wraps(spec), spec.region.grid.dimension
    chain = GridPair.chain(partition, spec.region.boundary, dimension)
    total = sum((_shell(grids.fine, wraps, grids.level.reach, width) for grids in chain), Traffic())
    total = sum((_shell(grids.coarse, wraps, 1, width) for grids in chain[:-1]), total)
    coarsest = chain[-1].coarse
    members, pencils = transform_layout(coarsest.shape[::-1][:dimension], ranks)
    # A pencil meets a row of blocks, and all those between it and the next member.
    served, cells = ranks / len(members), math.prod(coarsest.largest)
    partners = min(max(served, partition.parts[2]), ranks - 1)
    returned = (cells + _shell(coarsest, wraps, chain[-1].level.taps // 2, width).numbers) * served
    blocks, targets = coarsest.boxes()[members], pencils.boxes()
    sides = np.minimum(blocks, targets)[:, :, 1] - np.maximum(blocks, targets)[:, :, 0]
    kept = int(sides.clip(0).prod(axis=1).min())  # The cells that a member has both in its block and in its pencil.
    total += Traffic.of(cells - kept, width, partners) + Traffic.of(returned - kept, width, partners)
    return total + _transposes(spec, pencils, width)


def _whole_lines(spec: OperatorSpec, partition: Partition, width: int) -> Traffic:
    """A block is traded, there and back, along each axis that is cut. All is in double precision."""
    cells = math.prod(partition.largest)
    return sum((Traffic.of(cells * (1 - 1 / p), DOUBLE_BYTES, p - 1) for p in partition.parts), Traffic()) * 2


PRODUCTS: dict[str, Callable[[OperatorSpec, Partition, int], Traffic]] = {
    "fft": _transposes,
    "diagonalised": _whole_lines,
    "multilevel": _multilevel,
    "multilevel-aij": _multilevel,
}
"""By the backend's name. Any other is taken to fetch the cells within its reach."""


def product(spec: OperatorSpec, partition: Partition, width: int = DOUBLE_BYTES) -> Traffic:
    """The traffic of one application of an operator."""
    return PRODUCTS.get(spec.name, _stencil)(spec, partition, width)


def reduction(ranks: int) -> Traffic:
    """By recursive doubling, each rank sends a few numbers in each of log₂ P rounds."""
    return Traffic.of(1, DOUBLE_BYTES, 1) * math.ceil(math.log2(ranks))


def _levels(partition: Partition, wraps: tuple[bool, ...]) -> tuple[Traffic, Traffic]:
    """One exchange on each level of multigrid; and the moves of whole blocks, where a level has fewer ranks."""
    exchanges = moves = Traffic()
    while math.prod(partition.shape) > MULTIGRID.coarsest_cells:
        coarse = partition.halved()
        exchanges += faces(partition, wraps)
        if (joined := math.prod(_holders(partition)) / math.prod(_holders(coarse))) > 1:
            moves += Traffic.of(math.prod(coarse.largest) * (1 - 1 / joined), DOUBLE_BYTES, math.ceil(joined) - 1)
        partition = coarse
    return exchanges, moves


def is_direct(plan: Plan) -> bool:
    """Whether Newton's systems are banded, and are solved without iterations."""
    grid, ranks = plan.problem.grid, math.prod(plan.equation.partition.parts)
    return grid.dimension == 1 and plan.problem.operator.is_local and (ranks == 1 or grid.size <= BANDED.most_shared)


def has_cycles(plan: Plan, work: Workload) -> bool:
    """Whether its steps are so stiff that the Krylov method takes V-cycles."""
    mild = KRYLOV.mild_stencil_sigma if plan.problem.operator.is_local else KRYLOV.mild_sigma
    return work.kind is StepKind.IMPLICIT and not is_direct(plan) and work.limits * (1 - mild) > mild


def in_step(plan: Plan, work: Workload, krylov: float) -> Traffic:
    """The traffic of a mean step, with so many Krylov iterations in each of Newton's."""
    equation, partition = plan.equation, plan.equation.partition
    total = reduction(math.prod(partition.parts))

    def products(terms: list[OperatorSpec], width: int = DOUBLE_BYTES) -> Traffic:
        return sum((product(spec, partition, width) for spec in terms), Traffic())

    explicit, implicit = ([term.spec for term in terms] for terms in (equation.explicit, equation.implicit))
    if work.kind is StepKind.EXPLICIT:
        reductions = COUNTS.step_reductions if plan.adaptive else COUNTS.explicit_reductions
        return (products(explicit) + total * reductions) * work.units
    if work.kind is StepKind.STABILISED:
        return products(implicit) * work.units + total * COUNTS.step_reductions
    levels, moves = (part * has_cycles(plan, work) for part in _levels(partition, _wraps(implicit[0])))
    is_single = len(implicit) == 1 and implicit[0].is_uniform and plan.problem.grid.size >= KRYLOV.fewest_single
    iteration = products(implicit, SINGLE_BYTES if is_single else DOUBLE_BYTES)
    iteration += levels * COUNTS.cycle_exchanges + moves + total * COUNTS.krylov_reductions
    newton = products(implicit) + levels * COUNTS.set_up_exchanges + moves + total * COUNTS.newton_reductions
    if is_direct(plan):  # All ranks gather the diagonal and the right-hand side.
        theirs = 2 * (plan.problem.grid.size - math.prod(partition.largest))
        newton, iteration = newton + total + Traffic(theirs, theirs * DOUBLE_BYTES), Traffic()
    once = products(explicit + implicit) + total * COUNTS.step_reductions  # With the residual of the first guess.
    return once + (newton + iteration * krylov) * work.units
