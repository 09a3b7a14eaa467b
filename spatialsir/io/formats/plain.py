"""The text formats of FreeFEM, Medit and Triangle."""

from __future__ import annotations

import re

from spatialsir.errors import InputError, warn
from spatialsir.io.formats.raw import Numbers, RawMesh, integers, renumbered

# For each Medit keyword, the nodes of a cell and how many of them are corners.
_MEDIT_CELLS = {
    b"triangles": (3, 3),
    b"trianglesp2": (6, 3),
    b"quadrilaterals": (4, 4),
    b"quadrilateralsq2": (9, 4),
}
_MEDIT_VOLUMES = (b"tetrahedra", b"tetrahedrap2", b"hexahedra", b"prisms", b"pyramids")


def _without_comments(content: bytes) -> bytes:
    return re.sub(rb'#[^\r\n]*|"[^"]*"', b" ", content)


def read_freefem(content: bytes) -> RawMesh:
    """Counts, then vertices, triangles and boundary edges, each with a label."""
    numbers = Numbers(content)
    vertices, triangles, edges = numbers.take(3, "i4")
    points, cells = numbers.table(vertices, 3), numbers.table(triangles, 4, "i4")
    numbers.table(edges, 3)
    numbers.finish()
    return RawMesh(points[:, :2], [cells[:, :3] - 1])


def read_medit(content: bytes) -> RawMesh:
    """Keywords, each followed by its numbers."""
    pieces = re.split(rb"(?<!\S)([A-Za-z]\w*)(?!\S)", _without_comments(content))
    sections = dict(zip(map(bytes.lower, pieces[1::2]), pieces[2::2], strict=True))

    def table(keyword: bytes, columns: int) -> RawMesh:
        numbers = Numbers(sections[keyword])
        rows = numbers.table(numbers.one(), columns + 1)
        numbers.finish()
        return RawMesh(rows[:, :columns])

    if not {b"vertices", b"dimension"} <= sections.keys():
        raise ValueError("it has no Dimension or no Vertices")
    if any(
        re.match(rb"(triangles|quadrilaterals)[pq]\d$", key)
        for key in sections.keys() - _MEDIT_CELLS
    ):
        raise InputError("It has Medit cells of order 3 or more. Save it at order 1 or 2.")
    if b"end" not in sections and sections.keys() & _MEDIT_CELLS:
        warn("The Medit file has no End, so it may be cut short. Check the mesh's area.")
    mesh = table(b"vertices", Numbers(sections[b"dimension"]).one())
    mesh.has_volumes = any(
        Numbers(sections[key]).one() for key in _MEDIT_VOLUMES if key in sections
    )
    for keyword, (nodes, corners) in _MEDIT_CELLS.items():
        if keyword in sections:
            mesh.polygons.append(integers(table(keyword, nodes).points[:, :corners]) - 1)
    return mesh


def read_triangle(node_file: bytes, element_file: bytes) -> RawMesh:
    """A .node file and its .ele file, numbered from 0 or from 1."""
    nodes, elements = (
        Numbers(_without_comments(node_file)),
        Numbers(_without_comments(element_file)),
    )
    count, dimension, attributes, markers = nodes.take(4, "i4")
    points = nodes.table(count, 1 + dimension + attributes + markers)
    count, per_cell, attributes = elements.take(3, "i4")
    cells = integers(elements.table(count, 1 + per_cell + attributes)[:, 1:4])
    nodes.finish()
    elements.finish()
    polygons = [renumbered(cells, integers(points[:, 0]))]
    return RawMesh(points[:, 1 : 1 + dimension], polygons, has_volumes=per_cell in (4, 10))
