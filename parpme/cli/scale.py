"""`parpme scale`."""

import math
import shlex
import sys
from argparse import Namespace

from parpme import notices
from parpme.case.document import read_document
from parpme.distributed import resources
from parpme.errors import InputError, format_bytes
from parpme.launcher import default_launcher, launcher_size
from parpme.plots.charts import scaling_chart
from parpme.plots.figures import save
from parpme.studies.report import format_figure, format_seconds, table, write_csv
from parpme.studies.scaling import SECTIONS, Study
from parpme.studies.slurm import Needs, SbatchOptions


def _expectations(jobs: list[Needs], limit: float | None) -> str:
    """What the jobs are expected to take, and the most that they can. The user may have set their time `limit`."""
    rows, expected, most = [], 0.0, 0.0
    for job in jobs:
        allowed = limit or 60 * job.minutes
        hours = job.ranks * (job.seconds or 0.0) / 3600
        expected, most = expected + hours, most + job.ranks * allowed / 3600
        rows.append(
            {
                "ranks": job.ranks,
                "memory per rank": format_bytes(job.memory),
                "stepping": format_seconds(job.seconds) if job.seconds else "unknown",
                "core-hours": format_figure(hours) if job.seconds else "unknown",
                "time limit": format_seconds(allowed) if allowed < math.inf else "none",
            }
        )
        if job.seconds and job.seconds > allowed:
            notices.warn(f"the job on {job.ranks} rank(s) is not expected to finish within its --time. Raise that.")
    lines = [table(rows, dict.fromkeys(rows[0], ""))]
    if expected:
        bound = f"; the time limits allow {format_figure(most)}" if most < math.inf else ""
        lines.append(f"Stepping is expected to take {format_figure(expected)} core-hours{bound}.")
    if jobs[0].covered < 1:
        lines.append("Only the beginning of the run could be tried on a coarse grid. Later steps may differ.")
    return "\n".join([*lines, f"Nodes are taken to be like this one, with {format_bytes(resources.available())}."])


def _write_jobs(study: Study, counts: list[int], launcher: list[str], arguments: Namespace) -> None:
    """Nothing is written unless all can start."""
    options = SbatchOptions(arguments.sbatch)
    limit, jobs = options.time_limit, study.needs(counts, options, arguments.latency, arguments.bandwidth)
    directives = [options.for_job(job, resources.available()) for job in jobs]
    study.prepare(arguments.overwrite)
    for count, lines in zip(counts, directives):
        print("sbatch", shlex.quote(str(study.write_job(launcher, count, arguments.petsc, lines))))
    if jobs:
        print(_expectations(jobs, limit), file=sys.stderr)


def main(arguments: Namespace) -> int:
    """Run what is missing, or write it as jobs, and report on what has finished."""
    if (launcher_size() or ("", 1))[1] > 1:
        raise InputError("this command launches its own runs. Start it without mpirun.")
    document = read_document(arguments.case, arguments.set)
    study = Study(document, arguments.case.absolute().parent, arguments.output, arguments.ranks, arguments.weak)
    try:
        launcher = shlex.split(arguments.launcher or "") or (["srun"] if arguments.slurm else default_launcher())
    except ValueError as error:
        raise InputError(f"{error}. Check the quotes.", "--launcher") from None
    counts = study.missing(arguments.overwrite)
    for count in (count for count in study.ranks if count not in counts):
        print(f"keeping the earlier result for {count} rank(s); --overwrite repeats it", file=sys.stderr)
    if arguments.slurm:
        _write_jobs(study, counts, launcher, arguments)
    else:
        study.prepare(arguments.overwrite)
        for count in counts:
            print(f"running on {count} rank(s)", file=sys.stderr)
            study.run(launcher, count, arguments.petsc)
    rows = study.rows()
    if len(rows) < len(study.ranks):
        again = "repeat this command" + " without --overwrite" * arguments.overwrite
        print(f"Submit the jobs above. When they have finished, {again}.", file=sys.stderr)
    if rows:
        marked = [row | {"note": "oversubscribed" * row["oversubscribed"]} for row in rows]
        times = dict.fromkeys(("stepping", *SECTIONS, "imbalance", "speedup"), ".2f")
        print(table(marked, {"ranks": "d", "cells": "", "steps": "d", **times, "efficiency": ".0%", "note": ""}))
        write_csv(arguments.output / "scaling.csv", rows)
        save(scaling_chart(rows, SECTIONS), arguments.output / f"scaling.{arguments.format}")
        print(
            "Times are in seconds. Imbalance is the busiest rank's work over the mean; skipping quiet cells raises it."
        )
        print(f"Table and plot are in {arguments.output}.")
    return 0
