"""Typographic signs mean what a reader takes them to mean, or are refused."""

import sys
import unicodedata

import numpy as np
import pytest

import parpme as pm
from parpme.case.reader import read_case
from parpme.io.fields import read_block
from parpme.io.tables import read_diffusivity_table, read_table
from parpme.model.formula import MAX_DEPTH, MAX_LENGTH, Formula

CASE = """
grid = {lower = 0, upper = 1, cells = 4, boundary = "reflect"}
operator = {kind = "laplacian"}
time = {end = 1, step = 1}
"""


def write(tmp_path, text, name="case.toml"):
    (tmp_path / name).write_text(text, "utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2×10⁵", 2e5),
        ("1.5·10⁻³", 1.5e-3),
        ("2·10⁵", 2e5),
        ("2·10^3", 2e3),
        ("10¹²", 1e12),
        ("x²³", 2**23),
        ("-x⁴", -16),
        ("3ˣ⁺¹", 27),
        ("e⁻ˣ", np.exp(-2)),
        ("2^x²", 16),
        ("log₁₀(100) + a₀", 9),
        ("２．５ ∗ 𝑥 ＋ 𝜋", 5 + np.pi),
        ("10\u202f000", 1e4),
        ("x ≠ 3", 1),
    ],
)
def test_formulas(text, value):
    assert Formula(text, "x", {"a0": 7})(2) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("text", ["10₂", "1½", "x²3", "x²^3", "1·5", "1·5e-3", "sin²(x)", "a₋₁", "1①", "1 - 5% - x"])
def test_doubtful_formulas_are_refused(text):
    with pytest.raises(pm.InputError):
        Formula(text, "x", {"a": 7})


def test_no_sign_beside_a_number_becomes_a_digit_unless_it_is_one():
    signs = [c for c in map(chr, range(128, sys.maxunicode)) if unicodedata.normalize("NFKC", c)[0].isdecimal()]
    assert len(signs) > 500
    for sign in signs:
        try:
            value = Formula(f"2{sign}")()
        except pm.InputError:
            continue
        is_raised = "SUPERSCRIPT" in unicodedata.name(sign)
        assert value == (2 ** unicodedata.digit(sign) if is_raised else 20 + unicodedata.decimal(sign)), sign


@pytest.mark.parametrize("name", ["\u00b5", "\u2126", "ϕ", "ℓ", "e\u0301", "D₀", "ﬁll", "lambda_"])
def test_a_parameter_can_be_used_and_set_as_it_is_written(tmp_path, name):
    path = write(tmp_path, f'{CASE}initial.expression = "{name}"\nparameters."{name}" = 3')
    assert read_case(path).problem.initial(0.0) == 3
    assert read_case(path, [f"parameters.{name}=4"]).problem.initial(0.0) == 4
    assert read_case(path, [f'parameters={{"{name}" = 5}}']).problem.initial(0.0) == 5


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ('"ϕ" = 1, "φ" = 2', "cannot tell"),
        ('"π" = 3', "cannot use"),
        ('"ℎ" = 3', "cannot use"),
        ('"a·b" = 3', "cannot use"),
    ],
)
def test_parameters_that_formulas_would_mistake_are_refused(tmp_path, parameters, cause):
    with pytest.raises(pm.InputError, match=cause):
        read_case(write(tmp_path, f'{CASE}initial.expression = "1"\nparameters = {{{parameters}}}'))


@pytest.mark.parametrize(
    "change", ["operator.²=", "operator.①.kind=laplacian", f"operator.{'9' * 5000}=", "time.end=1\na=2"]
)
def test_bad_changes_are_refused_in_our_words(tmp_path, change):
    with pytest.raises(pm.InputError):
        read_case(write(tmp_path, f'{CASE}initial.expression = "1"'), [change])


def test_powers_of_ten_in_tables(tmp_path):
    path = write(tmp_path, "c;D [10⁻⁹ m²/s]\n10⁻²;1,5×10⁻⁹\n1;2 · 10⁺¹\n10²;3x10^-2\n10\u202f000;４", "d.csv")
    u, d, _ = read_diffusivity_table(path, ["c", "D [10⁻⁹ m2/s]"])
    assert (u, d) == ([0.01, 1, 100, 1e4], [1.5e-9, 20, 0.03, 4])


@pytest.mark.parametrize("row", ["2²;1", "1₀;1", "1½;1", "½;¼", "10^2;10^3", "①;1"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_other_signs_in_tables_are_refused(tmp_path, row, place):
    rows = ["0;0", "5;1"]
    with pytest.raises(pm.InputError, match=f"line {place + 1}"):
        read_table(write(tmp_path, "\n".join([*rows[:place], row, *rows[place:]]), "d.csv"))


def test_mixed_decimal_marks_are_named(tmp_path):
    with pytest.raises(pm.InputError, match="'0,05' has a comma, but '1.5e-9' in line 1 has a point"):
        read_table(write(tmp_path, "0,05;1.5e-9\n1;2", "d.csv"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ncols 2", "ncols two", "line 1: 'two' is not a number"),
        ("ncols 2", "ncols 2.5", "positive whole number"),
        ("ncols 2", "ncols", "line 1.*no line of an ESRI header"),
        ("nrows 2", "nrows -2", "positive whole number"),
        ("nrows 2", "nrows 1e12", "it has 4 values"),
        ("nrows 2", "nrows 2\nnrows 2", "twice"),
        ("cellsize 1", "cellsize 0", "positive length"),
        ("cellsize 1", "cellsize 1 m", "line 5.*no line of an ESRI header"),
        ("cellsize 1\n", "", "lacks 'cellsize'"),
        ("xllcorner 0", "xllcorner nan", "finite"),
        ("3 4", "3 4²", "line 7: '4²' is not a number"),
    ],
)
def test_bad_esri_grids(tmp_path, old, new, cause):
    text = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4".replace(old, new)
    with pytest.raises(pm.InputError, match=cause):
        list(read_block(pm.FieldFile(write(tmp_path, text, "g.asc")), pm.Grid((0, 0), 2, 2), [slice(0, 2)] * 2))


HALF = MAX_DEPTH // 2
AT_THE_LIMITS = {
    "sum": ("t*(" + "+".join(["1+0*x"] * (HALF - 1)) + ")", (HALF - 1) / 2),
    "long": ("t*(" + "+".join(["(" + "+".join(["1"] * 50) + ")"] * 98) + ")", 50 * 98 / 2),
    "product": ("t" + "*1" * MAX_DEPTH, 0.5),
    "products": ("*".join(["(t" + "*1" * HALF + ")", *["(1" + "*1" * HALF + ")"] * 40]), 0.5),
    "calls": ("abs(" * (MAX_DEPTH - 1) + "t" + ")" * (MAX_DEPTH - 1), 0.5),
    "brackets": ("(1*" * (MAX_DEPTH - 1) + "t" + ")" * (MAX_DEPTH - 1), 0.5),
    "signs": ("-" * (MAX_DEPTH - 2) + "(t+x-x)", 0.5),
    "powers": ("t" + "^1" * MAX_DEPTH, 0.5),
    "arguments": ("max(t" + ",0" * (MAX_LENGTH // 2 - 3) + ")", 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_THE_LIMITS)
def test_a_source_at_the_limits_runs_and_resumes(tmp_path, name):
    text, gain = AT_THE_LIMITS[name]
    path = write(tmp_path, f'{CASE}initial.expression = "0"\nsource.expression = "{text}"')
    assert Formula(text, "xt") == Formula(text, "xt")
    assert pm.solve(path, output=tmp_path / "run").gather() == pytest.approx(gain, rel=1e-6)
    assert pm.solve(path, output=tmp_path / "run", resume=True).gather() == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize(
    "text", ["(x > 0) * (2 * t * 1) * (x > 0) / t", "(x > 0) * (t * log(x))", "3 / t / x", "t", "2"]
)
def test_the_factors_of_a_product_multiply_to_it(text):
    whole, x = Formula(text, "xt"), np.array([-1.0, 2.0])
    of_t, of_x = whole.separate("t")
    np.testing.assert_allclose(of_t(3.0) * of_x(x), whole(x, 3.0))
