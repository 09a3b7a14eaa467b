"""XDMF, with its numbers inline or in an HDF5 file beside it."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.files import existing
from spatialsir.io.formats.raw import CellType, RawMesh, integers
from spatialsir.io.formats.vtk import parsed_xml

# The codes of a mixed topology. Points, lines and polygons give their own number of nodes.
_POLYVERTEX, _POLYLINE, _POLYGON = 1, 2, 3
_FIXED_CELLS = {
    4: CellType(3, 3),
    5: CellType(4, 4),
    34: CellType(3, 0),
    35: CellType(9, 4),
    36: CellType(6, 3),
    37: CellType(8, 4),
}
# By the first three letters of a topology's name.
_CORNERS = {"tri": 3, "qua": 4}
_VOLUMES = ("tet", "hex", "wed", "pyr")


def _data(parent: ElementTree.Element, folder: Path) -> Array:
    item = parent.findall("DataItem")[0]
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    shape = [int(each) for each in item.attrib["Dimensions"].split()]
    if storage == "XML":
        return np.array(text.split(), float).reshape(shape)
    if storage != "HDF":
        raise InputError(f"Its numbers are stored as {storage}. Save them as HDF5 or inline XML.")
    import h5py

    name, _, key = text.rpartition(":")
    with h5py.File(existing(folder / name), "r") as file:
        limits.check(
            "bytes of mesh data", file[key].nbytes, limits.FILE_BYTES, "Use a smaller mesh."
        )
        return np.asarray(file[key][()]).reshape(shape)


def _add_mixed(mesh: RawMesh, words: list[int]) -> None:
    by_corners: dict[int, list[list[int]]] = {}
    at = 0
    while at < len(words):
        code = words[at]
        if code in _FIXED_CELLS:
            nodes, corners = _FIXED_CELLS[code]
            first = at + 1
        elif code in (_POLYVERTEX, _POLYLINE, _POLYGON):
            nodes = abs(words[at + 1])
            corners = nodes if code == _POLYGON else 0
            first = at + 2
        else:
            mesh.has_volumes = True
            return
        if corners:
            by_corners.setdefault(corners, []).append(words[first : first + corners])
        at = first + nodes
    mesh.polygons += [np.array(cells) for cells in by_corners.values()]


def read(content: bytes, folder: Path) -> RawMesh:
    """The first grid that has its own geometry. Later ones are time steps or tags on it."""
    root = parsed_xml(content)
    if len(root.findall(".//Grid[@CollectionType='Spatial']/Grid")) > 1:
        raise InputError("It holds the mesh in several grids. Merge them into one.")
    grid = root.findall(".//Grid[Geometry][Topology]")[0]
    geometry = grid.findall("Geometry")[0]
    topology = grid.findall("Topology")[0]
    layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    axes = 2 + ["XY", "XYZ"].index(layout)
    mesh = RawMesh(_data(geometry, folder).reshape(-1, axes).astype(float))
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    cells = integers(_data(topology, folder)) - int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        _add_mixed(mesh, cells.ravel().tolist())
    elif kind[:3] in _CORNERS:
        corners = _CORNERS[kind[:3]]
        named_nodes = int(kind.partition("_")[2] or corners)  # As in "Triangle_6".
        nodes = cells.shape[1] if cells.ndim == 2 else named_nodes
        mesh.polygons.append(cells.reshape(-1, nodes)[:, :corners])
    else:
        mesh.has_volumes = kind[:3] in _VOLUMES
    return mesh
