"""Triangles inside polygons, with no positive entry off the diagonal of their stiffness matrix."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pythoncdt as cdt
import shapely
from numpy.lib.recfunctions import structured_to_unstructured

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.space.assembly import assemble, sides_of, signed_areas

AREA_PER_SQUARED_SIZE = 0.7  # The largest triangle, for which the mean edge is about the size.
_SMALLEST_ANGLE = math.radians(25)  # Refinement to much more than 30 degrees does not end.
_MOST_REPAIRS = 30


class Triangles(NamedTuple):
    """Nodes, and the three of each triangle."""

    points: Array
    corners: Array


def _delaunay(points: Array, segments: Array, size: float | None) -> Triangles:
    """The constrained Delaunay triangulation inside the segments, refined if there is a size."""
    mesher = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    mesher.insert_vertices(np.ascontiguousarray(points, float))
    mesher.insert_edges(np.ascontiguousarray(segments, np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    if size:
        area, angle = cdt.RefinementCriterion.LARGEST_AREA, cdt.RefinementCriterion.SMALLEST_ANGLE
        for criterion, bound in [(area, AREA_PER_SQUARED_SIZE * size**2), (angle, _SMALLEST_ANGLE)]:
            mesher.refine_triangles(limits.NODES, criterion, bound, outside, size / 200)
    mesher.finalize_triangulation(outside)
    used, corners = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    return Triangles(
        structured_to_unstructured(mesher.vertices_array())[used],
        corners.reshape(-1, 3).astype(np.int64),
    )


def _split(mesh: Triangles, chosen: Array, at: Array, size: float | None) -> Triangles:
    """Triangulate again, with a new node on each chosen edge."""
    sides = sides_of(mesh.corners)
    on_coast = np.bincount(sides.facing.ravel()) == 1
    new = len(mesh.points) + np.arange(len(chosen))
    halves = [np.column_stack([sides.ends[chosen, k], new])[on_coast[chosen]] for k in (0, 1)]
    on_coast[chosen] = False
    return _delaunay(
        np.concatenate([mesh.points, at]), np.concatenate([sides.ends[on_coast], *halves]), size
    )


def _without_obtuse_coast(mesh: Triangles) -> Triangles:
    """Split each coastal edge that faces an obtuse angle, at the foot of the perpendicular."""
    for _ in range(_MOST_REPAIRS):
        sides = sides_of(mesh.corners)
        bad = assemble(*mesh, sides).conductance < 0
        triangle, corner = np.nonzero(
            (bad & (np.bincount(sides.facing.ravel()) == 1))[sides.facing]
        )
        if not len(triangle):
            break
        chosen, apex = sides.facing[triangle, corner], mesh.points[mesh.corners[triangle, corner]]
        first, second = mesh.points[sides.ends[chosen].T]
        along = ((apex - first) * (second - first)).sum(axis=1) / ((second - first) ** 2).sum(
            axis=1
        )
        mesh = _split(mesh, chosen, first + along[:, None] * (second - first), None)
    return mesh


def triangulate(region: Any, size: float) -> Triangles:
    """Mesh valid polygons with edges of about `size`."""
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(region, 1.2 * size)))
    coordinates, ring = shapely.get_coordinates(rings, return_index=True)
    points, index = np.unique(coordinates, axis=0, return_inverse=True)
    index = index.ravel()
    segments = np.column_stack([index[:-1], index[1:]])[
        (ring[:-1] == ring[1:]) & (index[:-1] != index[1:])
    ]
    return _without_obtuse_coast(_delaunay(points, segments, size))


def refined(mesh: Triangles, sizes: Array, size: float) -> Triangles:
    """Halve the longest edge of each triangle that is too large for the `sizes` at its nodes."""
    allowed = AREA_PER_SQUARED_SIZE * sizes[mesh.corners].min(axis=1) ** 2
    large = np.flatnonzero(signed_areas(*mesh) > allowed)
    sides = sides_of(mesh.corners)
    first, second = mesh.points[sides.ends.T]
    longest = np.linalg.norm(first - second, axis=1)[sides.facing[large]].argmax(axis=1)
    chosen = np.unique(sides.facing[large, longest])
    return _without_obtuse_coast(_split(mesh, chosen, (first + second)[chosen] / 2, size))
