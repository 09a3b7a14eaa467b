"""The 256 colours that stand for all those of a GIF's frames."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from spatialsir.arrays import Array, Integers

Bytes: TypeAlias = NDArray[np.uint8]
Packed: TypeAlias = NDArray[np.uint32]  # A colour as one number, with red in its lowest byte.

_ALL_COLOURS = 1 << 24
_ENTRIES = 256
_EXACT_ENTRIES = 12  # For the commonest colours, such as those of the paper and the curves.
_ROUNDS = 3  # Of Lloyd's algorithm. After these, one palette is as true as one for each frame.


class Palette(NamedTuple):
    """`colours[entry_of[colour]]` is the red, green and blue that stand for a packed colour."""

    colours: Bytes
    entry_of: Bytes


def packed(picture: Bytes) -> Packed:
    """A copy of red, green, blue and alpha by [row, column, channel], without the alpha."""
    return picture.view("<u4")[..., 0] % np.uint32(_ALL_COLOURS)


def palette_of(frames: list[Packed]) -> Palette:
    """One palette for all the frames."""
    pixels = np.zeros(_ALL_COLOURS, np.float32)
    for frame in frames:
        distinct, counts = np.unique(frame, return_counts=True)
        pixels[distinct] += counts
    used = np.flatnonzero(pixels)
    colours = used.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3]
    entries = _chosen(colours, pixels[used] / len(frames))
    entry_of = np.zeros(_ALL_COLOURS, np.uint8)
    entry_of[used] = _nearest(entries, colours)
    return Palette(entries, entry_of)


def _chosen(colours: Bytes, areas: Array) -> Bytes:
    """Start from a median cut, and move each entry to the middle of the colours nearest to it."""
    weights = np.sqrt(areas)  # By area alone, the ends of a colour bar would come out in bands.
    sample = Image.fromarray(np.repeat(colours, weights.round().astype(int), axis=0)[None])
    cut = np.array(sample.quantize(_ENTRIES - _EXACT_ENTRIES).getpalette(), np.uint8)
    exact = colours[np.argsort(areas)[-_EXACT_ENTRIES:]]
    entries = np.vstack([exact, cut.reshape(-1, 3)])
    for _ in range(_ROUNDS):
        nearest = _nearest(entries, colours)
        totals = np.bincount(nearest, weights)
        sums = np.column_stack([np.bincount(nearest, weights * each) for each in colours.T])
        moved = np.flatnonzero(totals)
        entries[moved] = np.round(sums[moved] / totals[moved, None])
        entries[: len(exact)] = exact
    return entries


def _nearest(entries: Bytes, colours: Bytes) -> Integers:
    """Pillow's own search drops the low bits of each channel."""
    from scipy.spatial import KDTree

    _, nearest = KDTree(entries).query(colours)
    return np.asarray(nearest)
