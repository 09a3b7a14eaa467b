"""Polygons as flat arrays of corners, so that all their edges can be worked on at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from spatialsir.arrays import Array, Integers, Objects


class Rings(NamedTuple):
    """The corners of every ring in turn. A ring's first corner is not repeated at its end.

    An edge has the number of the corner at which it starts.
    """

    points: Array
    ring: Integers  # Of each corner.
    polygon: Integers  # Of each ring. A polygon's holes follow its shell.

    def following(self, steps: int = 1) -> Integers:
        """The corner that lies so many steps along the ring from each."""
        sizes = np.bincount(self.ring)
        first = (np.cumsum(sizes) - sizes)[self.ring]
        return first + (np.arange(len(self.ring)) - first + steps) % sizes[self.ring]

    def edges(self) -> Array:
        """Both ends of each edge, shaped (edges, 2, 2)."""
        return np.stack([self.points, self.points[self.following()]], axis=1)

    def with_corners(self, edges: Integers, points: Array) -> Rings:
        """With a new corner in each of the edges. Those in one edge keep their order."""
        return Rings(
            np.insert(self.points, edges + 1, points, axis=0),
            np.insert(self.ring, edges + 1, self.ring[edges]),
            self.polygon,
        )

    def polygons(self) -> Objects:
        """The polygons that the rings bound."""
        # Shapely closes a ring only if its ends differ, and then one may be a corner short.
        first = np.flatnonzero(np.diff(self.ring, prepend=-1))
        last = np.append(first[1:], len(self.ring)) - 1
        closed = self.with_corners(last, self.points[first])
        rings = shapely.linearrings(closed.points, indices=closed.ring)
        return shapely.polygons(rings, indices=self.polygon)


def rings_of(polygons: Objects) -> Rings:
    """Take apart polygons, none of which is empty."""
    rings, polygon = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    before_last = np.append(ring[:-1] == ring[1:], False)
    return Rings(points[before_last], ring[before_last], polygon)


def owned_polygons(shapes: Objects) -> tuple[Objects, Integers]:
    """The polygons in geometries of any kind, and the geometry that each is from."""
    members, owner = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)  # A member may have parts too.
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    kept = is_polygon & ~shapely.is_empty(parts)
    return parts[kept], owner[member[kept]]


def polygons_of(shapes: Objects | shapely.Geometry) -> Objects:
    """The polygons in geometries of any kind."""
    return owned_polygons(np.atleast_1d(shapes))[0]


def gathered(polygons: Objects, owner: Integers, count: int) -> Objects:
    """A multipolygon for each of so many owners."""
    shapes = np.full(count, shapely.MultiPolygon())
    if len(polygons):
        shapely.multipolygons(polygons, indices=owner, out=shapes)
    return shapes


def share_along(points: Array, starts: Array, ends: Array) -> Array:
    """How far along each edge its nearest place to a point is, from 0 to 1."""
    edges = ends - starts
    squared = np.maximum((edges**2).sum(axis=-1), np.finfo(float).tiny)
    return np.clip(((points - starts) * edges).sum(axis=-1), 0, squared) / squared


def distance_to_edge(points: Array, starts: Array, ends: Array) -> Array:
    """From each point to its edge."""
    nearest = starts + share_along(points, starts, ends)[..., None] * (ends - starts)
    return np.linalg.norm(points - nearest, axis=-1)
