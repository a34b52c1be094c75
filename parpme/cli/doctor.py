"""`parpme doctor`."""

import os
import subprocess
import sys
from argparse import Namespace

from parpme.cli.world import world
from parpme.errors import RunError
from parpme.launcher import THREAD_VARIABLES, default_launcher, is_alone

_TRIAL = """
from parpme import launcher
try:
    launcher.start([], launcher.shortcuts())
except RuntimeError as error:
    print(error)
"""


def main(arguments: Namespace) -> int:
    """Report on the ranks that this runs on. Without a launcher, run again on two."""
    if is_alone() and "PARPME_DOCTOR" not in os.environ:
        # In a process of its own, as one that has started MPI cannot start mpirun.
        if trouble := subprocess.run([sys.executable, "-c", _TRIAL], stdout=subprocess.PIPE, text=True).stdout.strip():
            raise RunError(trouble)
        launcher = default_launcher()
        print(f"launcher  {launcher[0]}")
        command = [*launcher, "-n", "2", sys.executable, "-m", "parpme", "doctor"]
        try:
            status = subprocess.run(
                command, env=os.environ | {"PARPME_DOCTOR": "2"}, stdin=subprocess.DEVNULL, timeout=120
            )
        except subprocess.TimeoutExpired:
            raise RunError(f"{launcher[0]} hangs on two ranks. Check that it can start 'hostname'.") from None
        return int(status.returncode != 0)
    with world(arguments) as comm:
        import numpy as np

        from parpme.distributed.runtime import PETSc
        from parpme.run.summary import versions

        if comm.size != int(os.environ.get("PARPME_DOCTOR", comm.size)):
            raise RunError(
                f"2 ranks were started, but mpi4py sees {comm.size}. Use the mpirun that mpi4py was built with."
            )
        index = np.iinfo(PETSc.IntType)
        lines = versions() | {
            "numbers": f"real double precision, {index.bits}-bit indices (up to {index.max:.2g} cells)",
            "threads": ", ".join(f"{name}={os.environ[name]}" for name in THREAD_VARIABLES if name in os.environ),
            "ranks": f"{comm.size}; the launcher, mpi4py and PETSc agree",
        }
        if comm.rank == 0:
            print(*(f"{name:<9} {text}" for name, text in lines.items()), sep="\n")
    return 0
