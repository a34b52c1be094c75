"""How much memory a run will take, and how much there is."""

import math
import os
import resource
from pathlib import Path

from parpme.errors import InputError, format_bytes
from parpme.maths.weights.stencil import Stencil
from parpme.parallel.backends import row_length
from parpme.parallel.backends.fft import transform_lengths
from parpme.parallel.runtime import check_index_width
from parpme.parallel.team import Team
from parpme.scheme.plan import Group, Plan

INTERPRETER = 230e6
"""Python with PETSc, MPI, Numba and HDF5 loaded."""


def _matrix_entries(plan: Plan, group: Group) -> float:
    """Entries in the largest rank's rows."""
    grid = plan.problem.grid
    return math.prod(plan.partition.largest) * min(row_length(group.weights, grid.cells) + 1, grid.size)


def _backend_bytes(plan: Plan, group: Group) -> tuple[float, float]:
    """What a backend keeps, and what it needs on top of that while it is built."""
    grid, block = plan.problem.grid, plan.partition.largest
    cells, ranks = math.prod(block), math.prod(plan.partition.parts)
    if group.backend == "aij":
        entries = _matrix_entries(plan, group)
        return 12 * entries + 24 * cells, 14 * entries + 60e6
    if group.backend == "stencil":
        reach = group.weights.reach or max(grid.cells)
        rim = min(1.0, sum(reach / side for side, n in zip(block, plan.partition.shape) if n > 1) / grid.dimension)
        links = cells * rim * row_length(group.weights, grid.cells) / (1 if isinstance(group.weights, Stencil) else 2)
        return 24 * links, 60 * links
    lengths = transform_lengths(group.weights, grid.cells, grid.boundary)
    share = cells * (ranks if grid.dimension == 1 else 1)
    padded = share * math.prod(lengths) / grid.size
    spectrum = 8 * share * (1 if grid.boundary == "reflect" else lengths[0] / grid.cells[0]) * (2 - 1 / ranks)
    symbol = (
        8 * share if grid.boundary == "reflect" else padded * (2 if group.weights.even and grid.dimension == 3 else 4)
    )
    table = 24 * (padded / 2**grid.dimension if group.weights.even else padded / 2)
    rows = 64 * share if grid.dimension == 1 else 0
    return spectrum + symbol + rows + 8 * cells * (grid.boundary == "exterior"), table


def estimate(plan: Plan) -> float:
    """The peak memory of the largest rank, in bytes."""
    fused = len(plan.explicit) == 1 and plan.explicit[0].backend == "stencil"
    fields = 1.0 + (plan.problem.source is not None)
    if plan.explicit:
        fields += (plan.explicit[0].phi.coefficients is None) if fused else 1 + len(plan.explicit)
    if plan.implicit:
        fields += 17 + bool(plan.explicit or plan.problem.source) + 40 * (len(plan.implicit) > 1)
    elif plan.adaptive:
        fields += 2
    sizes = [_backend_bytes(plan, group) for group in plan.groups]
    building = max((extra for _, extra in sizes), default=0)
    return INTERPRETER + sum(kept for kept, _ in sizes) + max(8 * fields * math.prod(plan.partition.largest), building)


def _kilobytes(path: str, name: str) -> float | None:
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return None
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith(name)), None)


def peak() -> float:
    """The most memory that this process has held."""
    # ru_maxrss starts at the parent's size, so it is only the fallback; it is in bytes where /proc is missing.
    return _kilobytes("/proc/self/status", "VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def capacity() -> float:
    """The memory of this node, or the lower limit that a batch system or container has set."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                path = "/sys/fs/cgroup" / file
                if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                    limits.append(float(text))
    return min(limits)


def refuse_if_too_large(plan: Plan, ranks_on_node: int, available: float) -> None:
    """Refuse a run that PETSc cannot number, or that one node cannot hold its share of."""
    check_index_width(plan.problem.grid.size)
    needed = estimate(plan) * ranks_on_node
    for group in plan.groups:
        entries = _matrix_entries(plan, group)
        if group.backend == "aij" and (26 * entries * ranks_on_node > available or entries >= 2**31):
            total = entries * math.prod(plan.partition.parts)
            raise InputError(
                f"the assembled matrix would have {total:.2g} entries and take {format_bytes(12 * total)}, and twice "
                f'that to build; a node has {format_bytes(available)}. Use "auto", which stores no matrix.',
                "solver.backend",
            )
    if needed > available:
        raise InputError(
            f"the run needs about {format_bytes(needed)} on a node that has {format_bytes(available)}. "
            "Use fewer cells or more nodes. PARPME_MEMORY, in bytes, overrides the node's size.",
            "grid.cells",
        )


def available() -> float:
    """The memory that a run may use on this node."""
    try:
        return float(os.environ.get("PARPME_MEMORY") or capacity())
    except ValueError:
        raise InputError("it is not a number. Give bytes, as 64e9.", "PARPME_MEMORY") from None


def check_fit(plan: Plan, team: Team) -> None:
    """Refuse, on all ranks, a run that some node cannot hold."""
    neighbours = len(team.on_node(None))
    with team.together():
        refuse_if_too_large(plan, neighbours, available())
