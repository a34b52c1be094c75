"""A drift that cannot be used is refused by name."""

import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import read_case
from parpme.run.preview import preview
from parpme.studies.tiling import tiled
from tests.tools import write_case

PLAIN = {"grid": pm.Grid((0, 0), 1, 8), "operator": 0.01 * pm.Laplacian(), "initial": lambda x, y: x}
METAL = pm.Material(capacity=1, conductivity=1, latent=1, melting=2)
OUT = pm.Domain(x_upper=pm.Outflow())


def drift(*arguments, **others):
    return lambda: {"drift": pm.Drift(*arguments), **others}


REFUSED = {
    "one part": (drift(1), "drift.velocity.*1 part, and the grid has 2 axes"),
    "three parts": (drift((1, 2, 3)), "drift.velocity.*3 parts"),
    "a function with three": (drift(lambda x, y: (x, y, x)), "drift.velocity.*3 parts"),
    "a function with one": (drift(lambda x, y: x), "drift.velocity.*1 part"),
    "not a number": (drift((1, np.nan)), "drift.velocity.1.*finite"),
    "infinite": (drift((np.inf, 0)), "drift.velocity.0.*finite"),
    "undefined in places": (drift((0, lambda x, y: np.sqrt(x - 0.5))), "drift.velocity.1.*(finite|nan)"),
    "undefined later": (drift((0, lambda x, y, t: np.sqrt(0.5 - t) + x)), "drift.velocity.1.*(finite|nan)"),
    "a gap in cell values": (drift((0, np.where(np.eye(8), np.nan, 1))), "drift.velocity.1"),
    "too few cell values": (drift((0, np.ones((3, 8)))), "drift.velocity.1"),
    "None": (drift((0, None)), "drift.velocity.1"),
    "a flux that is a number": (drift((1, 0), 2), "drift.flux.*function of u"),
    "a flux in x": (drift((1, 0), lambda u, x: u), "drift.flux.*u alone"),
    "an undefined flux": (drift((1, 0), lambda u: np.sqrt(u - 0.5)), "drift.flux"),
    "a flux that jumps": (drift((1, 0), lambda u: 1.0 * (u > 0.5)), "drift.flux.*(jump|continuous)"),
    "outflow that points in": (drift((-1, 0), domain=OUT), "x_upper.*points into"),
    "outflow that turns": (drift((lambda x, y, t: 0.5 - t + 0 * x, 0), domain=OUT), "x_upper.*t = .*points into"),
    "outflow alone": (lambda: {"domain": OUT}, "x_upper.*drift"),
    "a bare velocity": (lambda: {"drift": (1, 0)}, "drift.*pm.Drift"),
    "a flux with materials": (drift((1, 0), np.sin, materials=[METAL]), "drift.flux.*enthalpy"),
    "a body that piles up": (drift((lambda x, y: x, 0), materials=[METAL]), "drift.velocity.*pile up"),
    "two moving materials": (
        drift((1, 0), materials=[pm.Material(where=lambda x, y: x < 0.5, capacity=2, conductivity=1), METAL]),
        "drift.*one material",
    ),
    "a melt of unknown phase": (
        drift((1, 0), materials=[METAL], domain=pm.Domain(walls=pm.Dirichlet(2))),
        "exactly at its melting point",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name):
    changes, message = REFUSED[name]
    with pytest.raises(pm.InputError, match=message):
        pm.solve(pm.Problem(**PLAIN | changes()), end=1, step=0.25)


def test_rkl2_refuses_a_step_that_it_cannot_take_and_fastest_takes_it():
    problem = pm.Problem(**PLAIN, drift=pm.Drift((4, 0)))
    with pytest.raises(pm.InputError, match="RKL2 is unstable.*bdf2"):
        pm.solve(problem, end=1, step=0.25, method="rkl2")
    assert 0 <= pm.solve(problem, end=1, step=0.25, method="fastest").gather().max() < 0.1


@pytest.mark.parametrize(
    "table, message",
    [
        ("[drift]\nflux = 'u'", "drift.velocity"),
        ("[drift]\nvelocity = [1, 2]", "drift.velocity.*2 parts"),
        ("[drift]\nvelocity = 'u'", "drift.velocity.*flux"),
        ("[drift]\nvelocity = nan", "drift.velocity.*finite"),
        ("[drift]\nvelocity = true", "drift.velocity"),
        ("[drift]\nvelocity = 1\nflux = 'u * x'", "drift.flux.*velocity"),
        ("[drift]\nspeed = 1", "drift.*velocity"),
        ("[advection]\nvelocity = 1", r"\[drift\]"),
        ("[drift]\nvelocity = 1\n[domain]\nx_upper = { outflow = true, value = 1 }", "x_upper.*outflow"),
        ("[drift]\nvelocity = 1\n[domain]\noutflow = true", "points into"),
    ],
)
def test_refusals_in_case_files(tmp_path, table, message):
    text = f"[grid]\nlower = 0\nupper = 1\ncells = 8\n[initial]\nexpression = 'x'\n[time]\nend = 1\n{table}"
    with pytest.raises(pm.InputError, match=message):
        pm.solve(write_case(tmp_path, text))


def test_a_weak_study_refuses_a_velocity_that_would_differ_between_the_copies(tmp_path):
    text = "[grid]\nlower = 0\nupper = 1\ncells = 8\n[initial]\nexpression = 'x'\n[time]\nend = 1\n[drift]\n"
    assert tiled(read_case(write_case(tmp_path, text + "velocity = 2")), [2])["grid"]["cells"] == [16]
    with pytest.raises(pm.InputError, match=r"drift\.velocity.*copy to copy"):
        tiled(read_case(write_case(tmp_path, text + "velocity = '-x'")), [2])


def test_a_preview_tells_the_rate_of_a_jet_that_samples_miss(tmp_path):
    """It fills one row of cells, so that ν is its speed over h."""
    (path := tmp_path / "case.toml").write_text(
        """
        grid = { lower = [0, 0], upper = [0.002, 10], cells = [4, 20000], boundary = "periodic" }
        operator = [{ kind = "laplacian" }]
        drift = { velocity = ["1 + 49 * (abs(y - 3.00025) < 0.00025)", 0] }
        initial = { expression = "x" }
        time = { end = 1 }
        """
    )
    assert "drift, ν about 1e+05," in preview(read_case(path), 1)
