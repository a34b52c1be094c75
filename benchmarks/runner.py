"""Run parpme or a peer on a workload, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.pages import ROOT
from benchmarks.workloads import Result
from parpme.launcher import THREAD_VARIABLES, default_launcher

PEERS = ("devito", "fipy", "py-pde", "scipy", "scikit-sundae")


def peers_python() -> Path:
    """The interpreter of the peers' environment, which is made on first use."""
    folder = Path(os.environ.get("PARPME_PEERS", ROOT / ".venv-peers"))
    if not (folder / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "python", "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return folder / "bin" / "python"


def use_one_thread() -> None:
    """Keep this process to one core. Idle threads of BLAS spin, and would count as processor time."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # For the libraries that are yet to be loaded.
    threadpool_limits(1)


def measure(command: list[Any], **variables: str) -> Result:
    """Run a solver in a process of its own, with one thread."""
    environment = os.environ | dict.fromkeys((*THREAD_VARIABLES, "NUMBA_NUM_THREADS"), "1") | variables
    done = subprocess.run([str(word) for word in command], cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.partition("RESULT")[2].splitlines()[0])


def served(module: str, name: str, n: int, dimension: int, ranks: int) -> list[Any]:
    """The command for a solver that a module of this package serves."""
    launcher = [*default_launcher(), "-n", ranks] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", f"benchmarks.{module}", name, n, dimension]


def ours(name: str, n: int, dimension: int, ranks: int = 1, **variables: str) -> Result:
    """One of our workloads."""
    return measure(served("ours", name, n, dimension, ranks), **variables)


def size(n: int, dimension: int) -> str:
    """As 1024²."""
    return f"{n}{' ²³'[dimension - 1]}"


def with_answer(command: list[Any], **variables: str) -> tuple[Result, np.ndarray]:
    """A solver's result, and the whole field of what it changed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "answer.npy"
        return measure(command, ANSWER=str(path), **variables), np.load(path)
