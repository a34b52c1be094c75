"""Error against time, for parpme's integrators and its peers; and "fastest" against each method on the gallery.

With --write, updates the figure and the table of docs/performance.md. `benchmarks.compare` runs the contests.
"""

import argparse
import functools
import logging
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import workloads as w
from benchmarks.pages import DOCS, ROOT, publish
from benchmarks.runner import peers_python, size, use_one_thread, with_answer

# Workload: its title, its cells a side, and its initial field.
WORKLOADS = {
    "w5": ("W5: porous medium", 1024, w.barenblatt),
    "w6": ("W6: fractional porous medium", 512, w.gaussian),
    "stefan": ("Stefan problem", 384, w.melting_disc),
}
# Solver: the accuracies or tolerances that it is drawn for.
CURVES = {
    "w5": {
        "fastest": (1e-2, 1e-3, 1e-4),
        "bdf2": (1e-2, 1e-3),
        "theta": (3e-2, 1e-2),
        "devito": (0,),
        "cvode": (1e-2,),
    },
    "w6": {
        "fastest": (1e-3, 1e-4, 1e-5),
        "bdf2": (1e-3, 1e-4),
        "theta": (1e-2, 3e-3),
        "cvode": (1e-2, 1e-3, 1e-4, 1e-5),
    },
    "stefan": {
        "fastest": (1e-2, 1e-3, 1e-4),
        "bdf2": (1e-2, 1e-3),
        "theta": (1e-2, 3e-3),
        "devito": (0,),
        "cvode": (1e-2, 1e-3),
    },
}
LABELS = {
    "fastest": "parpme, fastest",
    "bdf2": "parpme, bdf2",
    "theta": "parpme, θ = 1",
    "devito": "Devito",
    "cvode": "CVODE",
}
LONGEST = 60.0
"""An example that takes more seconds is judged by how far the methods get. One would take many minutes."""
_peers = functools.cache(peers_python)


def _run(name: str, n: int, solver: str, effort: float) -> tuple[w.Result, np.ndarray]:
    if solver in ("devito", "cvode"):
        return with_answer([_peers(), "-m", "benchmarks.peers", f"{solver}_{name}", n, 2], EFFORT=str(effort))
    return with_answer([sys.executable, "-m", "benchmarks.ours", name, n, 2], METHOD=solver, EFFORT=str(effort))


@functools.cache
def _reference(name: str, n: int) -> np.ndarray:
    """The exact solution for W5; else the same grid solved tightly, for W6 by the peer."""
    if name == "w5":
        return w.barenblatt(n, 2, 2.0)
    return WORKLOADS[name][2](n, 2) + _run(name, n, *(("cvode", 1e-8) if name == "w6" else ("rkl2", 2e-6)))[1]


def point(name: str, n: int, solver: str, effort: float) -> w.Result:
    """A solver's result, with its relative L1 error."""
    result, change = _run(name, n, solver, effort)
    exact = _reference(name, n)
    result["error"] = float(np.abs(WORKLOADS[name][2](n, 2) + change - exact).sum() / np.abs(exact).sum())
    print(name, solver, effort, f"{result['seconds']:.2f} s, error {result['error']:.1e}", file=sys.stderr, flush=True)
    return result


def contests(shrink: int) -> list[list[str]]:
    """W5 and W6 to an error of 1e-4. The rounds alternate, and each side keeps its best."""
    rows = []
    for name, peer, rounds in (("w5", "devito", 1), ("w6", "cvode", 3)):
        n, theirs, own = WORKLOADS[name][1] // shrink, [], []
        for _ in range(rounds):
            own.append(point(name, n, "fastest", 1e-4))
            theirs.append(point(name, n, peer, 1e-4))
        own.append(point(name, n, "fastest", 1e-4))
        slow, fast = (min(results, key=lambda result: result["seconds"]) for results in (theirs, own))
        figures = [
            f"{result[key]:{form}}" for result in (slow, fast) for key, form in (("seconds", ".3g"), ("error", ".1e"))
        ]
        rows.append(
            [
                f"{name.upper()} {size(n, 2)}",
                f"{peer} {slow['version']}",
                *figures,
                f"{slow['seconds'] / fast['seconds']:.1f}",
            ]
        )
    return rows


def draw() -> Any:
    """The figure."""
    from parpme.plots.figures import new_picture

    figure = new_picture(12, 3.8)
    for axes, (name, (title, n, _)) in zip(figure.subplots(1, 3, sharex=True, sharey=True), WORKLOADS.items()):
        for solver, efforts in CURVES[name].items():
            points = [point(name, n, solver, effort) for effort in efforts]
            style = {"color": f"C{list(LABELS).index(solver)}", "label": LABELS[solver]}
            axes.loglog(
                *([p[key] for p in points] for key in ("seconds", "error")),
                "s--" if "parpme" not in style["label"] else "o-",
                **style,
            )
        axes.set(title=f"{title}, {size(n, 2)}", xlabel="seconds on one core")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative L1 error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _effort(path: Path, method: str, limit: float) -> tuple[float, float]:
    """The seconds that a method spends on a case within a limit, and the time that it reaches; infinite at the end."""
    import parpme as pm

    began = time.perf_counter()
    try:
        solution = pm.solve(path, method=method, accuracy=1e-4, wall_time=limit, error_estimate=False)
    except pm.InputError:  # RKL2 takes no φ of infinite slope.
        return np.inf, -np.inf
    return time.perf_counter() - began, np.inf if solution.finished else solution.time


def gallery() -> list[list[str]]:
    """Each case to an accuracy of 1e-4. Another method wins if it gets as far as "fastest" in 0.8 of the time."""
    import parpme as pm

    beaten, cut, paths = [], [], sorted((ROOT / "examples").glob("*.toml"))
    for path in paths:
        for method in ("fastest", "bdf2"):  # So that no method is charged for compiling.
            pm.solve(path, method=method, error_estimate=False, callback=lambda solution: solution.step == 3)
        fastest, goal = _effort(path, "fastest", LONGEST)
        others = {method: _effort(path, method, 0.8 * fastest) for method in ("rkl2", "bdf2", "theta")}
        if winners := [(seconds, method) for method, (seconds, reached) in others.items() if reached >= goal]:
            seconds, best = min(winners)
            beaten.append(f"`{path.stem}`: `{best}`, {fastest / seconds:.1f} times" + " or more" * (goal < np.inf))
        cut += [f"`{path.stem}`"] * (goal < np.inf)
        print(path.stem, f"{fastest:.1f}", goal, others, file=sys.stderr, flush=True)
    return [[str(len(paths)), "; ".join(beaten) or "None", ", ".join(cut) or "None"]]


def main() -> None:
    """Measure."""
    use_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("figure", "gallery"))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.only != "gallery":
        draw().savefig(DOCS / "figures" / "work_precision.png" if arguments.write else "work_precision.png", dpi=90)
    if arguments.only != "figure":
        heads = ["Examples", "A single method is over 1.25 times as fast in", f"Judged by the first {LONGEST:g} s"]
        publish("performance", "fastest", heads, gallery(), arguments.write)


if __name__ == "__main__":
    main()
