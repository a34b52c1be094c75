"""MPI and PETSc, started and checked. Other modules import them from here."""

import ctypes
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from parpme import launcher, remedies
from parpme.errors import InputError, RunError

launcher.start(launcher.split_options(sys.argv[1:])[1])

import petsc4py  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

__all__ = ["MPI", "PETSc"]


def _share_one_mpi() -> bool:
    """Whether mpi4py and PETSc call the same library. Then a smaller world is from `petsc4py.init(comm=...)`."""
    functions = [getattr(ctypes.CDLL(module.__file__), "MPI_Initialized", None) for module in (MPI, PETSc)]
    return len({function and ctypes.cast(function, ctypes.c_void_p).value for function in functions}) == 1


def default_world() -> Any:
    """The ranks that PETSc was started on."""
    return MPI.COMM_WORLD if PETSc.COMM_WORLD.size == MPI.COMM_WORLD.size else PETSc.COMM_WORLD.tompi4py()


@contextmanager
def default_options(prefix: str | None, defaults: Mapping[str, str]) -> Iterator[None]:
    """Lend PETSc's database the options that the user has not set, and leave it as it was."""
    options = PETSc.Options(prefix or None)
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]


def check_installation() -> None:
    """Refuse a launcher, MPI and PETSc that do not belong together."""
    size, announced = MPI.COMM_WORLD.size, launcher.launcher_size()
    if announced and announced[1] != size and (announced[0] != "SLURM_STEP_NUM_TASKS" or size == 1):
        raise RunError(
            f"the launcher started {announced[1]} ranks ({announced[0]}), but mpi4py sees {size}: they would run as "
            "separate copies. Use the mpirun of the MPI that mpi4py was built with (.venv/bin/mpirun), "
            "or give srun the matching --mpi option."
        )
    if PETSc.COMM_WORLD.size != size and not _share_one_mpi():
        raise RunError(
            f"mpi4py sees {size} ranks, but PETSc sees {PETSc.COMM_WORLD.size}. They were built with "
            f"different MPIs. {remedies.for_missing()}"
        )
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RunError(f"this PETSc computes in {np.dtype(PETSc.ScalarType)}. Use a real, double precision build.")


def check_index_width(cells: int, cause: str = "") -> None:
    """Refuse a box with more cells than PETSc can number. A sentence gives its `cause`, if it is not the grid."""
    if cells > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{cells:.3g} cells are more than this PETSc can number. {cause}{' ' * bool(cause)}"
            f"Use fewer, or a PETSc with 64-bit indices. {remedies.for_wide_indices()}",
            "grid.cells",
        )


def is_hypre_for_gpus() -> bool:
    """Whether PETSc's hypre keeps its data on a GPU. It then refuses vectors in the host's memory, as ours are.

    Trying it out could abort the program. PETSc's header tells; where that is not installed, any PETSc for GPUs counts.
    """
    config = petsc4py.get_config()
    header = Path(config.get("PETSC_DIR", ""), config.get("PETSC_ARCH", ""), "include", "petscconf.h")
    try:
        return b"PETSC_HAVE_HYPRE_DEVICE" in header.read_bytes().split()
    except OSError:
        return any(map(PETSc.Sys.hasExternalPackage, ("cuda", "hip", "sycl")))


def mark_shared(error: BaseException) -> None:
    """Note that every rank is raising this error."""
    vars(error)["_on_all_ranks"] = True


def is_shared(error: BaseException) -> bool:
    """Whether every rank is known to be raising this error."""
    return "_on_all_ranks" in vars(error)


@contextmanager
def unmarked() -> Iterator[None]:
    """For the work of some ranks: an error that they have shared among themselves is still news to the others."""
    try:
        yield
    except BaseException as error:
        vars(error).pop("_on_all_ranks", None)
        raise


def cause_of(error: BaseException) -> BaseException:
    """The exception of a Python callback, which newer releases of petsc4py wrap in one of their own; or the error."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _end_all_ranks(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    first = MPI.COMM_WORLD.rank == 0
    if not first:  # If rank 0 has the same error, its message is the only one.
        time.sleep(2)
    _earlier_hook(kind, error, trace)
    sys.stdout.flush()
    sys.stderr.flush()
    MPI.COMM_WORLD.Abort(1)


_earlier_hook = sys.excepthook
if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _end_all_ranks
    if not any(name in os.environ for name in launcher.THREAD_VARIABLES):
        threadpool_limits(1)
        os.environ.update(dict.fromkeys(launcher.THREAD_VARIABLES, "1"))  # For libraries loaded later.
