"""Start MPI and PETSc. Importing this module starts neither."""

import io
import os
import re
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr
from pathlib import Path

from parpme import remedies
from parpme.errors import RunError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def _is_in_slurm_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty`. It inherits the variables of a task, but is none."""
    is_first = os.environ.get("SLURM_PROCID", "0") == "0"
    return "SLURM_PTY_PORT" in os.environ and is_first and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def _shell_variables() -> list[str]:
    """The variables by which MPI would take such a command for a task, unless mpirun has started it."""
    try:
        terminal = Path(f"/proc/{int(os.environ['SLURM_TASK_PID'])}/fd/0").readlink()
    except (KeyError, ValueError, OSError):
        terminal = Path("/dev/pts")
    # The tasks of a further srun in that shell inherit its mark, but have no terminal.
    has_mpirun = {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & set(os.environ)
    if has_mpirun or not (_is_in_slurm_shell() and terminal.is_relative_to("/dev/pts")):
        return []
    return [name for name in os.environ if name.startswith(("PMI_", "PMIX_", "SLURM_STEP"))]


def launcher_size() -> tuple[str, int] | None:
    """The variable by which a launcher announced the rank count, and that count."""
    # An sbatch script has SLURM_NTASKS too, but only a step started by srun has this one.
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", *["SLURM_STEP_NUM_TASKS"] * (not _is_in_slurm_shell())):
        if os.environ.get(name, "").isdigit() and name not in _shell_variables():
            return name, int(os.environ[name])
    return None


def is_alone() -> bool:
    """Whether no launcher has started this process. Whatever its name, it would speak PMI or PMIx."""
    names = set(os.environ) - set(_shell_variables())
    return launcher_size() is None and not names & {"PMIX_RANK", "PMI_RANK", "PMI_FD", "PMI_PORT", "FLUX_JOB_ID"}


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


def shortcuts() -> dict[str, str]:
    """Settings that start Open MPI sooner on one node. They rule out spawning, so only our own commands take them."""
    local = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    is_one_node = is_alone() or local is not None and local == os.environ.get("OMPI_COMM_WORLD_SIZE")
    # Probing for interconnects, or waiting for a helper daemon, takes longer than a small case.
    settings = (
        {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
        if is_one_node and "SLURM_JOB_ID" not in os.environ
        else {}
    )
    return settings | ({"OMPI_MCA_ess_singleton_isolated": "1"} if is_alone() else {})


def start(options: Sequence[str], settings: Mapping[str, str] | None = None) -> None:
    """Start PETSc with these command line options, unless it runs already. The environment overrides the `settings`."""
    hidden = {name: os.environ.pop(name) for name in _shell_variables()}
    ours = {name: value for name, value in (settings or {}).items() if name not in os.environ}
    os.environ.update(ours)
    # Debian keeps petsc4py off the path unless PETSC_DIR is set.
    pattern = f"petsc{'64-' * (os.environ.get('PARPME_INDICES') == '64')}[3-5]*/*-real/lib/python3/dist-packages"
    sys.path += [str(p) for p in Path("/usr/lib/petscdir").glob(pattern)
                 if sys.base_prefix == "/usr" and str(p) not in sys.path]  # fmt: skip
    try:
        with redirect_stderr(io.StringIO()) as noise:  # NumPy prints a traceback of its own.
            import petsc4py
            from mpi4py import MPI  # noqa: F401  (first, so that it is the last to shut down)

            petsc4py.init(["parpme", *options])
    except (ImportError, RuntimeError, ValueError, AttributeError) as error:
        cause = next(iter(str(error).strip().splitlines()), repr(error))
        remedy = remedies.for_other_numpy if re.search("numpy|_ARRAY_API", cause, re.I) else remedies.for_missing
        raise RunError(f"cannot load PETSc and MPI ({cause}). {remedy()}") from None
    finally:
        for name in ours:
            del os.environ[name]
        os.environ.update(hidden)
    print(noise.getvalue(), end="", file=sys.stderr)


def default_launcher() -> list[str]:
    """The mpirun of this environment, or else the one on PATH."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpirun", path=search) or shutil.which("mpiexec", path=search)
    if launcher is None:
        raise RunError(
            "there is no mpirun on PATH. Load your MPI module, install Debian's openmpi-bin, or give --launcher."
        )
    return [launcher]
