"""`parpme converge`."""

from argparse import Namespace

from parpme.cli.world import world
from parpme.errors import InputError


def main(arguments: Namespace) -> int:
    """Print, store and draw errors and orders."""
    with world(arguments) as comm:
        from parpme.case.document import read_document
        from parpme.case.reader import Reader
        from parpme.io.visibility import read_alike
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
            rows = converge(document, folder, arguments.levels, comm)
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
            save(convergence_chart(rows, NORMS, orders), arguments.output / f"convergence.{arguments.format}")
            print(f"Table and plot are in {arguments.output}.")

        comm.on_root(report)
    return 0
