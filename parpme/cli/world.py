"""The ranks of a command that runs under MPI."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from parpme import launcher
from parpme.errors import InputError

if TYPE_CHECKING:
    from parpme.distributed.communicator import Communicator


@contextmanager
def world(arguments: Namespace) -> Iterator["Communicator"]:
    """Start PETSc. An error on any rank inside becomes the error of all."""
    # With -options_left, PETSc names at the end any option that nothing has read, such as a misspelt one.
    launcher.start([*arguments.petsc, "-options_left"] if arguments.petsc else [], launcher.shortcuts())
    from parpme.distributed.communicator import Communicator
    from parpme.distributed.runtime import PETSc

    comm = Communicator.of()
    arguments.has_comm = True
    with comm.sharing_errors():
        try:
            yield comm
        except PETSc.Error as error:
            if not arguments.petsc:
                raise
            comm.share(error)
            cause = re.sub(r"^\[\d+\] *", "", str(error).strip().splitlines()[-1])
            options = " ".join(arguments.petsc)
            raise InputError(f"PETSc failed with the options {options} ({cause}). Change or remove them.") from None
