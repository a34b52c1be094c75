"""Solve implicit stages of local operators on a box round the cells where something happens.

Outside that box φ(u) is at its level, to a small share of the tolerance, and u stays ρ. That solves the whole stage
if the box's own solution has not reached its faces, which is checked. The box is shared out evenly among the ranks.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parpme.distributed.layout import Layout
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.runtime import PETSc
from parpme.distributed.timing import SOLVER
from parpme.linalg.exchange import no_flows
from parpme.model.phi import General
from parpme.model.region import Range
from parpme.solvers.implicit import StageSolver
from parpme.solvers.newton import Newton
from parpme.solvers.reaction import Reaction
from parpme.solvers.stage import Guess, Outcome, Stage, StageResult, Terms, Work, plateau, surroundings

FEWEST = 2**16
"""On fewer cells, building a solver anew would cost more than it saves."""
LARGEST_SHARE = 0.6
NEGLECTED = 1e-4
"""The share of the tolerance that the cells outside may take."""
HALVINGS = 120
"""The range of u is halved so often in the search for values that send too little to matter."""
DECAY_LENGTHS = 30
"""After so many, a tail has fallen by 1e-13."""


class _Calm(NamedTuple):
    """u is quiet from `low` to `high`, where no cell sends more than `leak` in the stage, and `base` is such a value.

    The other cells' influence is expected to end within a `margin` of cells.
    """

    base: float
    low: float
    high: float
    leak: float
    margin: float


def _bounding_box(layout: Layout, u: np.ndarray, quiet: Range) -> np.ndarray:
    """The ends [axis, end] of the cells that are not quiet. With none, each start lies beyond its stop. Collective."""
    flags, ends = ((u < quiet[0]) | (u > quiet[1])).reshape(layout.shape), []  # NaN, outside a shape, is neither.
    rows = flags.any(axis=2)
    for line, start in zip((rows.any(axis=1), rows.any(axis=0), flags.any(axis=(0, 1))), layout.start):
        found = np.flatnonzero(line) + start
        ends += [-found.min(initial=2**31), found.max(initial=-1) + 1]
    return (np.reshape(layout.comm.max(*ends), (3, 2)) * [-1, 1]).astype(int)


class _Crop:
    """The terms on a `box` of cells [axis, end], with `base` round it, and the means to move fields in and out."""

    def __init__(self, terms: Terms, box: np.ndarray, base: float) -> None:
        whole, self.box, self.base = terms[0].operator.layout, box, base
        layout = whole.like(Partition.even(np.diff(box).ravel().tolist(), whole.partition.parts))
        specs = [term.operator.spec.cropped(layout.cells, base) for term in terms]
        self.layout = layout = layout.cut_to(specs[0].domain)
        with ExitStack() as stack:
            self.terms = []
            for term, spec in zip(terms, specs):
                self.terms.append(replace(term, operator=spec.build(layout)))
                stack.callback(self.terms[-1].operator.destroy)
            self.destroy = stack.pop_all().close
        blocks = layout.partition.boxes() + box[:, :1]
        self._move = Redistribution(whole.comm, whole.partition.boxes(), blocks)
        self._back = Redistribution(whole.comm, blocks, whole.partition.boxes())
        self.u, *self._fields = (layout.field() for _ in range(5))

    def take(self, stage: Stage, guess: Guess) -> tuple[Stage, Guess]:
        """Their parts in the box."""
        for field, part in zip(
            [stage.rho, *(field for _, field in guess)], self._fields[: 1 + len(guess)], strict=True
        ):
            self._move.forward(field, part)
        return replace(stage, rho=self._fields[0]), [
            (factor, part) for (factor, _), part in zip(guess, self._fields[1:])
        ]

    def put(self, u: np.ndarray) -> None:
        """Write the box's solution into a whole field."""
        self._back.forward(self.u, u)


class CroppingSolver:
    """A `StageSolver` that crops while it can. The box only grows, and once it is too large, that is for good."""

    def __init__(self, terms: Terms, tolerance: float, reaction: Reaction | None = None, prefix: str = "") -> None:
        self._terms, self._tolerance, self._prefix = terms, tolerance, prefix
        self._layout = layout = terms[0].operator.layout
        self._solver = StageSolver(terms, tolerance, reaction, prefix)
        self._crop: _Crop | None = None
        self._caution = 1.0
        # A reaction can make the faintest values matter. PETSc's other solvers may rely on the grid.
        self._may_crop = self._can_crop = (
            layout.count >= FEWEST
            and reaction is None
            and all(term.operator.spec.is_one_stencil and term.operator.stencil for term in terms)
            and not any(PETSc.Options(prefix or None).hasName(name) for name in ("pc_type", "snes_type"))
        )
        self._shape = np.array(layout.partition.shape)
        self._reach = max(term.operator.stencil.reach if term.operator.stencil else 0 for term in terms)
        self._region = region = terms[0].operator.spec.domain
        self._is_open = region.is_plain and not region.constant_surroundings.is_empty

    @property
    def newton(self) -> Newton:
        """That of the solver in use. Its SNES and KSP are always the same."""
        return self._solver.newton

    def begin_anew(self, tolerance: float) -> None:
        """Get ready for another run, which may be cropped to a small box again."""
        self._use(None)
        self._tolerance = self._solver.tolerance = tolerance
        self._may_crop, self._caution = self._can_crop, 1.0

    def solve(self, stage: Stage, guess: Guess, u: np.ndarray) -> StageResult:
        """Put the solution in `u`, which may be one of the fields of the guess."""
        spent = Work()
        with SOLVER:
            calm = self._calm(stage) if self._may_crop and stage.moving is None else None
            while calm and (crop := self._fitting(stage, calm)):
                self._use(crop)
                result = self._solver.solve(*crop.take(stage, guess), crop.u)
                spent += result.work
                if result.outcome is None:
                    return StageResult(None, spent)
                if not self._has_spilt(crop, calm):
                    return StageResult(self._completed(crop, stage, calm, result.outcome, u), spent)
                self._caution *= 2
            self._use(None)
        result = self._solver.solve(stage, guess, u)
        return StageResult(result.outcome, spent + result.work)

    def _calm(self, stage: Stage) -> _Calm | None:
        """What counts as quiet in a stage. None if all is; or if nothing is, which ends cropping."""
        layout, around = self._layout, surroundings(self._terms, stage.time)
        low, high = around.enclose(*layout.extremes(stage.rho)[:2])
        if not 0 < high - low < math.inf:
            return None
        base = around.low
        if around.is_empty:  # A corner is the likeliest cell to be at rest.
            corner = layout.comm.mpi.bcast(float(stage.rho[0]) if layout.size else math.nan)
            base = low if math.isnan(corner) else corner
        distance = around.size_from(layout.distance(stage.rho, base))
        leak = NEGLECTED * self._tolerance * distance / layout.population

        def sent(u: np.ndarray) -> np.ndarray:
            phis = [term.phi.on(*around.enclose(*stage.seen)) for term in self._terms]
            rates = [stage.gamma * term.weight * term.operator.diagonal for term in self._terms]
            return np.sum([rate * np.abs(phi(u) - phi.at(base)) for rate, phi in zip(rates, phis)], axis=0)

        # A formula is known only on the values that u has had.
        known = around.enclose(*stage.seen) if any(isinstance(t.phi, General) for t in self._terms) else (low, high)
        ends, margin = [], 0.0
        for flat, bound in zip(np.clip(plateau(self._terms, base), low, high), (low, high)):
            ladder = np.append(flat + (bound - flat) * 0.5 ** np.arange(HALVINGS), flat)
            amounts = sent(ladder)
            rung = int(np.append(amounts[:-1] <= leak, True).argmax())
            ends.append(float(np.clip(ladder[rung], *known)))
            if rung:  # A front moves about a diffusion length, and a tail falls by e in each one of its own.
                front, tail = (amounts[k] / abs(ladder[k] - base) / (2 * layout.dimension) for k in (0, rung - 1))
                margin = max(margin, 2 * math.sqrt(front) + DECAY_LENGTHS * math.sqrt(tail))
        is_calm = ends[0] <= base and max(base, around.high) <= ends[1]
        self._may_crop = is_calm and math.isfinite(margin)
        return _Calm(base, ends[0], ends[1], leak, margin) if self._may_crop else None

    def _fitting(self, stage: Stage, calm: _Calm) -> _Crop | None:
        """A crop that has room for a stage, new or not. None if there is none worth having, which may end cropping."""
        crop, active = self._crop, _bounding_box(self._layout, stage.rho, (calm.low, calm.high))
        if (active[:, 0] > active[:, 1]).any():
            return crop if crop and calm.low <= crop.base <= calm.high else None
        margin = math.ceil(min(self._caution * (calm.margin + 4 * self._reach), self._shape.max()))
        wanted = (active + [-margin, margin]).clip(0, self._shape[:, None])
        if crop:
            wanted = np.column_stack([np.minimum(wanted, crop.box)[:, 0], np.maximum(wanted, crop.box)[:, 1]])
            if np.array_equal(wanted, crop.box) and calm.low <= crop.base <= calm.high:
                return crop
        # A sixteenth more to grow into, and multiples of 16, which multigrid can halve.
        sides = np.minimum(16 * np.ceil(np.diff(wanted).ravel() * (1 + 1 / 16) / 16).astype(int), self._shape)
        starts = ((wanted.sum(axis=1) - sides) // 2).clip(0, self._shape - sides)
        box = np.column_stack([starts, starts + sides])
        meets_edge = ((box[:, 0] == 0) | (box[:, 1] == self._shape))[3 - self._layout.dimension :].any()
        self._may_crop = bool(
            np.prod(sides / self._shape) <= LARGEST_SHARE and (self._is_open or not meets_edge) and self._is_inside(box)
        )
        if not self._may_crop:
            return None
        return _Crop(self._terms, box, calm.base)

    def _is_inside(self, box: np.ndarray) -> bool:
        layout = self._layout
        if layout.inside is None:
            return True
        cells = tuple(slice(*ends) for ends in np.maximum(box - layout.box[:, :1], 0))
        return not layout.comm.max(not layout.inside.reshape(layout.shape)[cells].all())[0]

    def _use(self, crop: _Crop | None) -> None:
        if crop is not (old := self._crop):
            self._solver = StageSolver(
                crop.terms if crop else self._terms, self._tolerance, None, self._prefix, self._solver
            )
            self._crop = crop
            if old:
                old.destroy()

    def _has_spilt(self, crop: _Crop, calm: _Calm) -> bool:
        """Whether the solution has reached a face that is not one of the whole box."""
        first, stop = (_bounding_box(crop.layout, crop.u, (calm.low, calm.high)) + crop.box[:, :1]).T
        before, after = first < crop.box[:, 0] + self._reach, stop > crop.box[:, 1] - self._reach
        return bool((before & (crop.box[:, 0] > 0) | after & (crop.box[:, 1] < self._shape)).any())

    def _completed(self, crop: _Crop, stage: Stage, calm: _Calm, outcome: Outcome, u: np.ndarray) -> Outcome:
        """Fill the whole field, and tell its outcome. What the quiet cells might have sent counts as residual."""
        u[:] = stage.rho
        crop.put(u)
        low, high, total = self._layout.extremes(u)
        is_plain, quiet = self._region.is_plain, self._layout.population - crop.layout.count
        return replace(
            outcome, low=low, high=high, total=total, outflow=outcome.outflow if self._is_open else 0.0,
            inflows=() if is_plain else tuple(no_flows().tolist()),
            residual=outcome.residual + 2 * calm.leak * quiet + abs(outcome.outflow) * (not self._is_open),
        )  # fmt: skip

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._solver.destroy()
        if self._crop:
            self._crop.destroy()
