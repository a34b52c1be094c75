"""Headings, units and the choice of columns in φ tables."""

import pytest

import parpme as pm
from parpme.case.reader import read_case

ROWS = [(-1, -0.5), (0, 0), (2, 0.01), (3, 0.25)]
PHI = pm.Table(*zip(*ROWS))


def table(case, heading, row="{0},{1}", columns=None):
    lines = [heading, *(row.format(*values) for values in ROWS)]
    case.with_name("phi.csv").write_text("\n".join(lines), encoding="utf-8")
    changes = ["phi={kind='table', file='phi.csv'}", *([f"phi.columns={columns}"] if columns else [])]
    return read_case(case, changes).problem.phi


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("H [J/m^3],T [K]", "{0},{1}"),
        ("H (10^3 J m-3);T (°C)", "{0};{1}"),
        ("u,phi\nJ/m^3,K", "{0},{1}"),
        ("phi,u\n1/s,-", "{1},{0}"),
        ("Column 1,Column 2", "{0},{1}"),
        ("Enthalpy\tTemperature\nJ/m3\t°C\n\tSample 1", "{0}\t{1}"),
        ("# phi [K]  u [J m^-3]", "{1} {0}"),
        ("Specific enthalpy Temperature", "{0} {1}"),
        ("Temperature versus enthalpy", "{0} {1}"),
        ("Temperature,Kirchhoff potential [W/m]", "{0},{1}"),
        ("# Temperature and enthalpy of ice\n# T=273 H=4", "{0} {1}"),
        ("u,phi,note", "row,{0},{1},ice"),
        ("Temperature, enthalpy\nH,T", "{0},{1}"),
        ("theta,h", "{0},{1}"),
        ("   4", "{0:.1E} {1:.1E}"),
        ("u,phi,k\n-1,-0.5,2\n0,0,n/a", "{0},{1},"),
        ("phase,u,phi,k\nice,-1,-0.5,", "water,{0},{1},1"),
    ],
)
def test_headings(case, heading, row):
    assert table(case, heading, row) == PHI


@pytest.mark.parametrize("columns", ["['H', 'T']", "['h [j/m^3]', 2]", "[4, 2]"])
def test_columns(case, columns):
    assert table(case, "phase,T [K],k,H [J/m^3]", "ice,{1},1,{0}", columns) == PHI


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Temperature,Enthalpy", "{1},{0}"),
        ("T,H", "{1},{0}"),
        ("T_K,h_kJ_kg", "{1},{0}"),
        ("u,enthalpy", "{1},{0}"),
        ("Temperatur [°C];Enthalpie [kJ/kg]", "{1};{0}"),
        ("a,b\nK,J/m^3", "{1},{0}"),
        ("# T (K)  E (J m^-3)", "{1} {0}"),
        ("# temperature, enthalpy", "{1}\t{0}"),
    ],
)
def test_temperature_first_never_runs_as_the_inverse(case, heading, row):
    for columns in (None, "[1, 2]"):
        with pytest.raises(pm.InputError, match=r"u is the enthalpy.*columns = \[2, 1\]"):
            table(case, heading, row, columns)
    assert table(case, heading, row, "[2, 1]") == PHI


@pytest.mark.parametrize(
    ("heading", "row", "columns", "message"),
    [
        ("0,1", "{1},{0}", None, r"look swapped.*columns = \[2, 1\]"),
        ("Sample temperature Specific enthalpy", "{1} {0}", None, r"u is the enthalpy.*columns = \[2, 1\]"),
        ("T,H,k", "{1},{0},1", None, "column 3 'k'.*u is the enthalpy"),
        ("a,b", "{0},{1}", "['a', 'c']", "phi.columns: .*no column 'c'.*column 2 'b'"),
        ("a,a", "{0},{1}", "['a', 2]", "several columns 'a'"),
        ("a,b", "{0},{1}", "[0, 1]", "counted from 1"),
        ("a,b", "{0},{1}", "[1, 'a']", "twice"),
        ("a,b", "{0},{1}", "[1]", "give two columns"),
        ("u phi k\n-2 7", "{0} {1} 7", None, "line 2: a value is missing"),
        ("u,phi\n-2,-1,5", "{0},{1}", None, "line 2: .*more values"),
        ("u,phi\n-2 J,-1 K", "{0},{1}", None, "line 2: '-2 J'"),
        ("5", "{0} {1}", None, "line 1: a value is missing"),
        ("4 2", "{0} {1}", None, "the table's size"),
    ],
)
def test_refusals(case, heading, row, columns, message):
    with pytest.raises(pm.InputError, match=message):
        table(case, heading, row, columns)


def test_another_kind_drops_the_file(case):
    changes = ["phi={kind='table', file='phi.csv', columns=[2, 1]}", "phi.kind=power", "phi.m=3"]
    assert read_case(case, changes).problem.phi == pm.Power(3)
