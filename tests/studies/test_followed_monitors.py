"""Monitors in `converge` and in `plot`."""

import csv

import numpy as np
import pytest

import parpme as pm
from parpme.plots.monitors import power_law
from parpme.studies.extrapolation import extrapolated
from tests.launch import parpme
from tests.tools import write_case

T4 = """
grid = { lower = [0, 0], upper = [0.6, 1], cells = [24, 40] }
initial.expression = "0"
time.end = "steady"
monitor = [{ name = "E", at = [0.6, 0.2] }, { name = "heat", integral = "u" }]
[domain]
transfer = 750
value = 0
x_lower.flux = 0
y_lower.value = 100
[[operator]]
kind = "laplacian"
coefficient = 52
"""


def followed(folder, text, *flags):
    result = parpme("converge", write_case(folder, text), "--output", folder / "study", *flags)
    with (folder / "study" / "monitors.csv").open() as file:
        return list(csv.DictReader(file)), result.stdout


def test_nafems_t4(tmp_path):
    """The published value is 18.25 °C."""
    rows, printed = followed(tmp_path, T4, "--monitor", "E")
    assert [row["monitor"] for row in rows] == ["E"] * 3 and "Monitor E, at the end" in printed
    assert round(float(rows[-1]["extrapolated"]), 2) == 18.25 and float(rows[-1]["order"]) == pytest.approx(2, abs=0.2)
    assert float(rows[-1]["value"]) == pytest.approx(18.25, abs=0.01)
    assert (
        "--monitor: there is no monitor 'F'"
        in parpme("converge", tmp_path / "case.toml", "--monitor", "F", status=2).stderr
    )


def test_the_time_of_an_event_that_stops_the_run(tmp_path):
    text = """
        grid = { lower = 0, upper = "pi", cells = 10 }
        domain = {}
        initial.expression = "sin(x)"
        time = { end = 9, step = 0.02, method = "bdf2" }
        monitor = [{ name = "half", integral = "u", below = 1, stop = true }]
    """
    last = followed(tmp_path, text)[0][-1]
    assert last["kind"] == "event" and float(last["order"]) == pytest.approx(2, abs=0.1)
    assert float(last["extrapolated"]) == pytest.approx(np.log(2), abs=2e-5)


def test_no_limit_is_given_for_values_that_do_not_settle():
    assert extrapolated([1 + 4.0**-k for k in range(4)]) == pytest.approx((2, 1))
    assert extrapolated([1, 2, 1.5]) == extrapolated([1, None, 2]) == (None, None)
    assert extrapolated([1, 2, 4]) == (-1, None) and extrapolated([3, 3, 3]) == (None, 3)


def test_a_fit_does_not_depend_on_where_the_steps_are():
    times = np.concatenate([np.linspace(0, 1.1, 500), np.geomspace(1.2, 10, 9)])
    even = np.geomspace(1, 10, 99)
    assert power_law(times, -1 / (1 + times), (1, 10)).slope == pytest.approx(
        np.polyfit(np.log(even), -np.log1p(even), 1)[0], abs=3e-3
    )
    assert power_law(times, times - 5) is None


def test_plot_shows_barenblatts_exponent(tmp_path):
    text = """
        grid = { lower = -30, upper = 30, cells = 300 }
        phi = { kind = "power", m = 2 }
        initial.expression = "abs(x) < 1"
        time = { end = 500, method = "bdf2" }
        monitor = [{ name = "peak", maximum = "u", below = 0.2 }, { name = "spread", integral = "u * x^2" }]
    """
    pm.solve(write_case(tmp_path, text), output=(out := tmp_path / "out"))
    labels = [axes.get_legend().get_texts()[0].get_text() for axes in pm.load(out).plot_monitors(loglog=True).axes]
    assert [float(label.split()[1]) for label in labels] == pytest.approx([-1 / 3, 2 / 3], abs=3e-3)
    assert (
        "monitors.svg" in parpme("plot", out, "--loglog", "--fit", "10,", "--monitor", "peak", "--format", "svg").stdout
    )
    assert "--fit: give two times" in parpme("plot", out, "--fit", "600,700", status=2).stderr
