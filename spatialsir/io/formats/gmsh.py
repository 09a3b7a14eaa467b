"""Gmsh's formats 2 and 4.1, as text or binary, and our own section in them."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.formats.raw import Numbers, RawMesh, integers, renumbered

NOTES_VERSION = 1
# The number of nodes of each element type. Corners always come first.
_TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45}
_QUADRILATERALS = {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49}
_VOLUMES = {4: 4, 5: 8, 6: 6, 7: 5, 11: 10, 12: 27, 13: 18, 14: 14, 17: 20, 18: 15, 19: 13, 29: 20}
_VOLUMES |= {30: 35, 31: 56, 92: 64, 93: 125}
_POINTS_AND_LINES = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9}
_NODES = _TRIANGLES | _QUADRILATERALS | _VOLUMES | _POINTS_AND_LINES

Blocks = Iterator[tuple[int, Array]]


def _section(content: bytes, name: str) -> bytes:
    opening = re.search(rb"\$%b[ \t]*(?:\r\n|\n|\r)" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), opening.end()) if opening else -1
    if not opening or end < 0:
        raise ValueError(f"its ${name} section is {'cut short' if opening else 'missing'}")
    return content[opening.end() : end]


def _node_count(kind: int) -> int:
    if kind not in _NODES:
        raise ValueError(f"it has elements of the unknown type {kind}")
    return _NODES[kind]


def _counted(section: bytes, order: str | None) -> tuple[int, Numbers]:
    """Format 2 starts each section with a count, as text even in a binary file."""
    if order is None:
        numbers = Numbers(section)
        return numbers.one(), numbers
    count, _, rest = section.partition(b"\n")
    return int(count), Numbers(rest, order)


def _nodes_2(section: bytes, order: str | None) -> tuple[Array, Array]:
    count, numbers = _counted(section, order)
    rows = (
        numbers.take(count, [("tag", "i4"), ("at", "f8", 3)]) if order else numbers.table(count, 4)
    )
    numbers.finish()
    return (integers(rows["tag"]), rows["at"]) if order else (integers(rows[:, 0]), rows[:, 1:])


def _elements_2(section: bytes, order: str | None) -> Blocks:
    count, numbers = _counted(section, order)
    if order is None:
        yield from _text_elements_2(integers(np.array(section.split()[1:], float)).tolist(), count)
        return
    while count > 0:
        kind, following, tags = numbers.take(3, "i4").tolist()
        yield kind, numbers.table(following, 1 + tags + _node_count(kind), "i4")[:, 1 + tags :]
        count -= following
    numbers.finish()


def _text_elements_2(words: list[int], count: int) -> Blocks:
    by_kind, at = defaultdict(list), 0
    for _ in range(count):
        kind, first = words[at + 1], at + 3 + abs(words[at + 2])
        at = first + _node_count(kind)
        by_kind[kind].append(words[first:at])
    if at != len(words):
        raise ValueError("its elements do not match their count")
    return ((kind, np.array(cells)) for kind, cells in by_kind.items())


def _nodes_4(numbers: Numbers, size: str) -> tuple[Array, Array]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take(4, size)[0]):
        dimension, _, parametric = numbers.take(3, "i4")
        tags.append(numbers.take(numbers.one(size), size))
        points.append(numbers.table(len(tags[-1]), 3 + dimension * parametric)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: Numbers, size: str) -> Blocks:
    for _ in range(numbers.take(4, size)[0]):
        kind = int(numbers.take(3, "i4")[2])
        yield kind, numbers.table(numbers.one(size), 1 + _node_count(kind), size)[:, 1:]
    numbers.finish()


def read(content: bytes) -> RawMesh:
    """Read either format."""
    header = _section(content, "MeshFormat")
    version, binary, width = (float(word) for word in header.split()[:3])
    order = ("<" if b"\1\0\0\0" in header else ">") if binary else None
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"It is in Gmsh's format {version:g}. Save it in format 4.1 or 2.2.")
    if b"$ParametricNodes" in content or content.count(b"$EndElements") > 1:
        raise InputError(
            "It has parametric nodes or repeated sections. Save it again, in Gmsh's format 4.1."
        )
    nodes, elements = _section(content, "Nodes"), _section(content, "Elements")
    if not nodes.strip():
        raise InputError("Its $Nodes section is empty. Save the mesh with its coordinates.")
    if version < 3:
        (tags, points), blocks = _nodes_2(nodes, order), _elements_2(elements, order)
    else:
        tags, points = _nodes_4(Numbers(nodes, order), f"u{width:.0f}")
        blocks = _elements_4(Numbers(elements, order), f"u{width:.0f}")
    if not len(tags):
        raise InputError("Its $Nodes section is empty. Save the mesh with its coordinates.")
    mesh, by_corners = RawMesh(points.astype(float), notes=_notes(content)), defaultdict(list)
    for kind, cells in blocks:
        mesh.has_volumes |= kind in _VOLUMES
        if corners := 3 * (kind in _TRIANGLES) + 4 * (kind in _QUADRILATERALS):
            by_corners[corners].append(cells[:, :corners])
    mesh.polygons = [renumbered(np.concatenate(cells), tags) for cells in by_corners.values()]
    return mesh


def _notes(content: bytes) -> dict[str, Any]:
    if b"$SpatialSIR" not in content:
        return {}
    notes = dict(json.loads(_section(content, "SpatialSIR")))
    if notes["version"] > NOTES_VERSION:
        raise InputError(f"It has mesh format version {notes['version']}. Upgrade spatialsir.")
    return notes


def as_text(points: Array, triangles: Array, notes: dict[str, Any]) -> str:
    """Format 2.2, which every tool reads. Gmsh passes over sections that it does not know.

    Ours comes first, so that a file cut short cannot pass for one that never had it.
    """
    own = json.dumps({"version": NOTES_VERSION, **notes}, separators=(",", ":"))
    nodes = [f"{i} {x!r} {y!r} 0" for i, (x, y) in enumerate(points.tolist(), 1)]
    cells = [f"{i} 2 2 1 1 {a} {b} {c}" for i, (a, b, c) in enumerate((triangles + 1).tolist(), 1)]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "SpatialSIR": [own.replace("$", "\\u0024")],
        "Nodes": [str(len(nodes)), *nodes],
        "Elements": [str(len(cells)), *cells],
    }
    return "".join("\n".join([f"${k}", *lines, f"$End{k}\n"]) for k, lines in sections.items())
