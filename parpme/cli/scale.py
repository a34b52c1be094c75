"""`parpme scale`."""

import shlex
import sys
from argparse import Namespace

from parpme.case.document import read_document
from parpme.errors import InputError
from parpme.launcher import default_launcher, launcher_size
from parpme.plots.charts import scaling_chart
from parpme.plots.figures import save
from parpme.studies.report import table, write_csv
from parpme.studies.scaling import SECTIONS, Study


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
    study.prepare(arguments.overwrite)
    for count in study.ranks:
        if study.summary(count):
            print(f"keeping the earlier result for {count} rank(s); --overwrite repeats it", file=sys.stderr)
        elif arguments.slurm:
            print("sbatch", shlex.quote(str(study.write_job(launcher, count, arguments.petsc, arguments.sbatch))))
        else:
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
