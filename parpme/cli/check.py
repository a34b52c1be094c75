"""`parpme check`."""

from argparse import Namespace

from parpme.cli.world import world
from parpme.errors import InputError, RunError


def _report(arguments: Namespace, ranks: int) -> None:
    from parpme.case.reader import read_case
    from parpme.run.preview import aligned, preview
    from parpme.studies.network import Network
    from parpme.studies.prediction import report

    case = read_case(arguments.case, arguments.set)
    print(preview(case, ranks))
    if arguments.ranks or arguments.latency or arguments.bandwidth:
        try:
            lines = report(case, ranks, Network.assumed(ranks, arguments.latency, arguments.bandwidth))
        except (InputError, RunError) as error:
            lines = [("step time", f"not predicted, as a small copy of the case has failed: {error}")]
        print(aligned(lines))


def main(arguments: Namespace) -> int:
    """Validate a case, and say what a run would do. For a given rank count or network, also how long it would take."""
    with world(arguments) as comm:
        comm.on_root(lambda: _report(arguments, arguments.ranks or comm.size))
    return 0
