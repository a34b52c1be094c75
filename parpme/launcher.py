"""Start MPI and PETSc. Importing this module starts neither."""

import os
import re
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from parpme.errors import RunError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def launcher_size() -> tuple[str, int] | None:
    """The variable by which a launcher announced the rank count, and that count."""
    # An sbatch script has SLURM_NTASKS too, but only a step started by srun has this one.
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"):
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def launcher_rank() -> int:
    """This process's rank according to its launcher, which is known without MPI."""
    names = (*_RANK_VARIABLES, *(["SLURM_PROCID"] if "SLURM_STEP_NUM_TASKS" in os.environ else []))
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)


def let_first_rank_speak() -> None:
    """Wait before failing without MPI: a launcher may end all ranks when the first one exits."""
    if launcher_rank():
        time.sleep(2)


def split_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """A program's own arguments, and PETSc's: words with one dash, each with its value."""
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in argv:
        is_option = bool(re.fullmatch(r"-[a-zA-Z]\w+", word))
        is_value = takes_value and not re.match(r"--|-[a-zA-Z]", word) and not word.lower().endswith(".toml")
        (petsc if is_option or is_value else own).append(word)
        takes_value = is_option
    return own, petsc


def start(options: Sequence[str]) -> None:
    """Start PETSc with these command line options, unless it runs already."""
    if launcher_size() is None:  # A lone Open MPI process need not wait for a helper daemon.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    if os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == os.environ.get("OMPI_COMM_WORLD_SIZE") and (
        "SLURM_JOB_ID" not in os.environ
    ):  # Nor need one node probe for interconnects, which takes longer than a small case.
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
        os.environ.setdefault("OMPI_MCA_btl", "self,vader")
    # Debian keeps petsc4py off the path unless PETSC_DIR is set.
    sys.path += [str(p) for p in Path("/usr/lib/petscdir").glob("*/*-real/lib/python3/dist-packages")
                 if sys.base_prefix == "/usr" and str(p) not in sys.path]  # fmt: skip
    try:
        import petsc4py
        from mpi4py import MPI  # noqa: F401  (first, so that it is the last to shut down)

        petsc4py.init(["parpme", *options])
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"cannot load PETSc and MPI ({str(error).splitlines()[0]}). Run scripts/setup, or install "
            "petsc4py and mpi4py from your cluster's modules, conda or your distribution."
        ) from None


def default_launcher() -> list[str]:
    """The mpirun of this environment, or else the one on PATH."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpirun", path=search) or shutil.which("mpiexec", path=search)
    if launcher is None:
        raise RunError("there is no mpirun on PATH. Load your MPI module, or give --launcher.")
    return [launcher]
