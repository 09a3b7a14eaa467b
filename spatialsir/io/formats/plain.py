"""The text formats of FreeFEM, Medit and Triangle."""

from __future__ import annotations

import re

from spatialsir.arrays import Array
from spatialsir.errors import InputError, warn
from spatialsir.io.formats.raw import CellType, Numbers, RawMesh, integers, renumbered

_MEDIT_CELLS = {
    b"triangles": CellType(3, 3),
    b"trianglesp2": CellType(6, 3),
    b"quadrilaterals": CellType(4, 4),
    b"quadrilateralsq2": CellType(9, 4),
}
_MEDIT_VOLUMES = (b"tetrahedra", b"tetrahedrap2", b"hexahedra", b"prisms", b"pyramids")


def _without_comments(content: bytes) -> bytes:
    return re.sub(rb'#[^\r\n]*|"[^"]*"', b" ", content)


def read_freefem(content: bytes) -> RawMesh:
    """Counts, then vertices, triangles and boundary edges, each with a label."""
    numbers = Numbers(content)
    vertices, triangles, edges = numbers.whole(3)
    points = numbers.table(vertices, 3)
    cells = numbers.whole_table(triangles, 4)
    numbers.table(edges, 3)
    numbers.finish()
    return RawMesh(points[:, :2], [cells[:, :3] - 1])


def _medit_sections(content: bytes) -> dict[bytes, bytes]:
    """The numbers after each keyword."""
    pieces = re.split(rb"(?<!\S)([A-Za-z]\w*)(?!\S)", _without_comments(content))
    sections = dict(zip(map(bytes.lower, pieces[1::2]), pieces[2::2], strict=True))
    if not {b"vertices", b"dimension"} <= sections.keys():
        raise ValueError("it has no Dimension or no Vertices")
    unknown = sections.keys() - _MEDIT_CELLS
    if any(re.match(rb"(triangles|quadrilaterals)[pq]\d$", key) for key in unknown):
        raise InputError("It has Medit cells of order 3 or more. Save it at order 1 or 2.")
    if b"end" not in sections and sections.keys() & _MEDIT_CELLS:
        warn("The Medit file has no End, so it may be cut short. Check the mesh's area.")
    return sections


def _medit_table(section: bytes, columns: int) -> Array:
    """A count and that many rows, without the label that ends each."""
    numbers = Numbers(section)
    rows = numbers.table(numbers.one(), columns + 1)
    numbers.finish()
    return rows[:, :columns]


def read_medit(content: bytes) -> RawMesh:
    """Keywords, each followed by its numbers."""
    sections = _medit_sections(content)
    dimension = Numbers(sections[b"dimension"]).one()
    mesh = RawMesh(_medit_table(sections[b"vertices"], dimension))
    volumes = [sections[key] for key in _MEDIT_VOLUMES if key in sections]
    mesh.has_volumes = any(Numbers(section).one() for section in volumes)
    for keyword, cell in _MEDIT_CELLS.items():
        if keyword in sections:
            rows = _medit_table(sections[keyword], cell.nodes)
            mesh.polygons.append(integers(rows[:, : cell.corners]) - 1)
    return mesh


def read_triangle(node_file: bytes, element_file: bytes) -> RawMesh:
    """A .node file and its .ele file, numbered from 0 or from 1."""
    nodes = Numbers(_without_comments(node_file))
    elements = Numbers(_without_comments(element_file))
    count, dimension, attributes, markers = nodes.whole(4)
    points = nodes.table(count, 1 + dimension + attributes + markers)
    count, per_cell, attributes = elements.whole(3)
    cells = integers(elements.table(count, 1 + per_cell + attributes)[:, 1:4])
    nodes.finish()
    elements.finish()
    polygons = [renumbered(cells, integers(points[:, 0]))]
    tetrahedra = per_cell in (4, 10)  # TetGen writes the same format.
    return RawMesh(points[:, 1 : 1 + dimension], polygons, has_volumes=tetrahedra)
