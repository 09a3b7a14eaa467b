"""What the mesh readers share: a stream of numbers to read from, and a mesh to fill."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialsir.arrays import Array


@dataclass
class RawMesh:
    """Nodes and two-dimensional cells as a file gives them, with corners only, numbered from 0."""

    points: Array
    polygons: list[Array] = field(default_factory=list)
    has_volumes: bool = False
    notes: dict[str, Any] = field(default_factory=dict)


def integers(values: Array) -> Array:
    """Numbers that must be whole."""
    if (
        values.dtype.kind == "f"
        and not ((np.abs(values) < 2**53) & (values == np.floor(values))).all()
    ):
        raise ValueError("a count or a node number is not a whole number")
    return values.astype(np.int64)


def renumbered(cells: Array, tags: Array) -> Array:
    """Cells that refer to nodes by tag, as cells that refer to them by position."""
    order = np.argsort(tags)
    if (np.diff(tags[order]) == 0).any():
        raise ValueError("two nodes have the same number")
    found = order[np.minimum(np.searchsorted(tags, cells, sorter=order), len(tags) - 1)]
    if (tags[found] != cells).any():
        raise ValueError(
            f"a cell refers to node {cells[tags[found] != cells][0]}, which is not there"
        )
    return np.asarray(found)


class Numbers:
    """Reads numbers in turn from text, or from binary data in a byte order, "<" or ">"."""

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self.byte_order, self.position = byte_order, 0
        self._data: Any = data if byte_order else np.array(data.split(), dtype=float)

    def take(self, count: int, kind: Any = "f8") -> Array:
        """The next numbers, which in binary data are of the type `kind`."""
        dtype = np.dtype(kind).newbyteorder(self.byte_order or "=")
        end = self.position + int(count) * (dtype.itemsize if self.byte_order else 1)
        if not self.position <= end <= len(self._data):
            raise ValueError("it ends before all the numbers that it announces")
        piece, self.position = self._data[self.position : end], end
        values = np.frombuffer(piece, dtype) if self.byte_order else piece
        return integers(values) if dtype.kind in "iu" else values

    def one(self, kind: str = "i4") -> int:
        """The next whole number."""
        return int(self.take(1, kind)[0])

    def table(self, rows: int, columns: int, kind: str = "f8") -> Array:
        """The next numbers, as rows."""
        if rows < 0 or columns < 0:
            raise ValueError("a count is negative")
        return self.take(int(rows) * int(columns), kind).reshape(rows, columns)

    def finish(self) -> None:
        """Check that nothing is left over, which would mean that a count was wrong."""
        rest = self._data[self.position :]
        if len(rest.strip() if self.byte_order else rest):
            raise ValueError("it holds more numbers than it announces")
