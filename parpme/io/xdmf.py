"""The XDMF index through which ParaView and VisIt open the snapshots as a time series."""

from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import SubElement

from parpme.model.grid import Grid


def xdmf(grid: Grid, times: Mapping[str, float]) -> str:
    """The index of snapshots, given as relative paths with their times."""
    # Always a 3D mesh: readers disagree on the plane that a 2D one lies in. XDMF lists axes as z, y, x.
    missing = 3 - grid.dimension
    points = [2] * missing + [n + 1 for n in reversed(grid.cells)]
    origin = [-grid.h / 2] * missing + list(reversed(grid.lower))
    cells = " ".join(str(n - 1) for n in points)
    root = ElementTree.Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
    )
    for name, time in times.items():
        frame = SubElement(series, "Grid", Name="box", GridType="Uniform")
        SubElement(frame, "Time", Value=repr(time))
        SubElement(frame, "Topology", TopologyType="3DCoRectMesh", Dimensions=" ".join(map(str, points)))
        geometry = SubElement(frame, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for values in (origin, [grid.h] * 3):
            item = SubElement(geometry, "DataItem", Format="XML", NumberType="Float", Precision="8", Dimensions="3")
            item.text = " ".join(map(repr, values))
        field = SubElement(frame, "Attribute", Name="u", AttributeType="Scalar", Center="Cell")
        SubElement(
            field, "DataItem", Format="HDF", NumberType="Float", Precision="8", Dimensions=cells
        ).text = f"{name}:/u"
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
