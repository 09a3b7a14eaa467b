"""XDMF, with its numbers inline or in an HDF5 file beside it."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.files import existing
from spatialsir.io.formats.raw import RawMesh, integers
from spatialsir.io.formats.vtk import parsed_xml

# For each code in a mixed topology, the cell's nodes and corners. 0 nodes: their number comes next.
_MIXED = {
    1: (0, 0),
    2: (0, 0),
    3: (0, -1),
    4: (3, 3),
    5: (4, 4),
    34: (3, 0),
    35: (9, 4),
    36: (6, 3),
    37: (8, 4),
}


def _data(parent: ElementTree.Element, folder: Path) -> Array:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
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
        if words[at] not in _MIXED:
            mesh.has_volumes = True
            return
        nodes, corners = _MIXED[words[at]]
        first, nodes = (at + 1, nodes) if nodes else (at + 2, abs(words[at + 1]))
        if corners := nodes if corners < 0 else corners:
            by_corners.setdefault(corners, []).append(words[first : first + corners])
        at = first + nodes
    mesh.polygons += [np.array(cells) for cells in by_corners.values()]


def read(content: bytes, folder: Path) -> RawMesh:
    """The first grid that has its own geometry. Later ones are time steps or tags on it."""
    root = parsed_xml(content)
    if len(root.findall(".//Grid[@CollectionType='Spatial']/Grid")) > 1:
        raise InputError("It holds the mesh in several grids. Merge them into one.")
    grid = root.findall(".//Grid[Geometry][Topology]")[0]
    geometry, topology = grid.findall("Geometry")[0], grid.findall("Topology")[0]
    axes = ["XY", "XYZ"].index(geometry.get("GeometryType") or geometry.get("Type", "XYZ")) + 2
    mesh = RawMesh(_data(geometry, folder).reshape(-1, axes).astype(float))
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    cells = integers(_data(topology, folder)) - int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        _add_mixed(mesh, cells.ravel().tolist())
    elif corners := {"tri": 3, "qua": 4}.get(kind[:3]):
        nodes = int(kind.partition("_")[2] or corners)
        mesh.polygons.append(
            cells.reshape(-1, cells.shape[1] if cells.ndim == 2 else nodes)[:, :corners]
        )
    else:
        mesh.has_volumes = kind[:3] in ("tet", "hex", "wed", "pyr")
    return mesh
