"""Fields follow their coordinates and the CF conventions, or are refused."""

import gzip
import io
import itertools
import warnings
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
from PIL import Image

import parpme as pm
from parpme.io.fields import FieldFile, read_block
from parpme.io.tables import read_phi_table
from tests import launch

GRID = pm.Grid((0, 10), (4, 14), 4)
X, Y = GRID.centres
U = np.add.outer(10.0 * np.arange(4), np.arange(4))
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field"


def read(path, grid=GRID, **keys):
    """The whole field, put together from uneven blocks."""
    field = np.full(grid.cells, np.nan)
    for block in itertools.product(*({(0, n // 3 or n), (n // 3, n)} for n in grid.cells)):
        block = tuple(slice(*ends) for ends in block)
        for place, values in read_block(FieldFile(path, **keys), grid, block):
            field[block][place] = values
    return field


def write_netcdf(path, format="NETCDF4", **variables):
    """Each variable is (dimensions, stored values) or (dimensions, stored values, attributes)."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, (dimensions, values, *attributes) in variables.items():
            values, attributes = np.asarray(values), dict(*attributes)
            for dimension, count in zip(dimensions.split(), values.shape):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == "time" else count)
            variable = file.createVariable(
                name, values.dtype, dimensions.split(), fill_value=attributes.pop("_FillValue", None)
            )
            variable.set_auto_maskandscale(False)
            variable[...] = values
            with warnings.catch_warnings(action="ignore"):
                variable.setncatts(attributes)


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)


@pytest.mark.parametrize("format", FORMATS)
def test_every_order_and_direction(path, monkeypatch, format):
    monkeypatch.setattr("parpme.io.fields.SLAB", 5)
    grid, values = pm.Grid(0, 3, (3, 3, 3)), np.arange(27.0).reshape(3, 3, 3)
    for order, signs in zip(itertools.permutations(range(3)), itertools.product((-1, 1), repeat=3)):
        stored = values[tuple(slice(None, None, sign) for sign in signs)].transpose(order)
        axes = {name: (name, centres[::sign]) for name, centres, sign in zip("xyz", grid.centres, signs)}
        write_netcdf(path, format, u=("time " + " ".join("xyz"[k] for k in order), stored[None]), **axes)
        np.testing.assert_array_equal(read(path, grid), values)


@pytest.mark.parametrize(
    ("x", "y", "of_x", "of_y"),
    [
        ("lon", "lat", {}, {}),
        ("Easting", "Northing", {}, {}),
        ("x", "depth", {}, {}),
        ("a", "b", {"axis": "X"}, {}),
        ("a", "b", {}, {"standard_name": "projection_y_coordinate"}),
        ("a", "b", {"units": "degrees_east"}, {"units": "degree_N"}),
    ],
)
def test_axes_are_recognised(path, x, y, of_x, of_y, caplog):
    write_netcdf(path, u=(f"{y} {x}", U.T), **{x: (x, X, of_x), y: (y, X, of_y)})
    np.testing.assert_array_equal(read(path, pm.Grid(0, 4, (4, 4))), U)
    assert not caplog.text


def test_unknown_axes_go_by_their_coordinates_or_are_doubted(path, caplog):
    write_netcdf(path, u=("b a", U.T), a=("a", X), b=("b", Y))
    assert (read(path) == U).all() and not caplog.text
    write_netcdf(path, u=("b a", U), a=("a", X), b=("b", X))
    assert (read(path, pm.Grid(0, 4, (4, 4))) == U).all() and "taken as [b, a]" in caplog.text


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (0.1, 1e5), (1e-9, -1e5)])
def test_coordinates_in_any_unit(path, dtype, scale, shift):
    grid = pm.Grid(scale * shift, scale * (shift + 4), (4, 4))
    centres = scale * (shift + X)
    write_netcdf(path, u=("y x", U.T), x=("x", centres.astype(dtype)), y=("y", centres.astype(dtype)))
    np.testing.assert_array_equal(read(path, grid), U)
    write_netcdf(path, u=("y x", U.T), x=("x", (centres + 0.1 * scale).astype(dtype)), y=("y", centres))
    with pytest.raises(pm.InputError, match="Use the file's box"):
        read(path, grid)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (100 * X, r"x has 4 points from 50 to 350.*x has 4 centres from 0.5 to 3.5.*upper = \[400, 14\]"),
        (np.linspace(0, 4, 4), "from 0 to 4.*resample = true"),
        ([0.25, 1.0, 2.0, 3.25], "uneven.*resample = true"),
        (X[[0, 2, 1, 3]], "neither rise nor fall"),
        ([0.5, np.nan, 2.5, 3.5], "neither rise nor fall"),
    ],
)
def test_other_coordinates_are_refused(path, x, message):
    write_netcdf(path, u=("y x", U.T), x=("x", x), y=("y", Y))
    with pytest.raises(pm.InputError, match=message):
        read(path)


def test_times(path):
    write_netcdf(path, u=("when y x", [U.T, 2 * U.T, 3 * U.T]), when=("when", [0.0, 1, 2], {"units": "s since 2000"}))
    assert (read(path, time_index=1) == 2 * U).all() and (read(path, time_index=-1) == 3 * U).all()
    for keys in ({}, {"time_index": 3}):
        with pytest.raises(pm.InputError, match="3 time.*time_index: 0 to 2"):
            read(path, **keys)
    with pytest.raises(pm.InputError, match="time_index"):  # Time is never taken for space.
        read(path, pm.Grid(0, (3, 4, 4), (3, 4, 4)))


def test_the_field_among_what_describes_it(path):
    write_netcdf(
        path,
        height=("y x", U.T, {"grid_mapping": "crs", "coordinates": "lon lat", "ancillary_variables": "flag"}),
        x=("x", X, {"bounds": "sides"}),
        y=("y", Y),
        sides=("x two", np.add.outer(X, [-0.5, 0.5])),
        crs=("", 0),
        **dict.fromkeys(("lon", "lat", "flag"), ("y x", U)),
    )
    np.testing.assert_array_equal(read(path), U)
    write_netcdf(path, heat=("y x", U.T), depth=("y x", U))
    with pytest.raises(pm.InputError, match="several arrays: heat, depth"):
        read(path)


def test_coordinates_that_are_not_dimensions(path):
    x, y = np.meshgrid(X, Y[::-1])
    write_netcdf(path, u=("a b", U.T[::-1]), lon=("b", X), lat=("a", Y[::-1]))
    np.testing.assert_array_equal(read(path), U)
    write_netcdf(path, u=("a b", U.T[::-1]), lon=("a b", x), lat=("a b", y))
    np.testing.assert_array_equal(read(path), U)
    write_netcdf(path, u=("a b", U.T), lon=("a b", x + 0.1 * y), lat=("a b", y))
    with pytest.raises(pm.InputError, match="curved or turned"):
        read(path)


def save_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_matlab(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


@pytest.mark.parametrize("write", [write_hdf5, save_npz, save_matlab])
def test_coordinates_beside_the_field(path, write, caplog):
    grid = pm.Grid((0, 10), (4, 13), (4, 3))
    write(path, x=X, y=Y[2::-1], heat=U[:, 2::-1].T)
    np.testing.assert_array_equal(read(path, grid), U[:, :3])
    write(path, x=np.arange(5.0), y=np.arange(10.0, 14), u=U[:, :3].T)
    np.testing.assert_array_equal(read(path, grid), U[:, :3])
    write(path, **dict(zip("XY", np.meshgrid(X, Y))), Z=U.T)
    assert (read(path) == U).all() and not caplog.text


def test_neighbours_that_leave_doubt(path, caplog):
    write_hdf5(path, x=X, y=Y, u=U)
    assert (read(path) == U).all() and "taken as [x, y]" in caplog.text
    write_hdf5(path, **{"grid/x": X + 1, "grid/y": Y, "data/u": U})
    with pytest.raises(pm.InputError, match="from 1.5 to 4.5"):
        read(path)
    save_npz(path, x=X + 1, y=Y, u=U)  # No convention ties these together.
    assert (read(path) == U).all() and "from 1.5 to 4.5" in caplog.text


def test_text_and_empty_arrays_are_no_fields(path):
    write_hdf5(path, heat=U, notes=["a", "b"], step=3)
    np.testing.assert_array_equal(read(path), U)
    write_netcdf(path, u=("time y x", np.empty((0, 4, 4))))
    with pytest.raises(pm.InputError, match="is empty"):
        read(path)


def test_hdf5_labels_and_scales(path):
    with h5py.File(path, "w") as file:
        file.update(u=U.T[::-1], rows=Y[::-1])
        file["rows"].make_scale()
        file["u"].dims[0].attach_scale(file["rows"])
        file["u"].dims[0].label = "y"
    np.testing.assert_array_equal(read(path, pm.Grid((0, 10), (4, 14), 4)), U)


def test_xarray_files(path):
    xarray = pytest.importorskip("xarray")
    data = xarray.DataArray(U.T[::-1], {"y": Y[::-1], "x": X}, name="heat").expand_dims(time=[1.0])
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    for engine, more in (("h5netcdf", {}), ("h5netcdf", {"compression": "lzf"}), ("scipy", {})):
        data.to_netcdf(path, engine=engine, encoding={"heat": packing | more})
        np.testing.assert_array_equal(read(path), U)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4", "HDF5"])
@pytest.mark.parametrize(
    ("dtype", "value", "attributes", "decoded"),
    [
        ("i1", -56, {"_Unsigned": "true", "scale_factor": 0.5}, 100),
        ("i2", -7, {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, 65529),
        ("i2", 10, {"scale_factor": 0.25, "add_offset": 273.0, "valid_max": np.int16(40)}, 275.5),
        ("i1", -127, {}, -127),
        ("i1", -56, {"_Unsigned": "true", "scale_factor": 2.0, "valid_range": np.int16([0, 250])}, 400),
        ("i2", -5, {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, None),
        ("i1", -1, {"_Unsigned": "true", "scale_factor": 0.5, "missing_value": np.int16(255)}, None),
        ("i2", 90, {"scale_factor": 0.5, "valid_max": 44.5}, None),
        ("i2", -32767, {"scale_factor": 2.0}, None),
        ("f8", 9.969209968386869e36, {"add_offset": 0.0}, None),
        ("i2", -9, {"_FillValue": np.int16(-9), "add_offset": 1.0}, None),
        ("f8", -2, {"missing_value": [-1.0, -2.0]}, None),
        ("f4", 1e20, {"missing_value": 1e20}, None),
        ("f4", 50, {"valid_range": [-0.1, 40.1]}, None),
        ("f4", -1, {"valid_min": -0.1}, None),
        ("f8", -1, {"valid_min": 0.0}, None),
        ("f8", 50, {"valid_max": 40.0}, None),
    ],
)
def test_decoding(path, format, dtype, value, attributes, decoded):
    stored = U.astype(dtype)
    stored[2, 1] = value
    if format == "HDF5":
        with h5py.File(path, "w") as file:
            file.create_dataset("u", data=stored).attrs.update(attributes)
    else:
        write_netcdf(path, format, u=("y x", stored.T[::-1], attributes), y=("y", Y[::-1]))
    if decoded is None:
        with pytest.raises(pm.InputError, match=r"index \[2, 1\] .*missing"):
            read(path)
    else:
        assert read(path)[2, 1] == decoded


@pytest.mark.parametrize("format", FORMATS)
def test_a_file_cut_short(path, format):
    write_netcdf(path, format, x=("x", X, {"units": "µm", "range": [0.0, 4]}), u=("time y x", U.T[None]))
    np.testing.assert_array_equal(read(path), U)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(pm.InputError, match="cut short|cannot read"):
        read(path)


@pytest.mark.parametrize("cells", [(7,), (3, 3), (3, 4, 3)])
@pytest.mark.parametrize("heading", ["named", "numpy", "none", "chosen"])
def test_lists_of_points(path, cells, heading):
    grid, random = pm.Grid(0, np.array(cells) / 7, cells), np.random.default_rng(0)
    values, names, keys = random.uniform(size=cells).round(3), [*"xyz"[: len(cells)], "T"], {}
    rows = np.column_stack([a.ravel() for a in (*np.meshgrid(*grid.centres, indexing="ij"), values)])
    rows = random.permutation(rows)
    if heading == "named":
        np.savetxt(path, rows[:, ::-1], "%.3f", ",", header=",".join(f"{n} [K]" for n in names[::-1]), comments="")
    elif heading == "chosen":
        np.savetxt(path, np.column_stack([rows[:, ::-1], rows]), "%.3f")
        keys = {"columns": list(range(len(names), 0, -1))}
    else:
        np.savetxt(path, rows, header=" ".join(names) * (heading == "numpy"))
    np.testing.assert_array_equal(read(path, grid, **keys), values)


POINTS = ["x,y,a", "0.5,10.5,1", "0.5,11.5,2", "1.5,10.5,3", "1.5,11.5,4"]
SMALL = pm.Grid((0, 10), (2, 12), 2)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x\\y,10.5,11.5\n0.5,1,2\n1.5,3,4", {}),
        ("y/x;0,5;1,5\n11,5;2;4\n10,5;1;3", {}),
        (",0.5,1.5\n10.5,1,3\n11.5,2,4", {}),
        ("  0.5 1.5\n10.5 1 3\n11.5 2 4", {}),
        ("2 0.5 1.5\n10.5 1 3\n11.5 2 4", {}),
        ("0 0.5 1.5\n10.5 1 3\n11.5 2 4", {"resample": True}),
        ("x,10.5,11.5\n0.5,1,2\n1.5,3,4", {}),
        ("0.5,1.5\n1,3\n2,4", {}),
        ("2\n1 2\n3 4", {}),
        ("\n".join(POINTS).replace("a", "z"), {}),
        ("\n".join(f"{k or ''},{row}" for k, row in enumerate(POINTS)), {}),
        ("\n".join(f"{row},{extra}" for row, extra in zip(POINTS, ["b", 1, "", 1, 1])), {"columns": "a"}),
        ("NCOLS 2\nNROWS 2\nXLLCORNER 0\nYLLCORNER 10\nCELLSIZE 1\n2 4\n1 3", {}),
        ("ncols 2\nnrows 2\nxllcenter 0.5\nyllcenter 10.5\ncellsize 1\nNODATA_value -1\n2 4 1\n3", {}),
    ],
)
def test_text_with_coordinates(path, text, keys):
    path.write_text(text)
    assert read(path, SMALL, **keys).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(POINTS[:-1]), "no rows for x = 1.5, y = 11.5"),
        ("\n".join([*POINTS, POINTS[2]]), "2 rows for x = 0.5, y = 11.5"),
        ("x,y,u\n0.1,10.2,1\n0.7,11,1\n1.2,10.6,1\n1.9,11.8,1", "no full lattice"),
        ("\n".join(f"{row},{'b' if row[0] == 'x' else 1}" for row in POINTS), "'a', column 4 'b'.*columns ="),
        ("\n".join(POINTS).replace("\n0.5", "\n0.6").replace("\n1.5", "\n1.6"), "from 0.6 to 1.6"),
        (",0,1\n0,1,2\n1,3,4", "from 0 to 1"),
        ("x,y\n0.5,10.5\n0.5,11.5\n1.5,10.5\n1.5,11.5", "needs columns for x, y and the values"),
        ("\n".join(f"{k / 4},{10 + (3 * k % 8) / 4},1" for k in range(8)), "no full lattice"),
        ("1,,2\n3,,4\n5,,6", "line 1: a value is missing"),
        ("O,2\n3,4", "line 1: 'O'"),
        ("ncols 2\nnrows 2\nxllcorner 5\nyllcorner 10\ncellsize 1\n2 4\n1 3", "x has 2 cells from 5 to 7"),
        ("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 10\ncellsize 1\n2 4\n1", "3 values"),
        ("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 10\n2 4\n1 3", "lacks 'cellsize'"),
        ("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 10\ncellsize 1\nnodata_value 0\n0 4\n1 3", r"\[0, 1\].*y = 11.5"),
    ],
)
def test_bad_text(path, text, message):
    path.write_text(text)
    for resample in (False, True):
        with pytest.raises(pm.InputError, match=message):
            read(path, SMALL, resample=resample)


def picture(format):
    Image.new("L", (4, 4)).save(stream := io.BytesIO(), format)
    return stream.getvalue()


def archive(member):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as file:
        file.writestr(member, "")
    return stream.getvalue()


FOREIGN = {
    "JPEG.*out.png": picture("JPEG"),
    "GRIB.*cdo": b"GRIB\0\0\0\2" + bytes(20),
    "VTK.*ParaView": b"# vtk DataFile Version 3.0\nu\nASCII\n1 2\n3 4\n",
    "VTK": b'<?xml version="1.0"?>\n<VTKFile type="ImageData">',
    "xlsx.*CSV": archive("xl/workbook.xml"),
    "xls .*CSV": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "Parquet.*to_csv": b"PAR1\x15\0",
    "Zarr.*to_netcdf": archive("u/.zarray"),
    "zip archive.*unzip": archive("u.csv"),
    "gzip.*gunzip": gzip.compress(b"1,2"),
    "JSON": b"[[1, 2], [3, 4]]",
    "'order' and 'binary'": U.tobytes(),
}


@pytest.mark.parametrize("message", FOREIGN)
@pytest.mark.parametrize("reader", [read, read_phi_table])
def test_other_formats_are_named(path, reader, message):
    path.write_bytes(FOREIGN[message])
    with pytest.raises(pm.InputError, match=message):
        reader(path)


def test_a_zarr_folder_is_named(tmp_path):
    (tmp_path / ".zgroup").touch()
    with pytest.raises(pm.InputError, match="Zarr"):
        read(tmp_path)


def test_check_says_how_it_read_each_file(case, path):
    write_netcdf(path, u=("lat lon", np.ones((2, 3))), lon=("lon", [-2.0, 0, 2]), lat=("lat", [1.0, -1]))
    case.with_name("phi.csv").write_text("T [K],H [J]\n0,0\n1,2\n")
    changes = ["initial.file=field", "initial.resample=true", "phi={kind='table', file='phi.csv', columns=['H', 'T']}"]
    text = launch.parpme("check", case, *(f"--set={change}" for change in changes)).stdout
    assert "field: netCDF-4, array 'u'" in text and "u is column 2 'H [J]' (0 to 2)" in text
    assert "'lat' is y: 2 points from 1 to -1, reversed, resampled to 16 cells" in text


def test_other_runs_do_not_load_netcdf(case):
    program = f"import sys, parpme; parpme.solve({str(case)!r}); assert 'netCDF4' not in sys.modules"
    result = launch.finish(launch.start(["-c", program]))
    assert result.returncode == 0, result.stderr
