"""VTK's legacy format, and its XML format for unstructured grids."""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from xml.etree import ElementTree

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.formats.raw import Numbers, RawMesh, integers

_STRIP, _POLYGON, _PIXEL = 6, 7, 8
_CORNERS = {5: 3, 22: 3, 34: 3, 69: 3, 76: 3, 8: 4, 9: 4, 23: 4, 28: 4, 30: 4, 70: 4, 77: 4}
_POINTS_AND_LINES = (0, 1, 2, 3, 4, 21, 35, 68, 75)
_LEGACY_TYPES = {"float": "f4", "double": "f8", "int": "i4", "long": "i8", "vtkidtype": "i4"}
_LEGACY_TYPES |= {"vtktypeint64": "i8", "vtktypeint32": "i4"}


def _add_cells(mesh: RawMesh, kinds: Array, offsets: Array, nodes: Array, shift: int = 0) -> None:
    """Add cells, of which number i is `nodes[offsets[i]:offsets[i + 1]]`."""
    sizes = np.diff(offsets)
    if len(sizes) != len(kinds) or (sizes < 0).any() or offsets[0] or offsets[-1] != len(nodes):
        raise ValueError("its cells do not match their offsets")
    for kind, size in np.unique(np.column_stack([kinds, sizes]), axis=0).tolist():
        cells = (
            nodes[offsets[:-1][(kinds == kind) & (sizes == size), None] + np.arange(size)] + shift
        )
        if kind == _STRIP:
            mesh.polygons += [cells[:, k : k + 3] for k in range(size - 2)]
        elif kind == _PIXEL:
            mesh.polygons.append(cells[:, [0, 1, 3, 2]])
        elif kind == _POLYGON or kind in _CORNERS:
            mesh.polygons.append(cells[:, : _CORNERS.get(kind, size)])
        elif kind not in _POINTS_AND_LINES:
            mesh.has_volumes = True


class _Legacy:
    def __init__(self, content: bytes) -> None:
        self.content, lines = content, content[:1000].splitlines()
        self.binary = lines[2].strip().upper() == b"BINARY"
        self.has_offsets = float(lines[0].split()[-1]) >= 5
        self.position = content.find(lines[2], len(lines[0]) + len(lines[1]))

    def heading(self, keyword: str) -> list[str] | None:
        """Move past the next line that starts with a keyword, and return its other words."""
        pattern = re.compile(rb"\b%b[ \t]+([ -~]*)(?:\r\n|\n|\r)" % keyword.encode(), re.IGNORECASE)
        if not (match := pattern.search(self.content, self.position)):
            return None
        self.position = match.end()
        return match[1].decode().lower().split()

    def required(self, keyword: str) -> list[str]:
        if (words := self.heading(keyword)) is None:
            raise ValueError(f"it has no {keyword}")
        return words

    def array(self, count: int, kind: str) -> Array:
        rest = self.content[self.position :]
        if self.binary:
            numbers = Numbers(rest, ">")
            values = numbers.take(count, _LEGACY_TYPES[kind])
            self.position += numbers.position
            return values
        numbers = Numbers(re.split(rb"\s[A-Za-z]", rest, maxsplit=1)[0])
        values = numbers.take(count, _LEGACY_TYPES[kind])
        numbers.finish()
        return values

    def cells(self, heading: list[str]) -> tuple[Array, Array]:
        count, size = map(int, heading)
        if self.has_offsets:
            offsets = self.array(count, self.required("OFFSETS")[0])
            return offsets, self.array(size, self.required("CONNECTIVITY")[0])
        words, starts = self.array(size, "int"), [0]
        for _ in range(min(count, size)):
            starts.append(starts[-1] + 1 + abs(int(words[starts[-1]])))
        return np.array(starts) - np.arange(len(starts)), np.delete(words, starts[:-1])


def read_legacy(content: bytes) -> RawMesh:
    """An unstructured grid or polygonal data, as text or binary."""
    file = _Legacy(content)
    if (dataset := file.required("DATASET")[0]) not in ("unstructured_grid", "polydata"):
        raise InputError(f"It holds VTK {dataset} data. Save it as an unstructured grid.")
    count, kind = file.required("POINTS")
    mesh = RawMesh(file.array(3 * int(count), kind).reshape(-1, 3).astype(float))
    if dataset == "unstructured_grid":
        cells = file.cells(file.required("CELLS"))
        _add_cells(mesh, file.array(int(file.required("CELL_TYPES")[0]), "int"), *cells)
    for keyword, code in [("POLYGONS", _POLYGON), ("TRIANGLE_STRIPS", _STRIP)]:
        if dataset == "polydata" and (heading := file.heading(keyword)):
            offsets, nodes = file.cells(heading)
            _add_cells(mesh, np.full(len(offsets) - 1, code), offsets, nodes)
    return mesh


def parsed_xml(content: bytes) -> ElementTree.Element:
    """XML without entities, which could make a small file fill the memory."""
    if b"<!ENTITY" in content:
        raise InputError("It defines XML entities. Save it without them.")
    return ElementTree.fromstring(content.lstrip())


class _XmlArrays:
    def __init__(self, content: bytes) -> None:
        # Appended data need not be valid XML, so it is cut off first.
        head, found, tail = content.partition(b"<AppendedData")
        self.root = parsed_xml(head + b"</VTKFile>" if found else content)
        tag, _, self.appended = tail.partition(b"_")
        self.raw = b"raw" in tag
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.word = 8 if self.root.get("header_type") == "UInt64" else 4

    def read(self, array: ElementTree.Element | None) -> Array:
        if array is None:
            raise ValueError("an array of points or cells is missing")
        kind = np.dtype(array.attrib["type"].lower()).newbyteorder(self.order)  # type: ignore[arg-type]
        if array.get("format") == "appended":
            data, raw = self.appended[int(array.attrib["offset"]) :], self.raw
        else:
            data, raw = (
                " ".join([array.text or "", *(child.tail or "" for child in array)]).encode(),
                False,
            )
        if array.get("format", "ascii") == "ascii":
            return np.array(data.split(), float)
        return np.frombuffer(self._payload(data if raw else _from_base64(data)), kind)

    def _payload(self, data: bytes) -> bytes:
        numbers, word = Numbers(data, self.order), f"u{self.word}"
        if not (compressor := self.root.get("compressor")):
            return numbers.take(numbers.one(word), "V1").tobytes()
        if "LZ4" in compressor:
            raise InputError(
                "It is compressed with LZ4. Save it with zlib, LZMA or no compression."
            )
        blocks, size, _ = numbers.take(3, word).tolist()
        limits.check("bytes of mesh data", blocks * size, limits.FILE_BYTES, "Use a smaller mesh.")
        unpacker = lzma.LZMADecompressor if "LZMA" in compressor else zlib.decompressobj
        pieces = [numbers.take(length, "V1").tobytes() for length in numbers.take(blocks, word)]
        return b"".join(unpacker().decompress(piece, size + 1) for piece in pieces)


def _from_base64(text: bytes) -> bytes:
    """Decode runs of base64 that follow each other, each with its own padding."""
    runs = re.findall(rb"[^=]+=*", b"".join(text.partition(b"<")[0].split()))
    return b"".join(map(base64.b64decode, runs))


def read_xml(content: bytes) -> RawMesh:
    """A .vtu file, with all its pieces."""
    arrays, mesh = _XmlArrays(content), RawMesh(np.zeros((0, 3)))
    for piece in arrays.root.iterfind("UnstructuredGrid/Piece"):
        points = arrays.read(piece.find("Points/DataArray")).reshape(
            int(piece.attrib["NumberOfPoints"]), 3
        )
        kinds, ends, nodes = (
            integers(arrays.read(piece.find(f"Cells/DataArray[@Name='{name}']")))
            for name in ("types", "offsets", "connectivity")
        )
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise ValueError("a cell refers to a node that is not there")
        _add_cells(mesh, kinds, np.append(0, ends), nodes, shift=len(mesh.points))
        mesh.points = np.concatenate([mesh.points, points])
    return mesh
