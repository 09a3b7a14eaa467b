"""A report's numbers as text that a script element can hold, and that unpack.js reads."""

from __future__ import annotations

import base64
import dataclasses
import datetime
import json
import zlib

import numpy as np
from numpy.typing import NDArray

from spatialsir.arrays import Array

_DROPPED_BITS = 14  # Of the 23 in a single's fraction, which leaves an error of at most 0.1%.
_FAINTEST = 1e-7  # Of a field's largest value. The colours end a hundred times above it.
_LARGEST = float(np.finfo(np.float32).max) / 2


def coarse(values: Array) -> Array:
    """A field to three digits. Further ones are most of its bytes, and would never be shown."""
    sizes = np.abs(values)
    singles = _singles(np.where(sizes < _FAINTEST * sizes.max(), 0.0, values))
    rounded = singles.view(np.uint32) + np.uint32(1 << _DROPPED_BITS - 1)
    return (rounded >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)


def as_script_data(content: object) -> str:
    """JSON, in which each array is the number of one that is packed. Equal ones are packed once."""
    arrays: dict[tuple[tuple[int, ...], str], int] = {}

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            return {"array": arrays.setdefault((value.shape, _packed(value)), len(arrays))}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, datetime.date):
            return f"{value.year:04}-{value:%m-%d}"
        assert dataclasses.is_dataclass(value)
        return vars(value)

    body = json.dumps(content, default=plain, allow_nan=False)
    text = f'{{"content": {body}, "arrays": {json.dumps(list(arrays))}}}'
    return text.replace("<", "\\u003c")  # Or a name could end the script element.


def _singles(values: Array) -> NDArray[np.float32]:
    return np.clip(values, -_LARGEST, _LARGEST).astype("<f4")


def _packed(values: Array) -> str:
    """Each row's bits less those of the row before, byte by byte: smooth fields pack tightly so."""
    bits = np.atleast_2d(_singles(values)).view("<u4")
    steps = np.diff(bits, axis=0, prepend=np.zeros_like(bits[:1]))
    planes = np.ascontiguousarray(steps).view(np.uint8).reshape(-1, 4).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # As small as a search for repeats, and faster.
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()
