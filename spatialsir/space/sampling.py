"""Values between a mesh's nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError
from spatialsir.space.mesh import Mesh


class Interpolation(NamedTuple):
    """Which points lie on the mesh, and the matrix that takes values at the nodes to those."""

    inside: Integers
    weights: sparse.csr_array


def interpolation(mesh: Mesh, points: Array) -> Interpolation:
    """Linear interpolation at points in km.

    scikit-fem's `probes` needs memory for points × triangles, and raises outside the mesh.
    """
    found = _containing_triangles(mesh, points)
    inside = np.flatnonzero(found >= 0)
    corners = mesh.triangles[found[inside]]
    weights = _barycentric(mesh.points[corners], points[inside]).ravel()
    row_starts = np.arange(0, weights.size + 1, 3)
    matrix = sparse.csr_array((weights, corners.ravel(), row_starts), (len(inside), mesh.size))
    return Interpolation(inside, matrix)


def _containing_triangles(mesh: Mesh, points: Array) -> Integers:
    """The triangle that holds each point, or -1."""
    from matplotlib.tri import TrapezoidMapTriFinder, Triangulation

    try:
        triangulation = Triangulation(mesh.points[:, 0], mesh.points[:, 1], mesh.triangles)
        finder = TrapezoidMapTriFinder(triangulation)
        return np.asarray(finder(points[:, 0], points[:, 1]))
    except RuntimeError as error:
        raise InputError(
            "The mesh has triangles or nodes that lie on each other. Mesh it again."
        ) from error


def _barycentric(corners: Array, points: Array) -> Array:
    """A corner's weight is the share of the area between the point and the opposite side."""
    offsets = (corners - points[:, None]) @ [1, 1j]
    cross_products = (np.roll(offsets, -1, axis=1).conj() * np.roll(offsets, -2, axis=1)).imag
    areas = np.maximum(cross_products, 0)  # Round-off can put a point on an edge outside it.
    return areas / areas.sum(axis=1, keepdims=True)
