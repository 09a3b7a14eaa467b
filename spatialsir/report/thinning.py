"""Fewer nodes and times, so that a report of any run stays small enough to mail."""

from __future__ import annotations

import itertools
import math

import numpy as np

from spatialsir.arrays import Array, Integers, Mask
from spatialsir.space.mesh import Mesh, mesh_grid

_CELLS_ALONG_THE_COAST = 2000  # Across the map: finer than a screen.
_WIDER = 1.15


def evenly(count: int, most: int) -> Integers:
    """At most so many of `count` indices, with the first and the last, in equal steps."""
    step = max(1, math.ceil((count - 1) / max(most - 1, 1)))
    return np.unique(np.append(np.arange(0, count, step), count - 1))


def with_extremes(curves: Array, most: int) -> Integers:
    """As `evenly` for curves by [curve, time], with the top and the foot of each in every step."""
    edges = evenly(curves.shape[1], most)
    chosen = [edges]
    for first, last in itertools.pairwise(edges):
        if last > first + 1:
            piece = curves[:, first : last + 1]
            chosen += [first + piece.argmax(axis=1), first + piece.argmin(axis=1)]
    return np.unique(np.concatenate(chosen))


def thinned(mesh: Mesh, most: int) -> tuple[Integers, Integers]:
    """About so many of a mesh's nodes, and triangles between them that still cover its land.

    The inner nodes in each cell of a grid merge into one, as in Rossignac and Borrel, "Multi-
    resolution 3D approximations for rendering complex scenes". The coast stays, so no gap opens.
    """
    if mesh.size <= most:
        return np.arange(mesh.size), mesh.triangles
    is_coast = np.zeros(mesh.size, bool)
    is_coast[mesh_grid(mesh).boundary_nodes] = True
    span = float(np.ptp(mesh.points, axis=0).max())
    cell = math.sqrt(float(mesh_grid(mesh).mass.sum()) / most) / _WIDER**3
    while True:
        cells = _cells(
            mesh.points, is_coast, np.where(is_coast, span / _CELLS_ALONG_THE_COAST, cell)
        )
        _, nodes, merged = np.unique(cells, return_index=True, return_inverse=True)
        inner = np.count_nonzero(~is_coast[nodes])
        if len(nodes) <= most or inner <= most / 2:
            break
        cell *= _WIDER
    triangles = merged[mesh.triangles]
    has_area = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return nodes, triangles[has_area]


def _cells(points: Array, is_coast: Mask, widths: Array) -> Integers:
    column, row = ((points - points.min(axis=0)) // widths[:, None]).astype(np.int64).T
    return np.asarray(2 * (column * (row.max() + 1) + row) + is_coast)
