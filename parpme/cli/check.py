"""`parpme check`."""

from argparse import Namespace

from parpme.cli.world import world


def main(arguments: Namespace) -> int:
    """Validate a case, and say what a run would do."""
    with world(arguments) as team:
        from parpme.case.reader import read_case
        from parpme.run.preview import preview

        text = team.on_first(lambda: preview(read_case(arguments.case, arguments.set), arguments.ranks or team.size))
        if team.rank == 0:
            print(text)
    return 0
