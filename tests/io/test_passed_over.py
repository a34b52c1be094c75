"""What the readers of files pass over is not lost in silence."""

import numpy as np
import pytest
import xarray

import parpme as pm
from parpme import notices
from parpme.io.fields import read_block
from parpme.io.tables import read_table


def test_a_table_above_a_wider_one(tmp_path):
    (tmp_path / "t.csv").write_text("u,phi\n0,0\n1,1\n\nu,phi,error\n0,0,1\n2,5,1\n")
    with notices.collecting(found := []):
        read_table(tmp_path / "t.csv")
    assert "not the numbers in lines 2 to 3" in found[0]


def test_a_long_footer_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("u,phi\n0,0\n1,1\n" + "a note\n" * 6)
    with pytest.raises(pm.InputError, match="line 4: 'a note' is not a number"):
        read_table(tmp_path / "t.csv")


def test_a_mesh_that_is_straight_at_its_edges_and_middle(tmp_path):
    x, y = np.meshgrid(*[np.arange(21.0)] * 2, indexing="ij")
    bulge = 0.5 + np.sin(np.pi * x / 10) * np.sin(np.pi * y / 10)
    coordinates = {"lon": (("i", "j"), x + bulge), "lat": (("i", "j"), y + bulge)}
    xarray.Dataset({"u": (("i", "j"), x)}, coords=coordinates).to_netcdf(tmp_path / "m.nc")
    with pytest.raises(pm.InputError, match="curved"):
        list(read_block(pm.FieldFile(tmp_path / "m.nc"), pm.Grid((0, 0), 21, 21), [slice(0, 21)] * 2))
