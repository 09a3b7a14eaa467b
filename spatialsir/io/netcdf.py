"""Classic NetCDF with 64-bit offsets, written so that a kill at any moment loses no saved frame.

Frames are records at the end of the file, and their count in the header is raised only after they
are written. HDF5-based NetCDF makes no such promise, and locks readers out while a run goes on.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.files import existing, replacing

RECORD_DIMENSION = "t"
_MAGIC = b"CDF\x02"
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_CHAR, _INT, _DOUBLE = 2, 4, 6
_TYPES = {1: ">i1", _CHAR: "S1", 3: ">i2", _INT: ">i4", 5: ">f4", _DOUBLE: ">f8"}


class Variable(NamedTuple):
    """A variable. One along the record dimension has no rows here, and only gives the shape."""

    dimensions: tuple[str, ...]
    values: Array
    attributes: dict[str, Any]

    @property
    def is_record(self) -> bool:
        return self.dimensions[:1] == (RECORD_DIMENSION,)


def _ints(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _text(text: str) -> bytes:
    data = text.encode()
    return _ints(len(data)) + data + bytes(-len(data) % 4)


def _listing(tag: int, entries: list[bytes]) -> bytes:
    return _ints(tag if entries else 0, len(entries)) + b"".join(entries)


def _attributes(attributes: Mapping[str, Any]) -> bytes:
    entries = [
        _text(key)
        + (_ints(_CHAR) + _text(value) if isinstance(value, str) else _ints(_INT, 1, value))
        for key, value in attributes.items()
    ]
    return _listing(_ATTRIBUTES, entries)


def _kind(values: Array) -> int:
    return _DOUBLE if values.dtype.kind == "f" else _INT


def _header(attributes: Mapping[str, Any], variables: Mapping[str, Variable], offset: int) -> bytes:
    """The header, for data that starts at `offset`. Fixed variables must come first."""
    sizes = {
        k: n for v in variables.values() for k, n in zip(v.dimensions, v.values.shape, strict=True)
    }
    entries = []
    for name, variable in variables.items():
        kind, ids = (
            _kind(variable.values),
            [list(sizes).index(each) for each in variable.dimensions],
        )
        size = (
            math.prod(variable.values.shape[variable.is_record :]) * np.dtype(_TYPES[kind]).itemsize
        )
        place = _ints(kind, size) + struct.pack(">Q", offset)
        entries.append(
            _text(name) + _ints(len(ids), *ids) + _attributes(variable.attributes) + place
        )
        offset += size
    dimensions = _listing(_DIMENSIONS, [_text(key) + _ints(size) for key, size in sizes.items()])
    return _MAGIC + _ints(0) + dimensions + _attributes(attributes) + _listing(_VARIABLES, entries)


def create(
    path: Path,
    attributes: Mapping[str, Any],
    variables: Mapping[str, Variable],
    frames: Mapping[str, Array],
) -> NetCDF:
    """Write a file, with any first frames, and put it in place in one step."""
    variables = dict(sorted(variables.items(), key=lambda item: item[1].is_record))
    with replacing(path) as draft:
        with draft.open("wb") as file:
            file.write(_header(attributes, variables, len(_header(attributes, variables, 0))))
            for variable in variables.values():
                file.write(variable.values.astype(_TYPES[_kind(variable.values)]).tobytes())
        if frames:
            NetCDF(draft).append(frames)
    return NetCDF(path)


class _HeaderReader:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size

    def take(self, count: int) -> bytes:
        if self.file.tell() + count > self.size:
            raise ValueError("its header is cut short")
        return self.file.read(count + -count % 4)[:count]

    def number(self, width: int = 4) -> int:
        return int.from_bytes(self.take(width), "big")

    def name(self) -> str:
        return self.take(self.number()).decode()

    def entries(self) -> range:
        self.number()
        return range(self.number())

    def attributes(self) -> dict[str, Any]:
        return {self.name(): self._value() for _ in self.entries()}

    def _value(self) -> Any:
        kind = np.dtype(_TYPES[self.number()])
        data = self.take(self.number() * kind.itemsize)
        if kind.char == "S":
            return data.decode()
        values = np.frombuffer(data, kind).tolist()
        return values[0] if len(values) == 1 else values


class NetCDF:
    """A file's header. It holds no handle, so the file can be read while it grows."""

    def __init__(self, path: Path) -> None:
        self.path = existing(path).resolve()
        try:
            with self.path.open("rb") as file:
                self._parse(_HeaderReader(file, self.path.stat().st_size))
                length = file.tell()
                file.seek(8)
                self._identity = file.read(length - 8)
        except (ValueError, KeyError, IndexError, OverflowError, OSError) as error:
            raise InputError(
                f"Cannot read {path}: {error}. Give a file as spatialsir wrote it."
            ) from error

    def _parse(self, header: _HeaderReader) -> None:
        if (magic := header.take(4)) not in (b"CDF\x01", _MAGIC):
            raise ValueError("it is not classic NetCDF")
        self.promised_frames = header.number()
        dimensions = [(header.name(), header.number()) for _ in header.entries()]
        self.attributes = header.attributes()
        self.variables: dict[str, Variable] = {}
        self._offsets: dict[str, int] = {}
        for _ in header.entries():
            name, axes = (
                header.name(),
                [dimensions[header.number()] for _ in range(header.number())],
            )
            attributes, kind, _size = header.attributes(), _TYPES[header.number()], header.number()
            shape = np.broadcast_to(np.zeros((), kind), [size for _, size in axes])
            self.variables[name] = Variable(tuple(key for key, _ in axes), shape, attributes)
            self._offsets[name] = header.number(8 if magic == _MAGIC else 4)
            if (
                not self.variables[name].is_record
                and self._offsets[name] + shape.nbytes > header.size
            ):
                raise ValueError("it is cut short")
        records = {key: each.values for key, each in self.variables.items() if each.is_record}
        self._record = np.dtype([(key, v.dtype, v.shape[1:]) for key, v in records.items()])
        self._first_record = min((self._offsets[key] for key in records), default=header.size)
        whole_records = max(0, header.size - self._first_record) // max(1, self._record.itemsize)
        self.frames = min(self.promised_frames, whole_records)

    def read(self, name: str, frames: int | slice = slice(None)) -> Array:
        """A variable's values, or those of some of its frames."""
        variable, offset = self.variables[name], self._offsets[name]
        chosen = range(self.frames)[frames] if variable.is_record else 0
        rows = [chosen] if isinstance(chosen, int) else chosen
        values = np.empty(
            (len(rows), *variable.values.shape[variable.is_record :]), variable.values.dtype
        )
        with self._open("rb") as file:
            for index, frame in enumerate(rows):
                file.seek(offset + frame * self._record.itemsize)
                if file.readinto(values[index : index + 1]) != values[:1].nbytes:
                    raise InputError(
                        f"{self.path} was cut short after it was opened. Open it again."
                    )
        values = (
            values.byteswap(inplace=True).view(values.dtype.newbyteorder())
            if not values.dtype.isnative
            else values
        )
        return np.asarray(values[0]) if isinstance(chosen, int) else values

    def append(self, frames: Mapping[str, Array]) -> None:
        """Add frames, given the values of every record variable."""
        records = np.empty(len(frames[RECORD_DIMENSION]), self._record)
        if not len(records):
            return
        for key in self._record.names or ():
            records[key] = frames[key]
        with self._open("r+b") as file:
            file.seek(self._first_record + self.frames * self._record.itemsize)
            file.write(records.view(np.uint8))
            file.flush()
            self._count(file, self.frames + len(records))

    def truncate(self, frames: int) -> None:
        """Keep the first frames only."""
        with self._open("r+b") as file:
            self._count(file, frames)
            file.truncate(self._first_record + frames * self._record.itemsize)

    def _count(self, file: BinaryIO, frames: int) -> None:
        file.seek(4)
        file.write(_ints(frames))
        file.flush()
        self.frames = self.promised_frames = frames

    def _open(self, mode: str) -> Any:
        file = existing(self.path).open(mode)
        if file.read(8 + len(self._identity))[8:] != self._identity:
            file.close()
            raise InputError(f"{self.path} was replaced after it was opened. Open it again.")
        return file
