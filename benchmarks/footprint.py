"""Memory, large grids and start-up time, through the command line. Needs about 20 GB.

With --write, updates the tables of docs/performance.md.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path
from typing import Any

import parpme as pm
from benchmarks.pages import publish
from benchmarks.workloads import best_of
from tests.launch import EXAMPLES, parpme

KINDS = {
    "explicit local": ('kind = "laplacian"', 0, "h^2 / 16"),
    "implicit local": ('kind = "laplacian"', 1, "h"),
    "implicit fractional": ('kind = "fractional", alpha = 1.5', 1, "h"),
}
CASE = """
grid = {{ lower = -8, upper = {upper}, cells = {cells} }}
operator = {{ {operator} }}
phi = {{ kind = "power", m = 2 }}
initial = {{ expression = "exp(-r^2)" }}
time = {{ theta = {theta}, step = "{step}", end = "{steps} * {step}", error_estimate = false }}
output = {{ picture = false }}
"""


def run(kind: str, cells: list[int], ranks: int = 1, steps: int = 0) -> dict[str, Any]:
    """The summary of a run, with the estimate of `parpme check` added."""
    operator, theta, step = KINDS[kind]
    upper = [-8 + 16 * n / cells[0] for n in cells]
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.toml"
        case.write_text(
            CASE.format(
                upper=upper, cells=cells, operator=operator, theta=theta, step=step, steps=steps or (4 if theta else 20)
            )
        )
        parpme("run", case, ranks=ranks, cwd=folder, timeout=3000)
        figure, unit = re.search(r"about (\S+) (.)B per rank", parpme("check", case, "--ranks", ranks).stdout).groups()
        summary = json.loads((Path(folder) / "case.out" / "summary.json").read_text())
    return summary | {"estimate": float(figure) * {"M": 1e6, "G": 1e9}[unit]}


def large_grids() -> list[list[str]]:
    """Each kind on a large grid and on one with a tenth of the cells."""
    rows = []
    for kind, n, small in (
        ("explicit local", 512, 238),
        ("implicit local", 256, 119),
        ("implicit fractional", 256, 119),
        ("implicit fractional", 512, 238),
    ):
        base, tenth, full = (run(kind, [side] * 3, steps=int(n == 512 and "impl" in kind)) for side in (12, small, n))
        times = [summary["seconds"]["stepping"] / summary["steps"] for summary in (tenth, full)]
        peak = full["peak_memory_bytes"]
        rows.append([
            f"{kind}, {n}³", f"{times[1]:.3g}", f"{times[1] / times[0]:.1f}", f"{peak / 1e9:.2f}",
            f"{(peak - base['peak_memory_bytes']) / n**3:.0f}",
            *(f"{s['estimate'] / s['peak_memory_bytes']:.2f}" for s in (base, tenth, full)),
        ])  # fmt: skip
    return rows


def largest_rank() -> list[list[str]]:
    """The largest rank's memory over that of a tiny run on as many ranks."""
    counts, rows = (1, 4, 16), []
    base = {ranks: run("implicit fractional", [12] * 3, ranks, 1)["largest_rank_memory_bytes"] for ranks in counts}
    for kind, cells in (
        ("explicit local", [384] * 3),
        ("implicit local", [160] * 3),
        ("implicit fractional", [160] * 3),
        ("implicit fractional", [8192, 14, 14]),
    ):
        peaks = [run(kind, cells, ranks, 1)["largest_rank_memory_bytes"] - base[ranks] for ranks in counts]
        rows.append([f"{kind}, {' × '.join(map(str, cells))}", *(f"{peak / 1e6:.0f}" for peak in peaks)])
    return rows


def growth(operator: Any, theta: float) -> float:
    """Megabytes gained from step 1000 to step 10,000, with a checkpoint every tenth of a second."""
    resident = {}

    def note(solution: Any) -> None:
        if solution.step in (1000, 10_000):
            resident[solution.step] = int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    grid = pm.Grid((-2, -2), (2, 2), 24, "periodic")
    problem = pm.Problem(grid=grid, operator=operator, phi=pm.Power(2), initial=lambda x, y: x * x + y * y < 1)
    with tempfile.TemporaryDirectory() as folder:
        pm.solve(problem, end=10, step=1e-3, theta=theta, callback=note, output=folder, checkpoint=0.1)
    return (resident[10_000] - resident[1000]) / 1e3


def small_things() -> list[list[str]]:
    """Start-up time and leaks."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("barenblatt_2d", "fractional_stefan_2d"):
            command = ["run", EXAMPLES / f"{name}.toml", "--set", "grid.cells=64", "--overwrite"]
            seconds = [best_of(4, lambda c=command, r=r: parpme(*c, cwd=folder, ranks=r)) for r in (None, 2)]
            for how, value in zip(("alone", "on 2 ranks"), seconds):
                rows.append([f"Launch to exit, `{name}` at 64² {how}, picture included", f"{value:.1f} s"])
    for name, operator, theta in (
        ("explicit local", pm.Laplacian(), 0),
        ("implicit fractional", pm.FractionalLaplacian(1.5), 1),
    ):
        rows.append([f"Memory gained from step 1,000 to 10,000, {name}", f"{growth(operator, theta):.1f} MB"])
    return rows


def main() -> None:
    """Measure."""
    tables = {
        "large": (
            ["Run", "s per step", "Over a tenth of the cells", "Peak, GB", "Bytes per cell"]
            + [f"Estimate over peak, {size}" for size in ("tiny", "tenth", "full")],
            large_grids,
        ),
        "ranks": (["Run", "1 rank", "4 ranks", "16 ranks"], largest_rank),
        "small": (["Measure", "Value"], small_things),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else tables:
        publish("performance", name, tables[name][0], tables[name][1](), arguments.write)


if __name__ == "__main__":
    main()
