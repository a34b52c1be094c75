"""Runs across two hosts: their answers, their failures, and the time of a step when latency sets the pace.

See `benchmarks.hosts` for what it needs. With --write, updates the tables of docs/clusters.md and docs/performance.md.
"""

import argparse
import itertools
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import parpme as pm
from benchmarks.faults import assert_same_run
from benchmarks.hosts import Hosts, two_hosts
from benchmarks.pages import ROOT, publish
from tests import launch

CASE = """
grid = {{ lower = -2, upper = 2, cells = [{0}, {0}, {0}] }}
operator = {{ {1} }}
phi = {{ kind = "power", m = 2 }}
initial = {{ expression = "1 + exp(-3 * ((x - 0.4)^2 + y^2 + 2 * z^2))" }}
time = {{ {2}, error_estimate = false }}
solver = {{ tolerance = 1e-10 }}
output = {{ every = 0.02, checkpoint = "1h", picture = false }}
"""
LOCAL, FRACTIONAL = 'kind = "laplacian"', 'kind = "fractional", alpha = 1.5'
CASES = {
    "explicit": CASE.format(16, LOCAL, "end = 0.1, theta = 0, step = 2e-5"),
    "rkl2": CASE.format(16, LOCAL, 'end = 0.1, method = "rkl2", step = 1e-4'),
    "implicit": CASE.format(16, LOCAL, "end = 0.1, step = 5e-4"),
    "fractional": CASE.format(16, FRACTIONAL, "end = 0.1, step = 5e-4"),
}
W7 = """
grid = {{ lower = -8, upper = 8, cells = [192, 192, 192] }}
operator = {{ kind = "fractional", alpha = 1.5 }}
phi = {{ kind = "power", m = 2 }}
initial = {{ expression = "exp(-r^2 / 30)" }}
time = {{ end = 0.5, step = 0.125, method = "{0}", error_estimate = false }}
solver = {{ backend = "{1}" }}
output = {{ picture = false }}
"""
SLOW_LINK = 200
"""Megabytes a second: about one rank's share of a node's network."""


def _finish(hosts: Hosts, ranks: tuple[int, int], case: str, output: str, *options: str, source: Path = ROOT) -> pm.Run:
    result = launch.finish(hosts.start(ranks, "run", f"{case}.toml", "--output", output, *options, source=source))
    assert result.returncode == 0, result.stderr
    return pm.load(hosts.folder / output)


def trials(hosts: Hosts) -> Iterator[list[str]]:
    """Each thing that is tried, and what came of it. A wrong answer raises."""
    for case in CASES:
        launch.parpme("run", f"{case}.toml", cwd=hosts.folder)
        assert_same_run(_finish(hosts, (2, 1), case, "two", "--overwrite"), pm.load(hosts.folder / f"{case}.out"))
    yield ["Explicit, RKL2, implicit and fractional runs on 2 + 1 ranks", "The one-rank answer"]

    faults = {
        "SIGUSR1 to the far rank": (lambda: os.kill(hosts.ranks(1)[0], signal.SIGUSR1), "a signal stopped"),
        "SIGKILL to the far rank": (lambda: os.kill(hosts.ranks(1)[0], signal.SIGKILL), "signal 9"),
        "The link is cut, with `--wall-time 10`": (lambda: hosts.link("down"), "the wall time is over"),
    }
    for k, (name, (strike, words)) in enumerate(faults.items()):
        began, limit = time.monotonic(), ["--wall-time", "10"] * ("wall" in name)
        job = hosts.start((1, 1), "run", "explicit.toml", "--output", f"struck{k}", *limit)
        launch.wait_for((hosts.folder / f"struck{k}" / "snapshots" / "000001.h5").exists, job)
        strike()
        while hosts.ranks(0) or hosts.ranks(1):
            assert time.monotonic() < began + 120, f"{name}: the ranks hang"
            time.sleep(0.1)
        seconds = time.monotonic() - began
        hosts.link("up")  # Open MPI's mpirun waits for an answer from its daemon on the far host.
        status = job.wait(120)
        assert status and words in launch.finish(job).stderr
        assert_same_run(
            _finish(hosts, (1, 2), "explicit", f"struck{k}", "--resume"), pm.load(hosts.folder / "explicit.out")
        )
        yield [
            name,
            f'Says "{words}", and all ranks end by {seconds:.0f} s. Status {status}. Resumes to the one-rank answer',
        ]

    result = launch.finish(hosts.start((1, 1), "run", "explicit.toml", "--output", "own/out"), 60)
    assert result.returncode == 2 and "all hosts share" in result.stderr, result.stderr
    yield ["An output directory on each host's own disk", "Refused at the start"]


def pace(hosts: Hosts, others: list[Path]) -> Iterator[list[str]]:
    """The time of a step on one rank of each host, for this checkout and some others. The best of three counts."""
    for case in CASES:
        rounds = [
            [_finish(hosts, (1, 1), case, "timed", "--overwrite", source=source).summary for source in (ROOT, *others)]
            for _ in range(3)
        ]
        best = (min(s["seconds"]["stepping"] + s["seconds"]["output"] for s in side) for side in zip(*rounds))
        yield [case, *(f"{1e3 * seconds / rounds[0][0]['steps']:.2f}" for seconds in best)]


def slow_link(hosts: Hosts, backends: list[str]) -> Iterator[list[str]]:
    """W7: one rank alone, against one on each host. The rounds alternate, and each side keeps its best."""
    hosts.throttle(SLOW_LINK)
    for backend, (method, label) in itertools.product(backends, {"rkl2": "RKL2", "theta": "θ = 1"}.items()):
        (hosts.folder / "w7.toml").write_text(W7.format(method, backend))
        rounds = [
            [
                _finish(hosts, ranks, "w7", "w7", "--overwrite").summary["seconds"]["stepping"]
                for ranks in ((1, 0), (1, 1))
            ]
            for _ in range(3)
        ]
        alone, both = map(min, zip(*rounds))
        yield [f"`{backend}`, {label}", f"{alone:.2f}", f"{both:.2f}", f"{alone / both:.2f}"]


def main() -> None:
    """Try, and measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("trials", "pace", "w7"))
    parser.add_argument("--backend", action="append", help="for W7, in place of multilevel")
    parser.add_argument("--against", type=Path, action="append", default=[], help="another checkout to time")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, two_hosts(Path(folder)) as hosts:
        for case, text in CASES.items():
            (hosts.folder / f"{case}.toml").write_text(text)
        if arguments.only in (None, "trials"):
            publish("clusters", "two-hosts", ["Trial", "Outcome"], list(trials(hosts)), arguments.write)
        if arguments.only in (None, "pace"):
            heads = ["Steps on 16³", "ms each", *map(str, arguments.against)]
            rows = list(pace(hosts, [path.absolute() for path in arguments.against]))
            publish("performance", "pace", heads, rows, arguments.write and not arguments.against)
        if arguments.only in (None, "w7"):  # Last, as it leaves the link slow.
            rows = list(slow_link(hosts, arguments.backend or ["multilevel"]))
            publish("performance", "w7", ["W7", "One host, s", "Two hosts, s", "Gain"], rows, arguments.write)


if __name__ == "__main__":
    main()
