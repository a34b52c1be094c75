"""The `parpme` command. Each subcommand is a module that is imported only when it is run."""

import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from parpme.cli.arguments import parse
from parpme.errors import InputError, describe
from parpme.launcher import THREAD_VARIABLES, launcher_rank, let_first_rank_speak

SINGLE_PROCESS = ("example", "plot", "scale")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # Before NumPy is loaded.
    if arguments.command in SINGLE_PROCESS and launcher_rank():
        return 0
    # Loading the libraries makes many objects and little garbage; looking through them takes half a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    logging.addLevelName(logging.WARNING, "warning")
    logging.addLevelName(logging.INFO, "note")
    logging.basicConfig(format="parpme: %(levelname)s: %(message)s")
    logging.getLogger("parpme").setLevel(logging.INFO)
    try:
        return int(importlib.import_module(f"parpme.cli.{arguments.command}").main(arguments))
    except BrokenPipeError:
        return 1
    except (Exception, KeyboardInterrupt) as error:
        refused = isinstance(error, InputError)
        if _speaks():
            case = str(getattr(arguments, "case", ""))
            where = f"{case}: " if refused and case and case not in str(error) else ""
            print(f"parpme: error: {where}{describe(error)}", file=sys.stderr)
        if getattr(arguments, "has_comm", False):
            sys.modules["mpi4py.MPI"].COMM_WORLD.Barrier()
        else:
            let_first_rank_speak()
        return 2 if refused else 1


def _speaks() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return launcher_rank() == 0 and not (mpi and mpi.COMM_WORLD.rank)
