"""`parpme converge`."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from parpme.cli.world import world
from parpme.errors import InputError


def main(arguments: Namespace) -> int:
    """Print, store and draw errors and orders."""
    with world(arguments) as comm:
        from parpme.case.document import read_document
        from parpme.case.reader import Reader
        from parpme.io.history import as_text
        from parpme.io.visibility import read_alike
        from parpme.model.monitor import chosen_monitors
        from parpme.run.options import digests
        from parpme.run.warning_log import WarningLog
        from parpme.studies.convergence import NORMS, converge, fitted_orders
        from parpme.studies.report import table, write_csv

        if not 2 <= arguments.levels <= 20:
            raise InputError("give 2 to 20 levels.", "--levels")
        doubts = WarningLog(comm)
        with doubts.collecting():
            folder = arguments.case.absolute().parent
            document = read_alike(
                comm,
                lambda: read_document(arguments.case, arguments.set),
                lambda found: digests(Reader(found, folder).case(), from_file=True),
            )
            names = [monitor.name for monitor in Reader(document, folder).case().monitors]
            chosen = chosen_monitors(arguments.monitor, names, "--monitor")
            rows, followed = converge(document, folder, arguments.levels, comm)
        doubts.tell(doubts.gather())

        def report() -> None:
            from parpme.plots.charts import convergence_chart
            from parpme.plots.figures import save

            columns = {key: form for name in NORMS for key, form in ((name, ".3e"), (f"{name}_order", ".2f"))}
            print("Errors against", "the exact solution." if "exact" in document else "the next finer grid.")
            print(table(rows, {"cells": "", "h": ".4g", "steps": "d"} | columns))
            if orders := fitted_orders(rows):
                print("Fitted orders:", ", ".join(f"{name} {order:.2f}" for name, order in orders.items()))
            write_csv(arguments.output / "convergence.csv", rows)
            if monitors := [row for row in followed if row["monitor"] in chosen]:
                print(*_monitor_tables(monitors), sep="\n")
                write_csv(
                    arguments.output / "monitors.csv", [row | {"monitor": as_text(row["monitor"])} for row in monitors]
                )
            save(convergence_chart(rows, NORMS, orders), arguments.output / f"convergence.{arguments.format}")
            print(f"Table and plot are in {arguments.output}.")

        comm.on_root(report)
    return 0


def _monitor_tables(rows: list[dict[str, Any]]) -> Iterator[str]:
    from parpme.studies.report import table

    for (name, kind), group in itertools.groupby(rows, lambda row: (row["monitor"], row["kind"])):
        levels = list(group)
        yield f"Monitor {name}, " + ("the time of its event:" if kind == "event" else "at the end:")
        yield table(levels, {"cells": "", "h": ".4g", "value": ".8g", "order": ".2f", "extrapolated": ".8g"})
        if levels[-1]["extrapolated"] is None:
            yield "No limit is given: that takes three values whose changes shrink steadily. Try more --levels."
