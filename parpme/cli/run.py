"""`parpme run`."""

from argparse import Namespace

from parpme.cli.world import world
from parpme.stopping import StopRequest, duration


def main(arguments: Namespace) -> int:
    """Solve a case."""
    stop = StopRequest(None if arguments.wall_time is None else duration("--wall-time", arguments.wall_time))
    stop.listen()
    with world(arguments) as team:
        stop.listen()
        from parpme.case.reader import read_case
        from parpme.run.simulation import run_case
        from parpme.run.summary import closing_lines
        from parpme.stored import load

        case, output = read_case(arguments.case, arguments.set), arguments.output
        summary = run_case(
            case, {"output": output, "resume": arguments.resume, "overwrite": arguments.overwrite}, stop, None, True
        ).summary
        finished = summary["status"] == "finished"
        if team.rank == 0:
            print(
                *closing_lines(summary), f"  output  {output}" + "; continue with --resume" * (not finished), sep="\n"
            )
        if finished and case.output.picture:
            team.on_first(lambda: load(output).plot(output / "solution.png") and None)
    return 0 if finished else 3
