"""Classic NetCDF with 64-bit offsets, written so that a kill at any moment loses no saved frame.

Frames are records at the end of the file, and their count in the header is raised only after they
are written. HDF5-based NetCDF makes no such promise, and locks readers out while a run goes on.
The format is written by hand to control that order: SciPy's writer holds all the data in memory,
and writes the whole file again, header first, at each flush.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialsir.arrays import Array, Integers, Number, Slice
from spatialsir.errors import InputError, shown
from spatialsir.io.files import existing, held, replacing

AttributeValue: TypeAlias = str | int | float | list[float]
Attributes: TypeAlias = Mapping[str, AttributeValue]

_MAGIC = b"CDF\x02"
_MAGIC_32_BIT = b"CDF\x01"
_COUNT_OFFSET = 4  # The number of records follows the magic number.
_AFTER_COUNT = 8
# The format's tags for the three kinds of list in a header, and its codes for types.
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_CHAR, _INT, _FLOAT, _DOUBLE = 2, 4, 5, 6
_TYPES = {1: ">i1", _CHAR: "S1", 3: ">i2", _INT: ">i4", _FLOAT: ">f4", _DOUBLE: ">f8"}


class Variable(NamedTuple):
    """A variable. One along the record dimension has no rows here, and only gives the shape."""

    dimensions: tuple[str, ...]
    values: Array | NDArray[np.float32] | Integers
    attributes: Attributes

    @property
    def is_record(self) -> bool:
        return self.values.shape[:1] == (0,)

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of what is stored in one piece: a record, or all of a fixed variable."""
        return self.values.shape[1:] if self.is_record else self.values.shape

    @property
    def block_bytes(self) -> int:
        return math.prod(self.block_shape) * self.values.itemsize


class _Entry(NamedTuple):
    """What a header says of a variable. The record dimension has the length 0 there."""

    variable: Variable
    offset: int


class _Dimension(NamedTuple):
    name: str
    length: int


def _ints(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _text(text: str) -> bytes:
    data = text.encode()
    return _ints(len(data)) + data + bytes(-len(data) % 4)


def _listing(tag: int, entries: list[bytes]) -> bytes:
    return _ints(tag if entries else 0, len(entries)) + b"".join(entries)


def _attribute(name: str, value: AttributeValue) -> bytes:
    if isinstance(value, str):
        return _text(name) + _ints(_CHAR) + _text(value)
    if isinstance(value, int):
        return _text(name) + _ints(_INT, 1, value)
    numbers = np.array(value, _TYPES[_DOUBLE])
    return _text(name) + _ints(_DOUBLE, numbers.size) + numbers.tobytes()


def _attributes(attributes: Attributes) -> bytes:
    return _listing(_ATTRIBUTES, [_attribute(name, value) for name, value in attributes.items()])


def _type_code(variable: Variable) -> int:
    if variable.values.dtype.kind != "f":
        return _INT
    return _FLOAT if variable.values.itemsize == 4 else _DOUBLE


def _header(attributes: Attributes, variables: Mapping[str, Variable], offset: int) -> bytes:
    """The header, for data that starts at `offset`. Fixed variables must come first."""
    lengths: dict[str, int] = {}
    for variable in variables.values():
        lengths.update(zip(variable.dimensions, variable.values.shape, strict=True))
    entries = []
    for name, variable in variables.items():
        code = _type_code(variable)
        ids = [list(lengths).index(each) for each in variable.dimensions]
        size = math.prod(variable.block_shape) * np.dtype(_TYPES[code]).itemsize
        description = _text(name) + _ints(len(ids), *ids) + _attributes(variable.attributes)
        entries.append(description + _ints(code, size) + struct.pack(">Q", offset))
        offset += size
    dimensions = _listing(_DIMENSIONS, [_text(key) + _ints(size) for key, size in lengths.items()])
    return _MAGIC + _ints(0) + dimensions + _attributes(attributes) + _listing(_VARIABLES, entries)


def create(
    path: Path,
    attributes: Attributes,
    variables: Mapping[str, Variable],
    frames: Mapping[str, Array],
) -> NetCDF:
    """Write a file, with any first frames, and put it in place in one step."""
    variables = dict(sorted(variables.items(), key=lambda item: item[1].is_record))
    header_length = len(_header(attributes, variables, 0))
    with replacing(path) as draft:
        with draft.open("wb") as file:
            file.write(_header(attributes, variables, header_length))
            for variable in variables.values():
                file.write(variable.values.astype(_TYPES[_type_code(variable)]).tobytes())
        if frames:
            NetCDF(draft).append(frames)
    return NetCDF(path)


class _HeaderReader:
    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file = file
        self.size = size

    def take(self, count: int) -> bytes:
        if self.file.tell() + count > self.size:
            raise ValueError("its header is cut short")
        padding = -count % 4
        return self.file.read(count + padding)[:count]

    def number(self, width: int = 4) -> int:
        return int.from_bytes(self.take(width), "big")

    def name(self) -> str:
        return self.take(self.number()).decode()

    def entries(self) -> range:
        self.number()  # The list's tag.
        return range(self.number())

    def dimensions(self) -> list[_Dimension]:
        return [_Dimension(self.name(), self.number()) for _ in self.entries()]

    def attributes(self) -> dict[str, AttributeValue]:
        return {self.name(): self._value() for _ in self.entries()}

    def _value(self) -> AttributeValue:
        """An attribute's text, its one number, or its list of them."""
        dtype = np.dtype(_TYPES[self.number()])
        data = self.take(self.number() * dtype.itemsize)
        if dtype.char == "S":
            return data.decode()
        values = np.frombuffer(data, dtype).tolist()
        return values[0] if len(values) == 1 else values

    def variable(self, dimensions: list[_Dimension], offset_width: int) -> _Entry:
        rank = self.number()
        axes = [dimensions[self.number()] for _ in range(rank)]
        attributes = self.attributes()
        dtype = _TYPES[self.number()]
        self.number()  # The size in bytes, which follows from the shape.
        offset = self.number(offset_width)
        # This has the variable's shape and type, and takes no memory.
        blank = np.broadcast_to(np.zeros((), dtype), [axis.length for axis in axes])
        variable = Variable(tuple(axis.name for axis in axes), blank, attributes)
        if 0 in variable.block_shape:
            raise ValueError("only the first dimension of a variable may be unlimited")
        return _Entry(variable, offset)


def _open_to_change(path: Path) -> BufferedIOBase:
    try:
        return path.open("r+b")
    except PermissionError as error:
        raise held(path) from error


class NetCDF:
    """A file's header. It holds no handle, so the file can be read while it grows."""

    def __init__(self, path: Path) -> None:
        self.path = existing(path).resolve()
        try:
            with self.path.open("rb") as file:
                self._parse(_HeaderReader(file, self.path.stat().st_size))
                length = file.tell()
                # Only the count of records may change while the file is still the same one.
                file.seek(_AFTER_COUNT)
                self._identity = file.read(length - _AFTER_COUNT)
        except (ValueError, KeyError, IndexError, OverflowError, OSError) as error:
            raise InputError(
                f"Cannot read {path}: {error}. Give a file as spatialsir wrote it."
            ) from error

    def _parse(self, header: _HeaderReader) -> None:
        magic = header.take(4)
        if magic not in (_MAGIC_32_BIT, _MAGIC):
            raise ValueError("it is not classic NetCDF")
        offset_width = 8 if magic == _MAGIC else 4
        self.promised_frames = header.number()
        dimensions = header.dimensions()
        self.attributes = header.attributes()
        self.variables: dict[str, Variable] = {}
        self._offsets: dict[str, int] = {}
        for _ in header.entries():
            name = header.name()
            self.variables[name], self._offsets[name] = header.variable(dimensions, offset_width)
        self._check_offsets(header.file.tell(), header.size)
        self._find_records(header.size)

    def _check_offsets(self, header_size: int, file_size: int) -> None:
        """Make sure that no read or write can land in the header, or in another variable."""
        end = header_size
        in_records = False
        for name, variable in sorted(self.variables.items(), key=lambda item: item[1].is_record):
            offset = self._offsets[name]
            # Other writers may leave room between variables, but never inside a record.
            if offset < end or (in_records and offset != end):
                raise ValueError(f"its header puts {shown(name)} in the wrong place")
            end = offset + variable.block_bytes
            if not in_records and (offset if variable.is_record else end) > file_size:
                raise ValueError("it is cut short")
            in_records = variable.is_record

    def _find_records(self, file_size: int) -> None:
        records = {key: each for key, each in self.variables.items() if each.is_record}
        fields = [(key, each.values.dtype, each.block_shape) for key, each in records.items()]
        self._record = np.dtype(fields)
        self._first_record = min((self._offsets[key] for key in records), default=file_size)
        whole_records = max(0, file_size - self._first_record) // max(1, self._record.itemsize)
        self.frames = min(self.promised_frames, whole_records)

    def read(self, name: str, frames: int | Slice = slice(None)) -> Array:
        """A variable's values, or those of some of its frames. Floats come as doubles."""
        chosen = range(self.frames)[frames] if self.variables[name].is_record else 0
        if isinstance(chosen, int):
            return np.asarray(self._blocks(name, range(chosen, chosen + 1))[0])
        return self._blocks(name, chosen)

    def _blocks(self, name: str, frames: range) -> Array:
        variable = self.variables[name]
        dtype = np.dtype(variable.values.dtype.str)
        values = np.empty((len(frames), *variable.block_shape), dtype)
        with self._open("rb") as file:
            for index, frame in enumerate(frames):
                block = values[index : index + 1]
                file.seek(self._offsets[name] + frame * self._record.itemsize)
                if file.readinto(block.data) != block.nbytes:
                    raise InputError(
                        f"{self.path} was cut short after it was opened. Open it again."
                    )
        if dtype.char == "f":
            with np.errstate(invalid="ignore"):  # A damaged file may hold a signalling NaN.
                return values.astype(np.float64)
        if dtype.isnative:
            return values
        return values.byteswap(inplace=True).view(dtype.newbyteorder())

    def append(self, frames: Mapping[str, Array]) -> None:
        """Add frames, given the values of every record variable."""
        keys = self._record.names or ()
        records = np.empty(len(frames[keys[0]]), self._record)
        if not len(records):
            return
        for key in keys:
            records[key] = frames[key]
        with self._open("r+b") as file:
            file.seek(self._first_record + self.frames * self._record.itemsize)
            file.write(records.view(np.uint8).data)
            file.flush()
            self._count(file, self.frames + len(records))

    def overwrite(self, index: int, values: Mapping[str, Number]) -> None:
        """Replace one entry along the first dimension of some variables that are not records."""
        with self._open("r+b") as file:
            for name, new in values.items():
                old = self.variables[name].values[index, ...]
                entry = np.empty(old.shape, old.dtype)
                entry[...] = new
                file.seek(self._offsets[name] + index * entry.nbytes)
                file.write(entry.reshape(-1).view(np.uint8).data)

    def truncate(self, frames: int) -> None:
        """Keep the first frames only."""
        with self._open("r+b") as file:
            self._count(file, frames)
            file.truncate(self._first_record + frames * self._record.itemsize)

    def _count(self, file: BufferedIOBase, frames: int) -> None:
        file.seek(_COUNT_OFFSET)
        file.write(_ints(frames))
        file.flush()
        self.frames = self.promised_frames = frames

    def _open(self, mode: Literal["rb", "r+b"]) -> BufferedIOBase:
        path = existing(self.path)
        file = path.open("rb") if mode == "rb" else _open_to_change(path)
        file.seek(_AFTER_COUNT)
        if file.read(len(self._identity)) != self._identity:
            file.close()
            raise InputError(f"{self.path} was replaced after it was opened. Open it again.")
        return file
