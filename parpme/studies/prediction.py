"""The time of a step on any number of ranks: counts from a pilot, times rates that are measured here, and a network."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from parpme import notices
from parpme.case.case import Case
from parpme.errors import InputError, format_bytes
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for
from parpme.studies.miniature import Miniatures
from parpme.studies.network import Network
from parpme.studies.rates import TIMING, StepRates, depth, measure
from parpme.studies.report import format_figure, format_seconds
from parpme.studies.traffic import Traffic, has_cycles, in_step, is_direct, pencil_cells
from parpme.studies.workload import StepKind, Workload, workload_of

PILOT_SECONDS = 1.0
"""How long a pilot may step, by default."""
CHOICES = {"fastest": ("bdf2", "rkl2")}
"""The methods that choose among others for each step. They are taken to be as quick as the best of those."""


class StepTime(NamedTuple):
    """The seconds of a mean step on the busiest rank, which works on a `share` of its cells and sends `traffic`.

    Its own work is that on `cells`, and the `calls` that take as long on any block. Its messages take time for their
    bytes on the `wire`, and for their `latency`, to which the rank's own handling of them is added.
    """

    cells: float
    calls: float
    wire: float
    latency: float
    share: float
    traffic: Traffic

    @property
    def arithmetic(self) -> float:
        """The rank's own work."""
        return self.cells + self.calls

    @property
    def communication(self) -> float:
        """Its messages. None of their time is taken to hide behind arithmetic."""
        return self.wire + self.latency

    @property
    def total(self) -> float:
        """Both."""
        return self.arithmetic + self.communication


@dataclass(frozen=True)
class StepModel:
    """What is known of a case's steps with one method, whatever the rank count."""

    work: Workload
    rates: StepRates

    def _active_share(self, plan: Plan) -> float:
        """A solve is shared out anew over the box round the active cells. Other steps leave each cell with its rank."""
        if self.rates.per_quiet_cell is None:
            return 1.0
        if self.work.kind is StepKind.IMPLICIT:
            return self.work.boxed_share(plan.equation.partition.shape)
        return self.work.busiest_share(plan.equation.partition)

    def step(self, plan: Plan, network: Network, repeated: Plan | None = None) -> StepTime:
        """The time on a plan's ranks. Its grid may hold copies of the measured case, whose plan is then `repeated`."""
        work, rates, partition = self.work, self.rates, plan.equation.partition
        cells, share = math.prod(partition.largest), self._active_share(repeated or plan)
        if any(term.spec.uses_pencils for term in plan.equation.terms):
            cells = max(cells, pencil_cells(partition))
        if repeated and work.kind is StepKind.IMPLICIT and plan.problem.grid.size > repeated.problem.grid.size:
            share = 1.0  # The box round all copies is nearly the grid.
        traffic = in_step(plan, work, rates.krylov)
        return StepTime(
            cells=cells * (work.units * share * rates.per_cell + (1 - share) * (rates.per_quiet_cell or 0)),
            calls=work.units * rates.fixed * depth(work.kind, partition.shape),
            wire=traffic.bytes / network.bandwidth + traffic.numbers * rates.handling.number,
            latency=traffic.rounds * network.latency + traffic.messages * rates.handling.message,
            share=share,
            traffic=traffic,
        )


def model_of(case: Case, plan: Plan, network: Network, pilot_seconds: float = PILOT_SECONDS) -> StepModel:
    """Measure that of a case, on this rank alone. If its method has a choice, that is made for a plan and a network."""
    miniatures = Miniatures(plan.problem, TIMING.large_cells)

    def measured(method: str) -> StepModel:
        with notices.collecting([]):
            real = plan_for(plan.problem, replace(plan.time, method=method), plan.solver, 1, plan.equation.fitted)
            work = workload_of(real, case.output_times, miniatures, pilot_seconds)
            return StepModel(work, measure(real, work, miniatures))

    first, *others = CHOICES.get(plan.time.method, [plan.time.method])
    models = [measured(first)]
    for method in others:
        with suppress(InputError):  # It cannot take this φ, or this operator.
            models.append(measured(method))
    return min(models, key=lambda model: model.work.steps * model.step(plan, network).total)


def assumptions(model: StepModel, plan: Plan) -> str:
    """The counts in a step, for a reader."""
    work = model.work
    if work.kind is StepKind.IMPLICIT and is_direct(plan):
        return f"{work.units:.1f} Newton iterations with direct solves"
    if work.kind is StepKind.IMPLICIT:
        krylov, cycles = work.units * model.rates.krylov, "with" if has_cycles(plan, work) else "without"
        return f"{work.units:.1f} Newton and {krylov:.1f} Krylov iterations {cycles} multigrid"
    if work.kind is StepKind.STABILISED:
        return f"{format_figure(work.units)} RKL2 stages"
    return "one explicit pass" if work.units == 1 else f"{work.units:.2f} explicit passes"


def report(case: Case, ranks: int, network: Network) -> list[tuple[str, str]]:
    """The lines of `parpme check`, each with its heading."""
    with notices.collecting([]):  # The preview has given these warnings.
        plan = plan_for(case.problem, case.time, case.solver, ranks)
    model = model_of(case, plan, network)
    work, step = model.work, model.step(plan, network)
    seconds, sent, calls = work.steps * step.total, step.traffic, format_seconds(step.calls)
    lines = [
        ("step time", f"about {format_seconds(step.total)} on {ranks} rank(s), predicted from one core's rates here"),
        ("arithmetic", f"{format_seconds(step.arithmetic)}, of which {calls} does not shrink with more ranks"),
    ]
    if ranks > 1:
        volume = f"{format_bytes(sent.bytes)} in {sent.messages:.0f} messages from the busiest rank"
        lines.append(("communication", f"{format_seconds(step.communication)}, for {volume}"))
        lines.append(("network", f"{network}; --latency and --bandwidth change that"))
    share = f", on {format_figure(100 * step.share)}% of the busiest rank's cells" * (step.share < 1)
    lines.append(("assuming", f"{assumptions(model, plan)} in a step{share}"))
    hours = f"{format_figure(ranks * seconds / 3600)} core-hours"
    lines.append(("all steps", f"about {work.steps:,.0f}, in {format_seconds(seconds)} or {hours}"))
    if work.covered < 1:
        part = "steps" if case.time.is_steady else f"{format_figure(100 * work.covered)}%"
        lines.append(("note", f"these counts are from the first {part} of a coarse run; later steps may differ"))
    return lines
