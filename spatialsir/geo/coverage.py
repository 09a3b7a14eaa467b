"""The exact share of each cell of a grid that lies in each of some polygons.

This is the signed-area method of font rasterisers. The outline is cut at the grid's lines. Each
piece adds its height to all the cells to its right, and to its own the area that lies to its right.
Cells are 1 by 1, with the corner of cell (i, j) at (i, j).
"""

from __future__ import annotations

import numpy as np
import shapely
from scipy import sparse

from spatialsir.arrays import Array, Integers, Objects
from spatialsir.geo.territory import edges_of

_ROUND_OFF = 1e-7  # Of a cell. Coordinates have been through a projection and back.


def cell_keys(cells: Array | Integers) -> Integers:
    """Each cell's pair of indices as one integer. They sort by row j, and then by column i."""
    return np.asarray((cells[..., 1].astype(np.int64) << 32) + cells[..., 0].astype(np.int64))


def crossed_cells(shapes: Objects) -> Integers:
    """The cells that the shapes' outlines pass through."""
    cells = np.floor(_pieces(edges_of(shapes)[0])[0]).astype(np.int64)
    return cells[np.unique(cell_keys(cells), return_index=True)[1]]


def coverage(shapes: Objects, cells: Integers) -> sparse.csr_array:
    """The shares, with a row for each cell and a column for each shape."""
    keys = cell_keys(cells)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    columns = cells[order, 0]
    oriented = shapely.orient_polygons(shapes, exterior_cw=True)
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for index in np.flatnonzero(~shapely.is_empty(shapes)):
        low, high = np.floor(shapes[index].bounds).reshape(2, 2)
        rows = np.arange(*np.searchsorted(keys, [cell_keys(low), cell_keys(high) + 1]))
        rows = rows[(columns[rows] >= low[0]) & (columns[rows] <= high[0])]
        shares = _shares(edges_of(oriented[[index]])[0], keys[rows])
        inside = shares > _ROUND_OFF
        entries.append((shares[inside], order[rows[inside]], np.full(inside.sum(), index)))
    shares, rows, owners = map(np.concatenate, zip(*entries, strict=True))
    shares[shares > 1 - _ROUND_OFF] = 1
    return sparse.csr_array((shares, (rows, owners)), (len(cells), len(shapes)))


def _shares(edges: Array, keys: Integers) -> Array:
    middles, heights = _pieces(edges)
    piece_keys = cell_keys(np.floor(middles))
    order = np.argsort(piece_keys)
    piece_keys = piece_keys[order]
    to_the_right = heights * (1 - middles[:, 0] % 1)
    # The heights of a whole row sum to 0, so the running sums need no reset between rows.
    height_before = np.append(0, np.cumsum(heights[order]))
    area_before = np.append(0, np.cumsum(to_the_right[order]))
    first = np.searchsorted(piece_keys, keys, "left")
    last = np.searchsorted(piece_keys, keys, "right")
    return np.asarray(height_before[first] + area_before[last] - area_before[first])


def _pieces(edges: Array) -> tuple[Array, Array]:
    """The middles and the signed heights of the pieces into which the grid cuts some edges."""
    starts = edges[:, 0]
    steps = edges[:, 1] - starts
    every = np.arange(len(edges))
    cuts = [_crossings(edges[:, 0, axis], edges[:, 1, axis]) for axis in (0, 1)]
    cuts += [(every, np.zeros(len(edges))), (every, np.ones(len(edges)))]
    edge, along = map(np.concatenate, zip(*cuts, strict=True))
    order = np.lexsort((along, edge))
    edge = edge[order]
    along = along[order]
    piece = np.flatnonzero(edge[1:] == edge[:-1])
    edge = edge[piece]
    middles = starts[edge] + steps[edge] * ((along[piece] + along[piece + 1]) / 2)[:, None]
    return middles, steps[edge, 1] * (along[piece + 1] - along[piece])


def _crossings(starts: Array, ends: Array) -> tuple[Integers, Array]:
    """Each whole number that an edge passes, as the edge and the share of its length."""
    first = np.floor(np.minimum(starts, ends)) + 1
    counts = (np.floor(np.maximum(starts, ends)) + 1 - first).astype(np.int64)
    edge = np.repeat(np.arange(len(starts)), counts)
    lines = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    return edge, (lines - starts[edge]) / (ends - starts)[edge]
