"""Case files, tables and fields, as people save them."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io

import parpme as pm
from parpme.case.reader import read_case
from parpme.case.writer import describe
from parpme.io.tables import read_phi_table
from tests.launch import EXAMPLES, on_ranks
from tests.tools import SMALL_CASE, box, initial_field, noise

SPELLINGS = {
    "byte-order mark": SMALL_CASE.encode("utf-8-sig"),
    "UTF-16": SMALL_CASE.encode("utf-16"),
    "UTF-16 without a mark": SMALL_CASE.encode("utf-16-be"),
    "code page": SMALL_CASE.encode("cp1252"),
    "CRLF": SMALL_CASE.replace("\n", "\r\n").encode(),
    **{
        new: SMALL_CASE.replace(old, new).encode()
        for old, new in [
            ("[grid]\nlower", "[Grid]\nLOWER"),
            ('"fractional"', '"Fractional"'),
            ("[24, 16]", '[24.0, "16"]'),
            ("1.5", '"1.5"'),
            ("**", "^"),
            ("exp(", "np.exp("),
            ("-", "−"),
            ('"power"', "“power”"),
            ("[[operator]]", "[operator]"),
            ("0.05", '"h / 5"'),
            ("m = 2", 'm\u00a0= "4 * width"'),
        ]
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_case_files_as_people_save_them(case, name):
    clean = pm.solve(case).gather()
    case.write_bytes(SPELLINGS[name])
    np.testing.assert_allclose(pm.solve(case).gather(), clean, rtol=0, atol=1e-14)


def test_a_case_file_builds_the_same_objects(case):
    problem = pm.Problem(
        grid=pm.Grid((-3, -2), (3, 2), (24, 16)),
        operator=pm.FractionalLaplacian(1.5),
        phi=pm.Power(2),
        initial=lambda x, y: np.exp(-2 * (x - 0.5) ** 2 - 2 * y**2),
    )
    np.testing.assert_allclose(
        pm.solve(case).gather(), pm.solve(problem, end=0.4, step=0.05).gather(), rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_stored_case_reads_back(path, tmp_path):
    from parpme.case.writer import case_text

    tables = describe(read_case(path))
    (tmp_path / "case.toml").write_text(case_text(tables))
    assert describe(read_case(tmp_path / "case.toml")) == tables


def test_changes(case):
    changes = [
        "grid={lower=0, upper=[1,1], cells=8}",
        "operator.alpha=0.5",
        "phi.kind=stefan",
        "phi.latent=1",
        "output.times=[0.3]",
    ]
    changed = read_case(case, [*changes, "operator.1.kind=laplacian", "time.step=", "time.monotone=False"])
    assert changed.problem.grid.cells == (8, 8) and changed.problem.phi == pm.Stefan(1)
    assert changed.problem.operator.terms == (pm.FractionalLaplacian(0.5), pm.Laplacian())
    assert (changed.time.step, changed.time.monotone, changed.output_times) == ("auto", False, [0, 0.3, 0.4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("operator.0.alhpa=1", "operator.0.alhpa: .* Did you mean 'alpha'"),
        ("tmie.end=1", "Did you mean 'time'"),
        ("solver.theta=1", r"Move it to \[time\]"),
        ("phi.kind=stephan", "Did you mean 'stefan'"),
        ("phi.m=", "phi.m: it is missing"),
        ("phi.kind=", "phi.kind: it is missing"),
        ("grid.edges=[[0, 2, 1], [0, 1]]", "grid.edges: those along x do not rise: 1 follows 2"),
        ("grid.radial=2", "grid.lower: x is the radius, and -3 is negative"),
        ("grid.reach=100", "grid.reach: only all of space"),
        ("grid.widths.y=y", "grid.widths.y: the width is -2 at -2"),
        ("grid.widths.z=1", "grid.widths: the grid has no axis 'z'"),
        ("operator.axes=z", "operator.0.axes: the grid has no z axis"),
        ("grid.cells=[24.5,16]", "whole number"),
        ("grid.cells=[24,16,8]", "2, 2, 3 entries"),
        ("grid.cells=[3e9,2e9]", "at most"),
        ("time.end=nan", "time.end: .* finite"),
        ("time.end=-1", "time.end: .* above 0"),
        ("time.end=9**9**9", "time.end: .* finite"),
        ("time.end=[1,2]", "time.end"),
        ("time.start=[1,2]", "time.start"),
        ("time.step=1e-30", "time.step: .* over 1e\\+10"),
        ("time.step=-h", "time.step"),
        ("time.theta=true", "time.theta"),
        ("output.every=1e-9", "snapshots"),
        ("output.times=[5]", "outside the run"),
        ("output.checkpoint=soon", "not a duration"),
        ("initial.expression=9**9**9", "initial: .* not finite"),
        ("initial.file=nowhere.npy", "initial.file: cannot read"),
        ("exact.expression=sqrt(-t)", "exact: .* not finite"),
        ("exact={expression='0', within=[1]}", "exact.within"),
        ("initial.solution=barenblatt", "time.start above 0"),
        ("parameters.pi=3", "no such parameter"),
        ("parameters={width=1, x=3}", "Choose another"),
        ("parameters.widht=3", "Did you mean 'width'"),
        ("output.checkpoint=true", "not a duration"),
        ("grid=3", "not a table"),
        ("operator.5.alpha=1", "no index"),
        ("end", "KEY=VALUE"),
    ],
)
def test_bad_cases(case, change, message):
    with pytest.raises(pm.InputError, match=message):
        pm.solve(read_case(case, [change]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 10**7 + "\n", "larger than"),
        ("a = " + "[" * 9999, "nests"),
        ("[time]\nstep = h / 2", "line 2.*quotes"),
        ("", "missing"),
    ],
    ids=range(4),
)
def test_bad_files(case, text, message):
    case.write_text(text)
    with pytest.raises(pm.InputError, match=message):
        read_case(case)


@pytest.mark.parametrize(
    "text",
    [
        "-1,0\n0.5,0\n2,1.5\n",
        "n,phi,note,u\n1,0,solid,-1\n2,0,,0.5\n3,1.5,liquid,2\n",
        "# phi,u\n0,-1\n0,0.5\n1.5,2\n",
        "Melting data, 2026\n\nu,phi\n-1,0\n\n0.5,0\n,\n2,1.5",
        "u;φ(u)\r\n−1;0\r\n0,5;0\r\n2;1,5\r\n",
        "u\tphi\n2\t1,5\n0,5\t0\n-1\t0\n",
        "# u phi\n -1.0e0   0\n .5 0\n 2 1.5 # top\n",
        '"phi","u"\n"0","-1"\n"0","0,5"\n"1,5","2"\n',
        "sep=;\n;u;phi;\n;-1;0;\n;0.5;0;\n;2;1.5;\n",
    ],
)
def test_tables(case, text):
    case.with_name("phi.csv").write_text(text, encoding="utf-16")
    assert read_case(case, ["phi={kind='table', file='phi.csv'}"]).problem.phi == pm.Table([-1, 0.5, 2], [0, 0, 1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,O\n1,1\n2,2", "line 1: 'O'"),
        ("0,0\n1,\n2,2", "line 2"),
        ("u,phi\nabout 0,0\n1,1\n2,2", "line 2"),
        ("0\t0\n1,500\t1", "decimals or thousands"),
        ("0;0,5\n1.000;1", "decimals or thousands"),
        ("0,0,0\n1,1,1", "3 column"),
        ("0,0\n1,nan", "row 2"),
        ("u,phi", "no rows"),
        ("0,0\n1,1\nsum,1", "line 3"),
        ("u,phi\nn/a,n/a\n1,1\n2,2", "line 2"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "phi.csv").write_text(text)
    with pytest.raises(pm.InputError, match=message):
        read_phi_table(tmp_path / "phi.csv")


def save_hdf5(path, values, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        file["data/u0"] = values.T if matlab else values
        if matlab:
            file["data/u0"].attrs["MATLAB_class"] = "double"


def save_packed(path, values):
    with h5py.File(path, "w") as file:
        file["u"] = (4 * (values - 3)).astype(np.int16)
        file["u"].attrs.update(scale_factor=0.25, add_offset=3.0, _FillValue=-999)


def save_snapshot(path, values):
    pm.solve(
        pm.Problem(grid=box(values.shape), operator=pm.Laplacian(), initial=values),
        end=1e-3,
        output=path.parent / "run",
    )
    (path.parent / "run" / "snapshots" / "000000.h5").rename(path)


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, u: np.save(path, np.asfortranarray(u, ">f4")),
    "bytes.npy": lambda path, u: np.save(path, u.astype(np.uint8)),
    "one.npz": lambda path, u: np.savez_compressed(path, u),
    "two.npz": lambda path, u: np.savez(path, x=[1, 2], u=np.asfortranarray(u)),
    "old.mat": lambda path, u: scipy.io.savemat(path, {"U0": u}),
    "new.mat": lambda path, u: save_hdf5(path, u, True),
    "plain.h5": save_hdf5,
    "packed.nc": save_packed,
    "snapshot.h5": save_snapshot,
}


@pytest.mark.parametrize("cells", [(7,), (5, 5), (4, 3, 5), (4, 1, 3)])
@pytest.mark.parametrize("name", WRITERS)
def test_fields(tmp_path, monkeypatch, name, cells):
    monkeypatch.setattr("parpme.io.fields.SLAB", 6)
    values = np.round(100 * noise(box(cells)))
    WRITERS[name](tmp_path / name, values)
    np.testing.assert_array_equal(initial_field(box(cells), tmp_path / name), values)


def read_on_all_ranks(paths):
    for path in paths:
        np.testing.assert_array_equal(initial_field(box((4, 3, 5)), path), np.round(100 * noise(box((4, 3, 5)))))


@pytest.mark.slow
def test_each_rank_reads_its_block(tmp_path):
    for name, write in WRITERS.items():
        write(tmp_path / name, np.round(100 * noise(box((4, 3, 5)))))
    on_ranks(4, read_on_all_ranks, [str(tmp_path / name) for name in WRITERS])


def test_a_field_from_csv(tmp_path):
    (tmp_path / "u.csv").write_text("a;b;c\n1;2,5;3\n4;5;6\n")
    assert initial_field(box((2, 3)), tmp_path / "u.csv").tolist() == [[1, 2.5, 3], [4, 5, 6]]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: np.save(file, np.ones((3, 4))), r"\(3, 4\).*\(4, 3\).*transposed"),
        (lambda file: np.save(file, np.ones((4, 4))), r"\(4, 4\).*\(4, 3\).*equal"),
        (lambda file: np.save(file, np.where(np.arange(12).reshape(4, 3) == 7, np.nan, 1)), r"\[2, 1\] is nan"),
        (lambda file: np.save(file, np.ones((4, 3), complex)), "complex"),
        (lambda file: np.save(file, np.full((4, 3), Trap())), "never loaded"),
        (lambda file: np.savez(file, np.full((4, 3), Trap())), "never loaded"),
        (lambda file: pickle.dump(Trap(), file), "never loaded"),
        (lambda file: np.savez(file, a=1, b=2), "several arrays: a, b"),
        (lambda file: (np.save(file, np.ones((4, 3))), file.truncate(150)), "cannot read"),
    ],
)
def test_bad_fields(tmp_path, write, message):
    with (tmp_path / "u.npy").open("wb") as file:
        write(file)
    with pytest.raises(pm.InputError, match=message):
        initial_field(box((4, 3)), tmp_path / "u.npy")
