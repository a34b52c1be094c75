"""Formulas: a value or a clean error, and never other code."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parpme.errors import InputError
from parpme.model.formula import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 19),
        ("-x^2", -9),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("x² − y", 5),
        ("np.exp(0) * math.pi", np.pi),
        ("r", 5),
        ("EXP(X - 3)", 1),
        ("(x > 1) + (y > 1)", 2),
        ("-(x > 1)", -1),
        ("(x > 1) - (y > 9)", 1),
        ("1 < x < 2", 0),
        ("(x > 1) & (y < 1)", 0),
        ("x > 1 and not y < 1", 1),
        ("max(x, y, 1) / min(x, 6)", 4 / 3),
        ("where(x > y, 1, 2)", 2),
        ("log(-x) * (x < 0)", 0),
        ("gamma(y) + erf(0) + erfc(0)", 7),
        ("lambda * 7 % 4", 2),
        ("x if y > 9 else\n y", 4),
        ("9**9**9", np.inf),
        ("(-8)^(1/3)", np.nan),
    ],
)
def test_values(text, value):
    assert Formula(text, "xy", {"lambda": 2})(3, 4) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "objects"),
        ("x.__class__", "objects"),
        ("[x for x in y]", "not mathematics"),
        ("'a'", "not mathematics"),
        ("1j", "not mathematics"),
        ("epx(x)", "Did you mean 'exp'"),
        ("z", "'z' is not known"),
        ("R", "parameters"),
        ("2x", r"2\*x"),
        ("0,5", "point"),
        ("sin(x, y)", "1 argument"),
        ("x < 1 & y < 1", "bind"),
        ("x # 2", "#"),
        ("", "cannot read"),
        ("x+" * 6000 + "x", "longer"),
        ("-" * 300 + "x", "deeper"),
        ("(" * 4000 + "x" + ")" * 4000, "cannot read"),
        ("9" * 5000, "cannot read"),
        ("1e999", "not mathematics"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text, "xy")


WORDS = "x y r pi 1 0 2.5 9e99 exp max where eval open __import__ np os lambda if else for in not and 'a' f'{x}'"
MARKS = "( ) ( ) [ ] { } , . : := = + - * ** / // % ^ @ ~ & | < <= == << ;"
trees = st.recursive(
    st.sampled_from(["x", "y", "r", "0", "9", "-1.5", "True"]),
    lambda part: (
        st.builds(
            "({}) {} ({})".format,
            part,
            st.sampled_from(["+", "-", "*", "/", "^", "%", "//", "<", "==", "and", "or"]),
            part,
        )
        | st.builds("{}({})".format, st.sampled_from(["-", "~", "not", "log", "gamma", "sign", "sqrt", "floor"]), part)
        | st.builds("where({}, {}, {})".format, part, part, part)
    ),
)
events = None


def watch(event, arguments):
    if events is not None and event in ("exec", "open", "os.system", "import", "subprocess.Popen"):
        events.append((event, arguments))


@pytest.fixture(scope="module")
def audited():
    Formula("gamma(1)")()  # Its import is our own.
    sys.addaudithook(watch)


@settings(max_examples=1500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(f"{WORDS} {MARKS}".split()), max_size=9).map(" ".join) | trees)
def test_any_text_gives_a_value_or_a_clean_error(audited, text):
    global events
    events = []
    try:
        assert Formula(text, "xy")(np.arange(3.0), np.ones(3)).dtype == float
    except InputError:
        pass
    finally:
        seen, events = events, None
    # To show the line of a syntax error, Python tries to open the source's name.
    assert [(event, arguments) for event, arguments in seen if arguments[0] != "<unknown>"] == []
