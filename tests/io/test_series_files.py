"""Series as loggers and spreadsheets write them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import parpme as pm
from parpme import notices

START = datetime(2024, 2, 28, 22, tzinfo=UTC)
VALUES = [1.5, -2.25, 3.0, 4.5, 0.0, 6.75, 7.0, 8.5]
HOURS = [START + timedelta(hours=k) for k in range(len(VALUES))]


def read(tmp_path, text, **keys):
    """The series, and what it warned of."""
    (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
    with notices.collecting(doubts := []):
        return pm.Series(path, **keys), doubts


def rows(form, values=VALUES, mark="."):
    return "\n".join(
        t.strftime(form).format(str(v).replace(".", mark), k + 1) for k, (t, v) in enumerate(zip(HOURS, values))
    )


LAYOUTS = {
    "iso": ("time,T\n" + rows("%Y-%m-%d %H:%M:%S,{0}"), {}),
    "no heading": (rows("%Y-%m-%dT%H:%MZ,{0}"), {}),
    "zone": ("time,T\n" + rows("%Y-%m-%dT%H:%M:%S+01:00,{0}"), {}),
    "german": ("Datum;Uhrzeit;Temperatur [°C]\n" + rows("%d.%m.%Y;%H:%M;{0}", mark=","), {}),
    "two columns, chosen": ("Date,Time,T,RH\n" + rows("%d/%m/%Y,%H:%M,{0},80"), {"columns": ["Date", "T"]}),
    "spaces": ("date time T\n" + rows("%Y/%m/%d %H:%M {0}"), {"columns": "T"}),
    "spaces, one heading": ("when T\n" + rows("%Y-%m-%d %H:%M {0}"), {"columns": ["when", "T"]}),
    "months": ("t\tT\n" + rows("%d-%b-%Y %H:%M:%S\t{0}"), {}),
    "numbered, american": (
        '"Plot Title: 2041"\n"#","Date Time, GMT-05:00","Temp, °C"\n' + rows("{1},%m/%d/%y %I:%M:%S %p,{0}"), {},
    ),
    "four headings": (
        '"TOA5","site","CR1000","1234"\n"TIMESTAMP","RECORD","Air","Batt"\n"TS","RN","Deg C","V"\n"","","Avg","Min"\n'
        + rows('"%Y-%m-%d %H:%M:%S",{1},{0},12.6'), {"columns": ["TIMESTAMP", "Air"]},
    ),
    "packed": ("STATION;DATE;TT\n" + rows("44;%Y%m%d%H;{0}"), {"columns": ["DATE", "TT"], "dates": "%Y%m%d%H"}),
    "preamble": ("Logger 7\nExported 2024-03-05 10:12\n\ntime,T\n" + rows("%Y-%m-%d %H:%M,{0}"), {}),
    "numbers": ("T,time [s]\n" + "\n".join(f"{v},{3600 * k}" for k, v in enumerate(VALUES)), {}),
    "elapsed": ("t,T\n" + "\n".join(f"{20 + k}:00:00,{v}" for k, v in enumerate(VALUES)), {}),
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    text, keys = LAYOUTS[name]
    series, doubts = read(tmp_path, text, **keys)
    assert series.points.tolist() == [3600 * k for k in range(8)] and series.values.tolist() == VALUES and not doubts


def test_a_column_is_called_by_its_name_and_not_by_the_rows_below_that(tmp_path):
    text, keys = LAYOUTS["four headings"]
    assert "column 3 'Air' against column 1 'TIMESTAMP'" in read(tmp_path, text, **keys)[0].description


def test_it_is_linear_between_rows_and_jumps_at_a_repeated_point():
    series = pm.Series([0, 2, 2, 4], [0, 1, 5, 7])
    assert series([0, 1, 1.999999, 2, 3, 4]) == pytest.approx([0, 0.5, 1, 5, 6, 7], abs=1e-6)
    with pytest.raises(pm.InputError, match=r"from 0 to 4 has no value at 4\.5"):
        series(4.5)


def test_the_origin_is_t_zero_in_any_zone(tmp_path):
    text = rows("%Y-%m-%dT%H:%M+01:00,{0}")
    assert read(tmp_path, text, origin="2024-02-29 00:00")[0](0) == VALUES[2]
    assert read(tmp_path, text, origin="2024-02-29T00:00Z")[0](0) == VALUES[3]
    assert pm.Series(HOURS, VALUES, origin=HOURS[1])(0) == VALUES[1]
    assert pm.Series(np.arange("2024-02-28", "2024-03-02", dtype="datetime64[D]"), [1, 2, 3])(2 * 86400) == 3


def test_a_clock_that_is_set_back_with_its_zone_runs_on(tmp_path):
    text = "2024-10-27T01:30+02:00,1\n2024-10-27T02:30+02:00,2\n2024-10-27T02:30+01:00,3\n2024-10-27T24:00+01:00,4"
    assert read(tmp_path, text)[0].points.tolist() == [0, 3600, 7200, 7200 + 21.5 * 3600]


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "#N/A", "-", '"NAN"'])
def test_a_missing_value_is_named_and_bridged_only_if_asked(tmp_path, mark):
    text = "time,T\n" + rows("%Y-%m-%d %H:%M,{0}", [*VALUES[:3], mark, *VALUES[4:]])
    with pytest.raises(pm.InputError, match=r"line 5: the value is missing.*gaps"):
        read(tmp_path, text)
    series, _ = read(tmp_path, text, gaps="linear")
    assert series(3 * 3600) == 1.5 and "1 missing value(s) bridged" in series.description


def test_missing_rows_and_markers_are_warned_of(tmp_path):
    lines = rows("%Y-%m-%d %H:%M,{0}").split("\n")
    assert "line 4: rows seem to be missing" in read(tmp_path, "\n".join(lines[:3] + lines[4:]))[1][0]
    text = rows("%Y-%m-%d %H:%M,{0}", [*VALUES[:3], -9999, *VALUES[4:]])
    assert "line 4: -9999 is taken as a value" in read(tmp_path, text)[1][0]
    assert read(tmp_path, text, missing=-9999, gaps="linear")[0](3 * 3600) == 1.5


def test_dates_of_any_form_that_is_given(tmp_path):
    assert read(tmp_path, "month,T\n2024-01,-1\n2024-02,2", dates="%Y-%m")[0].points.tolist() == [0, 31 * 86400]
    assert read(tmp_path, "5 March 2024;1\n6 March 2024;2", dates="%d %B %Y")[0](43200) == 1.5


def test_the_newest_row_may_come_first(tmp_path):
    series, doubts = read(tmp_path, "\n".join(rows("%Y-%m-%d %H:%M,{0}").split("\n")[::-1]))
    assert series(0) == VALUES[0] and "falling order" in doubts[0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,T\n0,1\n2,2\n1,3\n3,4", {}, "line 4: this row is out of order"),
        ("0,1\n1,2\n1,3\n1,4\n2,4", {}, "line 4: three rows"),
        ("01/02/2024,1\n02/02/2024,2\n03/02/2024,3", {}, "the day or the month"),
        ("2024-02-28,1\n2024-02-30,2\n2024-03-01,3", {}, "line 2: '2024-02-30' is not a date"),
        ("2024022822,1\n2024022823,2", {}, "looks like a date.*%Y%m%d%H"),
        ("12:30,1\n12:45,2", {}, "hours or minutes"),
        ("t,a,b\n0,1,2\n1,2,3", {}, "choose them"),
        ("t,T\n0,1\n1,2..5\n2,3", {}, "line 3: '2..5' is not a number"),
        ("2024-02-28 06:00,1\n2024-02-28 07:00,2\n2024-02-28 07:3,2", {}, "'2024-02-28 07:3' is not a date"),
        ("23:00:00,1\n23:30:00,2\n23:45:00,2\n00:15:00,1", {}, "pass midnight"),
        ("2024-01,1\n2024-02,2", {}, 'dates = "%Y-%m"'),
        ("t,T\n0,1", {}, "fewer than two"),
        ("t,T\n0,1\n1,2", {"origin": "2024-01-01"}, "origin: the series has no dates"),
        ("t,T\n0,1\n1,2", {"gaps": "fill"}, "gaps"),
    ],
)
def test_refusals(tmp_path, text, keys, message):
    with pytest.raises(pm.InputError, match=message):
        read(tmp_path, text, **keys)
