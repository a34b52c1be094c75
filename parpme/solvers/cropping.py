"""Solve implicit stages of local operators on a box round the cells where something happens.

Outside that box φ(u) is at its level, to a small share of the tolerance, and u stays ρ. That solves the whole stage
if the box's own solution has not reached its faces, which is checked. The box is shared out evenly among the ranks.

A local term can make the faintest values matter. With one, u must be exactly at one of its zeros outside the box.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parpme.discretisation.geometry import OUTSIDE, WALLS
from parpme.discretisation.roots import count_leading, ladder
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.runtime import PETSc
from parpme.distributed.timing import SOLVER
from parpme.mesh.mesh import Mesh
from parpme.mesh.storage import Storage
from parpme.model.phi import General
from parpme.model.region import Range
from parpme.solvers.implicit import NewtonSolver
from parpme.solvers.newton import PetscSolvers
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, StageSolver, Work
from parpme.terms.bounds import SIGNS
from parpme.terms.local.total import LocalTerms
from parpme.terms.operators.quiet import quiet_range
from parpme.terms.operators.term import Terms, boundary_range, built, frozen_at


@dataclass(frozen=True)
class CroppingTuning:
    """Only the first changes the answer. A box that proves too small is made larger."""

    neglected: float = 1e-4
    """The share of the tolerance that the cells outside may take: too little to show in the sum of many steps."""
    fewest_cells: int = 2**16
    """On fewer, building a solver anew would cost more than it saves."""
    largest_share: float = 0.6
    """A box with more of the cells saves less than moving the fields costs."""
    halvings: int = 120
    """Of the range of u, in the search for values that send too little to matter. The last is ε² of it, and less."""
    front_lengths: float = 2.0
    """The diffusion lengths that a front is expected to move in a stage."""
    decay_lengths: float = 30.0
    """A tail falls by e in each diffusion length of its own, so by 1e-13 in these."""
    reaches: int = 4
    """Further room, in reaches of the stencil, as even the shortest step moves a front by some cells."""
    spare_share: float = 1 / 16
    """Room to grow into, so that a box serves for several steps."""
    side_multiple: int = 16
    """Multigrid can halve such a side four times with nested grids."""


CROPPING = CroppingTuning()


class _QuietRange(NamedTuple):
    """u is quiet from `low` to `high`, where no cell sends more than `leak` in the stage, and `base` is such a value.

    The other cells' influence is expected to end within a `margin` of cells.
    """

    base: float
    low: float
    high: float
    leak: float
    margin: float


def _bounding_box(mesh: Mesh, u: np.ndarray, quiet: Range) -> np.ndarray:
    """The ends [axis, end] of the cells that are not quiet. With none, each start lies beyond its stop. Collective."""
    flags, ends = ((u < quiet[0]) | (u > quiet[1])).reshape(mesh.shape), []  # NaN, outside a shape, is neither.
    rows = flags.any(axis=2)
    for line, start in zip((rows.any(axis=1), rows.any(axis=0), flags.any(axis=(0, 1))), mesh.start):
        found = np.flatnonzero(line) + start
        ends += [-found.min(initial=2**31), found.max(initial=-1) + 1]
    return (np.reshape(mesh.comm.max(*ends), (3, 2)) * [-1, 1]).astype(int)


class _Box(NamedTuple):
    """The `ends` [axis, end] of some cells, and the value `base` round them."""

    ends: np.ndarray
    base: float


class _Crop:
    """The `terms` and the `local` ones on a box, and the means to move fields in and out."""

    def __init__(self, terms: Terms, local: LocalTerms, box: _Box) -> None:
        whole, self.box = terms[0].operator.mesh, box
        partition = Partition.even(np.diff(box.ends).ravel().tolist(), whole.partition.parts)
        cells = whole.like(partition).cells
        planned = [replace(term, spec=term.spec.cropped(cells, box.base)) for term in terms]
        self.mesh = mesh = Mesh(whole.comm, partition, planned[0].spec.region)
        with ExitStack() as stack:
            self.terms = built(planned, Storage(mesh), stack)
            self.destroy = stack.pop_all().close
        blocks = mesh.partition.boxes() + box.ends[:, :1]
        self._move = Redistribution(whole.comm, whole.partition.boxes(), blocks)
        self._back = Redistribution(whole.comm, blocks, whole.partition.boxes())
        self.local = local.cropped(mesh, self._move.forward)
        self.u, *self._fields = (mesh.field() for _ in range(5))  # Also ρ, and a guess from three steps.

    def take(self, stage: Stage, guess: Guess) -> tuple[Stage, Guess]:
        """Their parts in the box."""
        rho, *rooms = self._fields
        self._move.forward(stage.rho, rho)
        for (_, field), room in zip(guess, rooms[: len(guess)], strict=True):
            self._move.forward(field, room)
        return replace(stage, rho=rho), [(factor, room) for (factor, _), room in zip(guess, rooms)]

    def put(self, u: np.ndarray) -> None:
        """Write the box's solution into a whole field."""
        self._back.forward(self.u, u)


class Workspace:
    """Newton's method on one box at a time, or on the whole mesh. It owns the SNES and the KSP that all of them use."""

    def __init__(self, terms: Terms, local: LocalTerms) -> None:
        self.terms, self.local, self.petsc = terms, local, PetscSolvers(terms)
        self._crop: _Crop | None = None
        with ExitStack() as until_built:
            until_built.callback(self.petsc.destroy)
            self.solver = NewtonSolver(terms, local, self.petsc)
            until_built.pop_all()

    def fit_to(self, box: _Box) -> _Crop:
        """Make the solver that of a box."""
        if self._crop is None or self._crop.box is not box:
            self._release()
            self._crop = crop = _Crop(self.terms, self.local, box)
            self.solver = NewtonSolver(crop.terms, crop.local, self.petsc)
        return self._crop

    def fit_to_all(self) -> None:
        """Make it that of the whole mesh."""
        if self._crop:
            self._release()
            self.solver = NewtonSolver(self.terms, self.local, self.petsc)

    def _release(self) -> None:
        self.solver.destroy()
        if self._crop:
            self._crop.destroy()
        self._crop = None

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._release()
        self.petsc.destroy()


class CroppingSolver(StageSolver):
    """Crops while it can. The box only grows, and once it is too large, that is for good."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._terms, self._mesh = workspace, workspace.terms, workspace.local.mesh
        self.snes, self.ksp = workspace.petsc.snes, workspace.petsc.krylov.ksp
        self._margin_factor = 1.0  # Doubled whenever a box proves too small.
        self._box: _Box | None = None
        # PETSc's other solvers may rely on the grid.
        self._may_crop = (
            self._mesh.count >= CROPPING.fewest_cells
            and all(term.can_crop and term.operator.stencil for term in self._terms)
            and not any(PETSc.Options().hasName(name) for name in ("pc_type", "snes_type"))
        )
        self._shape = np.array(self._mesh.partition.shape)
        self._reach = max(term.operator.stencil.reach if term.operator.stencil else 0 for term in self._terms)
        self._is_open = self._mesh.region.is_window

    def for_another_run(self) -> StageSolver:
        return CroppingSolver(self._workspace)

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        workspace, spent = self._workspace, Work()
        with SOLVER:
            quiet = self._quiet_range(stage) if self._may_crop and stage.moving is None else None
            while quiet and (box := self._fitting(stage, quiet)):
                self._box, crop = box, workspace.fit_to(box)
                result = workspace.solver.solve(*crop.take(stage, guess), crop.u)
                spent += result.work
                if result.outcome is None:
                    return StageResult(None, spent)
                if not self._has_spilt(crop, quiet):
                    return StageResult(self._completed(crop, stage, quiet, result.outcome, u), spent)
                self._margin_factor *= 2
            self._box = None
            workspace.fit_to_all()
        result = workspace.solver.solve(stage, guess, u)
        return StageResult(result.outcome, spent + result.work)

    def _quiet_range(self, stage: Stage) -> _QuietRange | None:
        """What counts as quiet in a stage. None if all is; or if nothing is, which ends cropping."""
        mesh, terms, values = self._mesh, self._terms, boundary_range(self._terms, stage.time)
        bounds, usual = values.enclose(*mesh.extremes(stage.rho)[:2]), values.enclose(*stage.seen)
        if not 0 < bounds[1] - bounds[0] < math.inf:
            return None
        base = values.low
        if values.is_empty:  # A corner is the likeliest cell to be at rest.
            corner = mesh.comm.mpi.bcast(float(stage.rho[0]) if mesh.size else math.nan)
            base = bounds[0] if math.isnan(corner) else corner
        size = values.size_from(mesh.distance(stage.rho, base))
        leak = CROPPING.neglected * stage.tolerance * size / mesh.population
        phis = [(stage.gamma * term.rate, term.phi.on(*usual)) for term in frozen_at(terms, stage.time)]

        # On each side of the values that send nothing, find how far those reach that send no more than the leak.
        tolerances, margin = [], 0.0
        for flat, bound in zip(np.clip(quiet_range(terms, base), *bounds), bounds):
            u = ladder(flat, bound - flat, CROPPING.halvings)
            sent = np.sum([rate * np.abs(phi(u) - phi.at(base)) for rate, phi in phis], axis=0)
            rung = count_leading(sent[:-1] > leak)
            tolerances.append(abs(u[rung] - flat))
            if rung:
                front, tail = (math.sqrt(sent[k] / abs(u[k] - base) / (2 * mesh.dimension)) for k in (0, rung - 1))
                margin = max(margin, CROPPING.front_lengths * front + CROPPING.decay_lengths * tail)
        # A formula is known only on the values that u has had.
        known = usual if any(isinstance(term.phi, General) for term in terms) else bounds
        low, high = np.clip(quiet_range(terms, base, (tolerances[0], tolerances[1])), *known).tolist()
        if self._workspace.local:
            low, high, leak = base, base, 0.0
        is_level = low <= base and max(base, values.high) <= high
        self._may_crop = is_level and math.isfinite(margin) and self._stays(base, stage, usual)
        return _QuietRange(base, low, high, leak, margin) if self._may_crop else None

    def _stays(self, value: float, stage: Stage, usual: Range) -> bool:
        """Whether the local terms leave a value as it is in all cells. Only the `usual` ones may be tried."""
        local = self._workspace.local
        if not (local and stage.local_time):
            return True
        return usual[0] <= value <= usual[1] and not any(local.extreme(value, stage.time, sign) for sign in SIGNS)

    def _fitting(self, stage: Stage, quiet: _QuietRange) -> _Box | None:
        """A box that has room for a stage, new or not. None if there is none worth having, which may end cropping."""
        old, active = self._box, _bounding_box(self._mesh, stage.rho, (quiet.low, quiet.high))
        if (active[:, 0] > active[:, 1]).any():
            return old if old and quiet.low <= old.base <= quiet.high else None
        margin = math.ceil(
            min(self._margin_factor * (quiet.margin + CROPPING.reaches * self._reach), self._shape.max())
        )
        wanted = (active + [-margin, margin]).clip(0, self._shape[:, None])
        if old:
            wanted = np.column_stack([np.minimum(wanted, old.ends)[:, 0], np.maximum(wanted, old.ends)[:, 1]])
            if np.array_equal(wanted, old.ends) and quiet.low <= old.base <= quiet.high:
                return old
        lengths, multiple = np.diff(wanted).ravel() * (1 + CROPPING.spare_share), CROPPING.side_multiple
        sides = np.minimum(multiple * np.ceil(lengths / multiple).astype(int), self._shape)
        starts = ((wanted.sum(axis=1) - sides) // 2).clip(0, self._shape - sides)
        box = np.column_stack([starts, starts + sides])
        meets_edge = ((box[:, 0] == 0) | (box[:, 1] == self._shape))[3 - self._mesh.dimension :].any()
        is_small = bool(np.prod(sides / self._shape) <= CROPPING.largest_share)
        self._may_crop = is_small and (self._is_open or not meets_edge) and self._is_inside(box)
        return _Box(box, quiet.base) if self._may_crop else None

    def _is_inside(self, box: np.ndarray) -> bool:
        """Whether all its cells are in the domain."""
        mesh = self._mesh
        cells = tuple(slice(*ends) for ends in np.maximum(box - mesh.box[:, :1], 0))
        is_outside = mesh.outside_as(True, np.zeros(mesh.size, dtype=bool)).reshape(mesh.shape)
        return not mesh.comm.max(bool(is_outside[cells].any()))[0]

    def _has_spilt(self, crop: _Crop, quiet: _QuietRange) -> bool:
        """Whether the solution has reached a face that is not one of the whole box."""
        first, stop = (_bounding_box(crop.mesh, crop.u, (quiet.low, quiet.high)) + crop.box.ends[:, :1]).T
        before, after = first < crop.box.ends[:, 0] + self._reach, stop > crop.box.ends[:, 1] - self._reach
        return bool((before & (crop.box.ends[:, 0] > 0) | after & (crop.box.ends[:, 1] < self._shape)).any())

    def _completed(self, crop: _Crop, stage: Stage, quiet: _QuietRange, outcome: Outcome, u: np.ndarray) -> Outcome:
        """Fill the whole field, and tell its outcome. What the quiet cells might have sent counts as residual."""
        u[:] = stage.rho
        crop.put(u)
        low, high, total = self._mesh.extremes(u)
        leaked = 2 * quiet.leak * (self._mesh.population - crop.mesh.count)
        gains = dict(outcome.gains)
        stray = 0.0 if self._is_open else abs(gains.pop(WALLS[OUTSIDE], 0.0))  # It has left the box, not the domain.
        return replace(
            outcome, low=low, high=high, total=total, gains=gains, residual=outcome.residual + leaked + stray
        )

    def destroy(self) -> None:
        self._workspace.destroy()
