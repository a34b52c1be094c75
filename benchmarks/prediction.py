"""The step times that `parpme check --ranks` predicts, against measured ones; and its projection for 4096 ranks.

With --write, updates the tables of docs/scaling.md. The machine should be idle. W7's gain from a second host is read
from docs/performance.md, where `python -m benchmarks.two_hosts --only w7 --write` puts it. All else is measured anew.
"""

import argparse
import logging
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

import parpme as pm
from benchmarks import two_hosts
from benchmarks.pages import DOCS, publish
from benchmarks.runner import measure, served, use_one_thread
from benchmarks.workloads import explicit_step
from parpme.case.case import Case
from parpme.case.reader import Reader
from parpme.errors import format_bytes
from parpme.stepping.plan import Plan
from parpme.stepping.planning import plan_for
from parpme.studies.network import CLUSTER, SHARED_MEMORY, Network
from parpme.studies.prediction import StepModel, assumptions, model_of
from parpme.studies.report import format_seconds

CUBE = """
grid = {{ lower = -8, upper = 8, cells = [{0}, {0}, {0}] }}
operator = {{ {1} }}
phi = {{ kind = "power", m = 2 }}
initial = {{ expression = "exp(-r^2 / 30)" }}
time = {{ {2} }}
solver = {{ backend = "{3}" }}
"""
LOCAL, FRACTIONAL = two_hosts.LOCAL, two_hosts.FRACTIONAL
SLOW_LINK = Network(latency=50e-6, bandwidth=1e6 * two_hosts.SLOW_LINK)
"""W7's, with a usual latency of TCP. Its bytes take a hundred times as long."""
PROJECTED_SIDE, PROJECTED_RANKS = 1024, 4096
FAST_LINK = Network(CLUSTER.latency, 10 * CLUSTER.bandwidth)

POROUS = 'operator = { kind = "laplacian" }\nphi = { kind = "power", m = 2 }\n'
EMPTY = POROUS + 'grid = { lower = -64, upper = 64, cells = [2048, 2048] }\ninitial = { solution = "barenblatt" }\n'
OTHERS = {
    "Explicit, in a nearly empty box of 2048²": EMPTY + "time = { start = 1, end = 2, theta = 0 }",
    "The same, implicit": EMPTY + "time = { start = 1, end = 2 }",
    "A disc that fills from its edge, 384²": POROUS + """
        grid = { lower = -1, upper = 1, cells = [384, 384] }
        domain = { inside = "r < 1", value = 1 }
        initial = { expression = "0" }
        time = { end = 0.05 }""",
    "The reaction u (1 − u), 384²": POROUS + """
        grid = { lower = -16, upper = 16, cells = [384, 384] }
        initial = { expression = "r < 1" }
        reaction = { expression = "u * (1 - u)" }
        time = { end = 2 }""",
    "Stefan, 101 × 67 × 53": """
        grid = { lower = 0, upper = [1.01, 0.67, 0.53], cells = [101, 67, 53] }
        operator = { kind = "laplacian" }
        phi = { kind = "stefan", latent = 1 }
        initial = { expression = "3 * exp(-20 * ((x - 0.5)^2 + (y - 0.3)^2 + (z - 0.3)^2))" }
        time = { end = 0.002 }""",
    'α = 1.5 by `"fastest"` to an accuracy, 301 × 267': """
        grid = { lower = 0, upper = [3.01, 2.67], cells = [301, 267] }
        operator = { kind = "fractional", alpha = 1.5 }
        phi = { kind = "power", m = 2 }
        initial = { expression = "exp(-20 * ((x - 1.5)^2 + (y - 1.3)^2))" }
        time = { end = 0.5, method = "fastest", accuracy = 1e-3 }""",
    "Ice that melts from a wall, in SI units, 1000 cells": """
        grid = { lower = 0, upper = 0.1, cells = 1000 }
        domain = { x_lower = { value = 4.176e8 }, x_upper = { flux = 0 } }
        operator = { kind = "laplacian" }
        phi = { kind = "table", u = [-6.3e7, 0, 3.34e8, 4.594e8], phi = [-66, 0, 0, 18] }
        initial = { expression = "-2.1e7" }
        time = { end = 21600, step = 60 }""",
}  # fmt: skip


def _case(text: str) -> Case:
    return Reader(tomllib.loads(text), Path()).case()


def _plan(case: Case, ranks: int) -> Plan:
    return plan_for(case.problem, case.time, case.solver, ranks)


def _model(case: Case, repeats: int = 1) -> StepModel:
    """The quickest of some, for measured times that are the best of as many."""
    plan = _plan(case, 1)
    models = [model_of(case, plan, SHARED_MEMORY) for _ in range(repeats)]
    return min(models, key=lambda model: model.step(plan, SHARED_MEMORY).total)


def _compared(name: str, case: Case, network: Network, measured: list[float], repeats: int) -> Iterator[list[str]]:
    """The rows for one rank and for two, whose steps have taken these seconds."""
    model = _model(case, repeats)
    steps = [model.step(_plan(case, ranks), network) for ranks in (1, 2)]
    gains = [["", ""], [f"{steps[0].total / steps[1].total:.2f}", f"{measured[0] / measured[1]:.2f}"]]
    for ranks, step, seconds, gain in zip((1, 2), steps, measured, gains):
        times = (
            f"{1e3 * t:.3g}" if t < 1 else f"{1e3 * t:.0f}" for t in (step.arithmetic, step.communication, seconds)
        )
        yield [name, str(ranks), *times, f"{step.total / seconds:.2f}", *gain]


def w7() -> Iterator[list[str]]:
    """Against a run on one rank, and its time over the manual's gain. A machine's pace varies more than that gain."""
    page = (DOCS / "performance.md").read_text()
    for method, label in {"rkl2": "RKL2", "theta": "θ = 1"}.items():
        gain = re.search(rf"^\| `multilevel`, {label} \|.*\| ([\d.]+) \|$", page, re.MULTILINE)
        assert gain, "docs/performance.md has no table of W7"
        summary = pm.solve(case := _case(two_hosts.W7.format(method, "multilevel"))).summary
        alone = summary["seconds"]["stepping"] / summary["steps"]
        yield from _compared(label, case, SLOW_LINK, [alone, alone / float(gain[1])], repeats=1)


def w8() -> Iterator[list[str]]:
    """Against the runs of `benchmarks.small_runs`."""
    for kind, n in (("explicit", 64), ("explicit", 32), ("implicit", 64)):
        step = explicit_step(n)
        time = f"theta = 0, step = {step}, end = {500 * step}" if kind == "explicit" else "step = 0.25, end = 2.5"
        results = [measure(served("small_runs", f"w8_{kind}", n, 3, ranks)) for ranks in (1, 2)]
        measured = [result["seconds"] / result["steps"] for result in results]
        yield from _compared(
            f"{kind.title()}, {n}³", _case(CUBE.format(n, LOCAL, time, "auto")), SHARED_MEMORY, measured, repeats=3
        )


def others() -> Iterator[list[str]]:
    """Cases whose steps and active cells the pilot has to find, on one rank."""
    for name, text in OTHERS.items():
        model = _model(case := _case(text))
        step, summary = model.step(_plan(case, 1), SHARED_MEMORY), pm.solve(case, error_estimate=False).summary
        steps, seconds = summary["steps"], summary["seconds"]["stepping"]
        ratios = step.total * steps / seconds, model.work.steps / steps, step.total * model.work.steps / seconds
        yield [name, format_seconds(seconds / steps), *(f"{ratio:.2f}" for ratio in ratios)]


def projection() -> Iterator[list[str]]:
    """W8's data on a grid that gives each rank 64³ cells."""
    long, stabilised = 'end = 0.25, step = "h"', 'end = 0.25, step = "h", method = "rkl2"'
    runs = {
        "Laplacian, explicit": (LOCAL, "end = 0.25, theta = 0", "auto"),
        "Laplacian, RKL2": (LOCAL, stabilised, "auto"),
        "Laplacian, θ = 1": (LOCAL, long, "auto"),
        "`multilevel`, RKL2": (FRACTIONAL, stabilised, "multilevel"),
        "`multilevel`, θ = 1": (FRACTIONAL, long, "multilevel"),
        "`fft`, θ = 1": (FRACTIONAL, long, "fft"),
    }
    for name, keys in runs.items():
        model, plan = _model(case := _case(CUBE.format(PROJECTED_SIDE, *keys))), _plan(case, PROJECTED_RANKS)
        step, faster = model.step(plan, CLUSTER), model.step(plan, FAST_LINK)
        times = map(format_seconds, (step.arithmetic, step.communication, step.total, faster.total))
        yield [name, assumptions(model, plan), format_bytes(step.traffic.bytes), *times]


COMPARED = [
    "Ranks", "Arithmetic, ms", "Communication, ms", "Measured, ms", "Predicted over measured", "Predicted gain",
    "Measured gain",
]  # fmt: skip
TABLES = {
    "w7": (w7, ["W7", *COMPARED]),
    "w8": (w8, ["W8", *COMPARED]),
    "others": (others, ["Case", "A step, measured", "Time of a step", "Count of steps", "Time of all"]),
    "projection": (
        projection,
        ["Projected", "In a step", "A rank sends", "Arithmetic", "Communication", "Step", "Step at 2 GB/s"],
    ),
}


def main() -> None:
    """Predict, measure and compare."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TABLES)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.getLogger("parpme").setLevel(logging.ERROR)
    for name, (rows, heads) in TABLES.items():
        if arguments.only in (None, name):
            publish("scaling", name, heads, list(rows()), arguments.write)


if __name__ == "__main__":
    main()
