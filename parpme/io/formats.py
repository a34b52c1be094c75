"""Formats that parpme does not read, recognised so that a refusal can name them and say how to convert them."""

import re
import zipfile
from pathlib import Path

from parpme.errors import InputError

_GDAL = "Convert it with 'gdal_translate -of netCDF IN out.nc'."
_PICTURE = "Convert it with PIL.Image.open(IN).save('out.png')."
_NO_TABLE = "That can be a field, but no table. Give the numbers as CSV."
_VTK = "Open it in ParaView, apply Cell Centers to cell data, and save it as CSV; choose columns with 'columns'."
_SHEET = "Export the sheet as CSV."
_XARRAY = "Convert it with xarray.open_zarr(IN).to_netcdf('out.nc')."
_NUMPY = "Load it with {}, and save the array with numpy.save, or a table with numpy.savetxt."

# How a file begins, what it is, and the remedy. The first match counts.
_SIGNATURES = [
    (rb"II[*+]\0|MM\0[*+]", "a TIFF image", _NO_TABLE),
    (rb"\x89PNG", "a PNG image", _NO_TABLE),
    (rb"\xff\xd8\xff", "a JPEG image", _PICTURE),
    (rb"GIF8[79]a", "a GIF image", _PICTURE),
    (rb"BM.{4}\0{4}", "a BMP image", _PICTURE),
    (rb"RIFF.{4}WEBP", "a WebP image", _PICTURE),
    (rb"P[1-6]\s+(#|\d+ \d+\s)", "a Netpbm image", _PICTURE),
    (rb"GRIB.{3}[\1\2]", "a GRIB file", "Convert it with 'cdo -f nc copy IN out.nc'."),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with 'h4toh5 IN out.h5'."),
    (rb"DS(AA\s|BB|RB)", "a Surfer grid", _GDAL),
    (rb"north:\s", "a GRASS ASCII grid", _GDAL),
    (rb"# vtk DataFile|\s*<.*VTKFile", "a VTK file", _VTK),
    (rb"\s*<.*Xdmf", "an XDMF index", "Give the HDF5 file that it points to."),
    (rb"\$MeshFormat", "a Gmsh mesh", "Sample the field at the cell centres, and save it with numpy.save."),
    (rb"netcdf \S+ \{", "netCDF as CDL text", "Convert it with 'ncgen -o out.nc IN'."),
    (rb"\xd0\xcf\x11\xe0", "an Excel .xls workbook or another Office file", _SHEET),
    (rb"PAR1.*\0", "a Parquet file", "Convert it with pandas.read_parquet(IN).to_csv('out.csv', index=False)."),
    (rb"ARROW1", "an Arrow or Feather file", "Convert it with pandas.read_feather(IN).to_csv('out.csv', index=False)."),
    (rb"SQLite format 3", "an SQLite database or GeoPackage", "Export the table as CSV, or the raster as netCDF."),
    (rb"SIMPLE  =", "a FITS file", _NUMPY.format("astropy.io.fits.getdata")),
    (rb"NRRD000", "an NRRD file", _NUMPY.format("nrrd.read")),
    (rb".{128}DICM", "a DICOM file", _NUMPY.format("pydicom.dcmread")),
    (rb".{344}n[+i]1\0", "a NIfTI file", _NUMPY.format("nibabel.load")),
    (rb"\x1f\x8b", "compressed with gzip", "Unpack it with 'gunzip -k IN'."),
    (rb"BZh\d1AY", "compressed with bzip2", "Unpack it with 'bunzip2 -k IN'."),
    (rb"\xfd7zXZ", "compressed with xz", "Unpack it with 'unxz -k IN'."),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it with 'unzstd IN'."),
    (rb"7z\xbc\xaf", "a 7-Zip archive", "Unpack it with '7z x IN'."),
    (rb".{257}ustar", "a tar archive", "Unpack it with 'tar xf IN'."),
    (rb"%PDF-", "a PDF document", "Copy the numbers into a CSV file."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with 'git lfs pull'."),
    (rb"\s*<(\?xml|!(?i:doctype)|(?i:html))", "an XML or HTML document", "Export the numbers as CSV."),
    (rb'\s*(\{\s*"|\[\s*[\[{]|\[\s*[-\d.e]+\s*,)', "JSON", _NUMPY.format("json.load")),
    (rb"\x80[\2-\5]", "a pickle, and those are never loaded", "Save the array with numpy.save."),
]
# The same for zip archives, by the name of a member.
_MEMBERS = [
    (r"xl/workbook\..*", "an Excel .xlsx workbook", _SHEET),
    (r"content\.xml", "an OpenDocument spreadsheet", _SHEET),
    (r"(.*/)?(\.zarray|zarr\.json)", "a Zarr store", _XARRAY),
    (r".*/data\.pkl", "a PyTorch file", _NUMPY.format("torch.load")),
    (r".*", "a zip archive", "Unpack it with 'unzip IN'."),
]


def _identify(path: Path) -> tuple[str, str] | None:
    """What a file is and the remedy, if it is in one of the formats above."""
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json"))
        return ("a Zarr store", _XARRAY) if is_zarr else ("a folder", "Give a file in it.")
    with path.open("rb") as file:
        start = file.read(1024)
    if start.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return None
        return next((entry[1:] for entry in _MEMBERS if any(re.fullmatch(entry[0], name) for name in names)), None)
    return next((entry[1:] for entry in _SIGNATURES if re.match(entry[0], start, re.DOTALL)), None)


def refuse_foreign(path: Path) -> None:
    """Refuse a file in a known format that parpme does not read. One that cannot be opened is left to its reader."""
    try:
        found = _identify(path) if path.is_file() or path.is_dir() else None
    except (OSError, zipfile.BadZipFile):
        return
    if found:
        kind, remedy = found
        remedy = remedy.replace("(IN)", f"({path.name!r})").replace(" IN", f" {path.name}")
        raise InputError(f"cannot read {path}: it is {kind}. {remedy}")
