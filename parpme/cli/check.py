"""`parpme check`."""

from argparse import Namespace

from parpme.cli.world import world


def main(arguments: Namespace) -> int:
    """Validate a case, and say what a run would do."""
    with world(arguments) as comm:
        from parpme.case.reader import read_case
        from parpme.run.preview import preview

        text = comm.on_root(lambda: preview(read_case(arguments.case, arguments.set), arguments.ranks or comm.size))
        if comm.rank == 0:
            print(text)
    return 0
