"""Questions about the runs of a scaling study that need their plans. Importing this module starts MPI."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from parpme import notices
from parpme.case.case import Case
from parpme.case.document import Document
from parpme.case.reader import Reader
from parpme.distributed import resources
from parpme.errors import InputError, RunError
from parpme.run.preview import preview, snapshot_sizes
from parpme.run.time_error import twin_fields
from parpme.stepping.plan import Plan
from parpme.stepping.planning import memory, plan_for, refuse_if_too_large
from parpme.studies.network import Network
from parpme.studies.prediction import model_of
from parpme.studies.slurm import Needs, SbatchOptions

PILOT_SECONDS = 5.0
"""A job's time limit rests on the count of steps, so its pilot may take longer than that of `check`."""


@contextmanager
def _blaming(ranks: int) -> Iterator[None]:
    """Say which run an error inside is about. Warnings are left to the runs."""
    try:
        with notices.collecting([]):
            yield
    except InputError as error:
        raise InputError(f"the run on {ranks} rank(s) cannot start. {error}") from None


def _cases(documents: Mapping[int, Document], folder: Path) -> dict[int, Case]:
    with notices.collecting([]):
        return {ranks: Reader(document, folder).case() for ranks, document in documents.items()}


def _plan(case: Case, ranks: int, backend: str | None = None) -> Plan:
    with _blaming(ranks):
        return plan_for(case.problem, case.time, replace(case.solver, backend=backend or case.solver.backend), ranks)


def common_backend(documents: Mapping[int, Document], folder: Path) -> str | None:
    """A backend that all runs can have, the largest one's if possible. None if they have the same as they are."""
    cases = _cases(documents, folder)

    def used(backend: str | None) -> list[tuple[str, ...]]:
        return [tuple(t.spec.name for t in _plan(case, ranks, backend).equation.terms) for ranks, case in cases.items()]

    if len(set(own := used(None))) == 1:
        return None
    for backend in dict.fromkeys(name for names in reversed(own) for name in names):
        with suppress(InputError):
            if len(set(used(backend))) == 1:
                return backend
    raise InputError('the runs would have different backends. Name one for all, as "fft".', "solver.backend")


def _memory(plan: Plan) -> float:
    """A rank's bytes. Without room for its twins, a run could not check its accuracy, and would take other steps."""
    return memory(plan) + (twin_fields(plan) * plan.equation.field_bytes if plan.time.accuracy else 0)


def needs_of(
    documents: Mapping[int, Document], folder: Path, wanted: list[int], options: SbatchOptions,
    latency: float | None, bandwidth: float | None,
) -> list[Needs]:  # fmt: skip
    """The needs of the runs on the `wanted` rank counts. Refuses any that could not start.

    The first case is measured. The others are the same, or copies of it.
    """
    cases = _cases(documents, folder)
    fewest = min(cases)
    plans = {ranks: _plan(cases[ranks], ranks) for ranks in sorted({fewest, *wanted})}
    for ranks in wanted:
        with _blaming(ranks):
            refuse_if_too_large(plans[ranks], options.ranks_on_node(ranks) or 1, resources.available())
    with _blaming(wanted[0]):
        preview(cases[wanted[0]], wanted[0])  # For what all have alike, such as a step above the CFL limit.
    networks = {ranks: Network.assumed(ranks, latency, bandwidth) for ranks in plans}
    seconds: dict[int, float] = {}
    covered = 1.0
    try:
        model = model_of(cases[fewest], plans[fewest], networks[fewest], PILOT_SECONDS)
    except (InputError, RunError) as error:
        if options.time_limit is None:
            raise InputError(
                f"its time cannot be predicted, as a small copy of it has failed ({error}) "
                "Correct that, or give the time, as --sbatch=--time=01:00:00."
            ) from None
    else:
        covered = model.work.covered
        for ranks, plan in plans.items():
            repeated = plans[fewest] if plan.problem.grid.cells != plans[fewest].problem.grid.cells else None
            seconds[ranks] = model.work.steps * model.step(plan, networks[ranks], repeated).total
    return [
        Needs(
            ranks, _memory(plans[ranks]), math.prod(plans[ranks].equation.partition.largest),
            math.prod(snapshot_sizes(cases[ranks], plans[ranks])), seconds.get(ranks), covered,
        )
        for ranks in wanted
    ]  # fmt: skip
