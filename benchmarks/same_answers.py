"""Whether a change has kept the answers: record a few hundred varied runs before it, and compare them after it.

    python -m benchmarks.same_answers record before.pickle
    python -m benchmarks.same_answers compare before.pickle

The runs are drawn from seeds, over grids, walls, operators, φ, sources, reactions and methods. Those that are refused
count too, with their message. This tells only whether something has changed; the tests tell what is right.
"""

import argparse
import collections
import logging
import multiprocessing
import pickle
import re
import signal
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import parpme as pm
from parpme.model.formula import Formula

Random = np.random.Generator
LARGE_EVERY = 50
"""One run in so many is large enough to be cropped and solved in single precision."""
GRADES = {"identical": 0.0, "to rounding": 1e-11, "to the solver's tolerance": 1e-6}
"""The largest difference of each grade, relative to the size of what is compared."""
LONGEST = 20
"""Seconds after which a run is given up. One that takes a third of that is left out of the record."""
FIGURES = ("min", "max", "mass", "walls", "bounds", "outflow_share")
COUNTS = ("steps", "rejected_steps", "rkl2_steps", "monotone", "steady", "backends", "attempts")


def _pick(rng: Random, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _operator(rng: Random, dimension: int, is_local: bool) -> Any:
    if is_local:
        oblique = pm.Diffusion(np.eye(dimension) + 0.3 * (1 - np.eye(dimension)))
        layered = pm.Laplacian(conductivity=lambda *x: 1 + 9.0 * (x[0] > 0.1))
        two = pm.Laplacian() + pm.Laplacian(coefficient=0.3, phi=pm.Linear())
        return _pick(rng, pm.Laplacian(), pm.Laplacian(), 0.5 * pm.Laplacian(), oblique, layered, two)
    alpha = _pick(rng, 0.5, 1.0, 1.6)
    return _pick(
        rng, pm.FractionalLaplacian(alpha), pm.FractionalLaplacian(alpha), pm.Tempered(alpha, 2.0),
        pm.FractionalLaplacian(alpha) + pm.Laplacian(coefficient=0.1, phi=pm.Power(2)),
        pm.FractionalLaplacian(alpha, split=0.3),
        pm.FractionalLaplacian(alpha, conductivity=lambda *x: 2 + np.tanh(x[0])),
    )  # fmt: skip


def _walls(rng: Random, axes: list[str], is_local: bool, varies: bool) -> dict[str, Any]:
    """The arguments of the grid and the domain that say what lies beyond the cells."""

    def data(constant: str, varying: str) -> Any:
        return Formula(_pick(rng, constant, varying) if varies else constant, [*axes, "t"])

    def ball(*x: np.ndarray) -> np.ndarray:
        return sum(c * c for c in x) < 0.73

    def function(*arguments: Any) -> Any:
        return 0.3 + 0.1 * np.tanh(arguments[0]) * np.cos(20 * varies * arguments[-1])

    value = pm.Dirichlet(_pick(rng, 0.0, 0.4, data("0.3 + 0.1 * tanh(x)", "0.5 * (t > 0.02)"), function))
    flux = pm.Neumann(_pick(rng, 0.0, 0.5, data("1 + x^2", "sin(40 * t) * (2 + x)"), data("0.2", "cos(x + 30 * t)")))
    robin = pm.Robin(_pick(rng, 3.0, data("2 + x^2", "2 + sin(30 * t)")), 0.6)
    boxes = [{"boundary": name} for name in ("exterior", "periodic", "reflect")] + [{"exterior": 0.2}]
    if is_local:
        mixed = {"x_lower": value, "x_upper": _pick(rng, flux, robin), "walls": pm.Neumann(0)}
        domains = [mixed, mixed, {"walls": _pick(rng, value, flux, robin), "inside": ball}, {"walls": value}]
        domains.append({"walls": pm.Neumann(0), "inside": lambda *x: abs(x[0]) > 0.2})
    else:
        boxes.append({"exterior": function})
        domains = [{"walls": value}, {"walls": value, "inside": ball}, {"nonlocal_": "spectral"}]
        domains.append({"walls": pm.Neumann(0), "nonlocal_": "regional", "inside": ball})
    return _pick(rng, *boxes, *({"domain": pm.Domain(**domain)} for domain in domains))


def _source(rng: Random, axes: list[str], varies: bool) -> Any:
    def constant(*arguments: Any) -> Any:
        return np.cos(2 * arguments[0])

    def moving(*arguments: Any) -> Any:
        return 5 * np.exp(-8 * (arguments[0] - 4 * arguments[-1]) ** 2)

    formulas = ["exp(-4 * x^2)", *["9 * exp(-4 * x^2) * (abs(t - 0.03) < 0.004)", "sin(3 * x - 40 * t)"] * varies]
    return _pick(rng, 0.7, constant, *[moving] * varies, *(Formula(text, [*axes, "t"]) for text in formulas))


def _reaction(rng: Random, axes: list[str], varies: bool) -> Any:
    formulas = ["-(2 + x) * u", "(x > 0) * (0.5 - u) * 20", *["u * (1 - u) * 9 * cos(30 * t)"] * varies]
    return _pick(
        rng, lambda u: 8 * u * (1 - u), lambda u: -3 * u, lambda u: -20 * np.sqrt(np.maximum(u, 0)),
        lambda u: 10 * u * (1 - u) * (u - 0.3), *(Formula(text, ["u", *axes, "t"]) for text in formulas),
    )  # fmt: skip


def _options(rng: Random, is_steady: bool) -> dict[str, Any]:
    if is_steady:
        return {"end": "steady"}
    methods = [{"theta": theta} for theta in (0, 0, 0.5, 1, 1)] + [{"method": m} for m in ("bdf2", "rkl2", "fastest")]
    options = {"end": 0.06, "error_estimate": bool(rng.random() < 0.2), **_pick(rng, *methods)}
    steps = [{}, {"time_tolerance": 5e-3}, {"step": 0.006 if options.get("theta", 1) else 4e-4}, {"accuracy": 5e-3}]
    options |= _pick(rng, *steps, steps[2])
    return options | ({"monotone": False} if options.get("theta") == 0.5 and "step" in options else {})


def draw(seed: int) -> tuple[pm.Problem, dict[str, Any]]:
    """A problem, and the options to solve it with."""
    rng, is_large = np.random.default_rng(seed), seed % LARGE_EVERY == 0
    cells = (272, 256) if is_large else _pick(rng, (21,), (30,), (25,), (18, 11), (13, 13), (7, 6, 5))
    axes, half = list("xyz"[: len(cells)]), np.array(cells) / max(cells) * (8 if is_large else 1)
    is_local, is_steady = is_large or rng.random() < 0.65, not is_large and rng.random() < 0.12
    walls = _walls(rng, axes, is_local, not (is_steady or is_large))
    domain = walls.pop("domain", None)
    grid = pm.Grid(-half, half, cells, **walls)
    phis = [pm.Linear(), pm.Power(2), pm.Power(2), pm.Power(3.3), pm.Stefan(0.3), pm.Table([0, 0.5, 1], [0, 0.1, 1])]
    bump = Formula(f"max(1 - 3 * ({' + '.join(f'{x}^2' for x in axes)}), 0)", axes)
    problem = pm.Problem(
        grid=grid, domain=domain, operator=_operator(rng, len(cells), is_local),
        phi=_pick(rng, *phis, *[pm.Power(0.6), lambda u: u + u**3] * (not is_large)),
        initial=bump if is_large else _pick(rng, bump, rng.uniform(size=cells), lambda *x: x[0] > 0.13, 0.0),
        source=_source(rng, axes, not is_steady) if rng.random() < 0.35 * (not is_large) else None,
        reaction=_reaction(rng, axes, not is_steady) if rng.random() < 0.35 * (not is_large) else None,
    )  # fmt: skip
    options = {"end": 0.02, "step": 0.004, "method": _pick(rng, "theta", "bdf2", "fastest")}
    options = options if is_large else _options(rng, is_steady)
    return problem, options | ({"backend": _pick(rng, "aij", "fft")} if rng.random() < 0.12 else {})


def _give_up(*_: object) -> None:
    raise TimeoutError


def run(seed: int) -> dict[str, Any]:
    """What a run ends with."""
    logging.disable()
    began = time.perf_counter()
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(LONGEST)
    try:
        problem, options = draw(seed)
        solution = pm.solve(problem, **options)
        found = {"u": solution.gather(), **solution.summary}
    except Exception as error:
        found = {"failure": f"{type(error).__name__}: {error}"}
    signal.alarm(0)
    return found | {"seconds": time.perf_counter() - began}


def _numbers(value: Any) -> list[float]:
    return [x for item in value.values() for x in _numbers(item)] if isinstance(value, dict) else [value or 0.0]


def _words(found: dict[str, Any]) -> list[str]:
    return [re.sub(r"-?\d[\d.e+-]*", "#", text) for text in (found.get("failure", ""), *found.get("warnings", ()))]


def grade(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, str]:
    """How closely two runs agree, and where they do least."""
    if _words(old) != _words(new):
        return "different", f"{_words(old)} became {_words(new)}"
    if "failure" in old:
        return "refused alike", ""
    size = max(np.nanmax(np.abs(old["u"])), 1e-3)
    gaps = {"u": np.nanmax(np.abs(old["u"] - new["u"])) / size}
    for key in FIGURES:
        before, after = (np.array(_numbers(found[key])) for found in (old, new))
        gaps[key] = np.max(np.abs(before - after) / np.maximum(np.abs(before), size), initial=0)
    gaps |= {key: np.inf for key in COUNTS if old[key] != new[key] and not (old["steady"] and key.endswith("steps"))}
    estimates = [found["time_error_estimate"] or 0.0 for found in (old, new)]
    gaps["time_error_estimate"] = np.inf if abs(estimates[0] - estimates[1]) > 0.01 * estimates[0] + 1e-9 else 0.0
    worst = max(gaps, key=gaps.__getitem__)
    name = next((name for name, most in GRADES.items() if gaps[worst] <= most), "different")
    return name, f"u by {gaps['u']:.1e}" + (f"; {worst} {old[worst]} became {new[worst]}" if worst != "u" else "")


def main() -> None:
    """Record or compare."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--seeds", type=int, nargs="+", help="only these")
    parser.add_argument("--quicker-than", type=float, default=np.inf, help="compare only runs of so many seconds")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    old = pickle.loads(arguments.file.read_bytes()) if arguments.action == "compare" else {}
    seeds = arguments.seeds or [s for s in old if old[s]["seconds"] < arguments.quicker_than] or range(arguments.count)
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        new = dict(zip(seeds, pool.map(run, seeds, chunksize=1)))
    if arguments.action == "record":
        arguments.file.write_bytes(
            pickle.dumps({s: found for s, found in new.items() if found["seconds"] < LONGEST / 3})
        )
        return
    grades = {seed: grade(old[seed], new[seed]) for seed in seeds}
    for seed, (name, detail) in grades.items():
        if name == "different":
            print(f"{seed}: {detail:.400}")
    print(dict(collections.Counter(name for name, _ in grades.values())))
    print("seconds: {:.0f} before, {:.0f} now".format(*(sum(runs[s]["seconds"] for s in seeds) for runs in (old, new))))
    sys.exit(any(name == "different" for name, _ in grades.values()))


if __name__ == "__main__":
    main()
