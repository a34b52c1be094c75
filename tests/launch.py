"""Start programs, alone or under mpirun, always with a timeout."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from parpme.launcher import default_launcher

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def start(arguments, ranks=None, cwd=None, env=None, python=True):
    prefix = [*default_launcher(), "-n", ranks] if ranks else []
    return subprocess.Popen(
        [str(word) for word in (*prefix, *([sys.executable] if python else []), *arguments)],
        cwd=cwd, env=ENVIRONMENT | (env or {}), text=True, start_new_session=True,
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job inherits "ignore".
    )  # fmt: skip


def family(pid):
    """A process and all its descendants."""
    found = [pid]
    for file in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += [member for child in file.read_text().split() for member in family(int(child))]
    return found


def is_rank(pid):
    with suppress(OSError):
        return bool(re.search(rb"(^|\0)(OMPI_COMM_WORLD|PMI)_RANK=", Path(f"/proc/{pid}/environ").read_bytes()))
    return False


def kill(process, members=None):
    for pid in reversed(members or family(process.pid)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise AssertionError(f"hung: {process.args}\n{process.communicate()[1]}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_for(condition, process, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline or process.poll() is not None:
            kill(process)
            raise AssertionError(f"never happened: {process.communicate()}")
        time.sleep(0.0005)


def parpme(*arguments, status=0, timeout=240, **options):
    """Run the command, and check its exit status."""
    result = finish(start(["-m", "parpme", *arguments], **options), timeout)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def call(function, *arguments):
    """Python's arguments for calling a function of a test module."""
    return ["-c", f"from {function.__module__} import {function.__name__} as f; f(*{arguments!r})"]


def on_ranks(ranks, function, *arguments):
    """Call a function of a test module on that many ranks."""
    result = finish(start(call(function, *arguments), ranks), 400)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
