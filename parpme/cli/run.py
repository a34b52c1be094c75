"""`parpme run`."""

from argparse import Namespace

from parpme.cli.world import world
from parpme.stopping import StopRequest, duration


def main(arguments: Namespace) -> int:
    """Solve a case."""
    stop = StopRequest(None if arguments.wall_time is None else duration("--wall-time", arguments.wall_time))
    stop.listen()
    with world(arguments) as comm:
        stop.listen()
        from parpme.distributed.watchdog import watching
        from parpme.run.options import Command
        from parpme.run.simulation import Simulation
        from parpme.run.stored import load
        from parpme.run.summary import closing_lines

        command, output = Command(arguments.case, arguments.set), arguments.output
        with (
            watching(stop),
            Simulation(command, output=output, resume=arguments.resume, overwrite=arguments.overwrite) as simulation,
        ):
            simulation._run(None, True, stop)
        summary = simulation.solution.summary
        finished = summary["status"] == "finished"
        if comm.rank == 0:
            print(
                *closing_lines(summary), f"  output  {output}" + "; continue with --resume" * (not finished), sep="\n"
            )
        if finished and simulation._case.output.picture:
            if simulation.solution.grid.dimension == 1:  # With the earlier profiles.
                comm.on_root(lambda: load(output).plot(output / "solution.png") and None)
            else:  # From memory: a cut across x would touch every page of the snapshot.
                simulation.solution.plot(output / "solution.png")
    return 0 if finished else 3
