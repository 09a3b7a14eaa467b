"""A region as triangles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.errors import InputError, finite, shown
from spatialsir.space import assembly, projection
from spatialsir.space.domain import Array, Domain, Edges, frozen


class Mesh(Domain):
    """Triangles on a plane, for linear finite elements.

    `points` are in `unit` ("km", "m", "ft", "mi" or "degrees"), or else in the unit of `crs`, or
    else in km. Longitudes and latitudes are projected. Afterwards `.points` is always in km, in the
    order given. `districts` names each node's district, and `towns` maps names to (x, y) in km,
    the most important first.
    """

    def __init__(
        self,
        points: ArrayLike,
        triangles: ArrayLike,
        *,
        crs: Any = None,
        unit: str | None = None,
        districts: Sequence[str] | None = None,
        towns: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        kilometres, self.crs = projection.in_kilometres(_checked_points(points), crs, unit)
        self.points = frozen(kilometres)
        self.triangles = frozen(
            _anticlockwise(self.points, _checked_triangles(triangles, self.size))
        )
        areas = assembly.signed_areas(self.points, self.triangles)
        self.area = float(areas.sum())
        self._mass = frozen(np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3)))
        self._unit_stated = unit is not None
        self.towns = {
            str(name): (finite(f"x of {name}", x), finite(f"y of {name}", y))
            for name, (x, y) in (towns or {}).items()
        }
        if districts is not None:
            self._set_districts(districts)

    def _set_districts(self, districts: Sequence[str]) -> None:
        if len(districts) != self.size:
            raise InputError(
                f"There are {len(districts)} district names for {self.size} nodes. "
                "Give the name of each node's district."
            )
        names, labels = np.unique(np.asarray(districts, dtype=str), return_inverse=True)
        self.districts, self._district_of = tuple(names.tolist()), frozen(labels)

    def project(self, lon: ArrayLike, lat: ArrayLike) -> Array:
        """The mesh's (x, y), in km, of longitudes and latitudes."""
        if self.crs is None:
            raise InputError(
                "The mesh has no CRS, so longitude and latitude cannot be placed on it. "
                "Give the mesh a crs, or give positions as x and y."
            )
        degrees = np.column_stack([np.ravel(lon), np.ravel(lat)]).astype(float)
        projection.check_degrees(degrees, "The position")
        return projection.to_km(degrees, projection.LON_LAT, self.crs).reshape(*np.shape(lon), 2)

    def quality(self) -> dict[str, float]:
        """Counts, edge lengths in km, angles in degrees, and the edges that break positivity."""
        lengths = self._edge_lengths()
        a, b, c = np.sort(lengths[self._sides.facing], axis=1).T
        cosines = (b**2 + c**2 - a**2) / (2 * b * c), (a**2 + b**2 - c**2) / (2 * a * b)
        angles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        return {
            "nodes": self.size,
            "triangles": len(self.triangles),
            "area": self.area,
            "shortest_edge": float(lengths.min()),
            "median_edge": float(np.median(lengths)),
            "longest_edge": float(lengths.max()),
            "smallest_angle": float(angles.min()),
            "largest_angle": float(angles.max()),
            "bad_edges": int((self._edges.conductance < 0).sum()),
        }

    @property
    def _spacing(self) -> float:
        return float(np.sqrt(2 / np.sqrt(3) * (self.mass @ self.mass) / self.area))

    @cached_property
    def _node_spacing(self) -> Array:
        """The side of an equilateral triangle with the mean area of those at each node."""
        mean_area = 3 * self.mass / np.bincount(self.triangles.ravel())
        return np.asarray(np.sqrt(4 / np.sqrt(3) * mean_area))

    @cached_property
    def _sides(self) -> assembly.Sides:
        return assembly.sides_of(self.triangles)

    @cached_property
    def _edges(self) -> Edges:
        return assembly.assemble(self.points, self.triangles, self._sides)

    @cached_property
    def _repair(self) -> tuple[Edges, int, int]:
        """Edges that keep densities positive, and how many were flipped and closed to get them."""
        if not (self._edges.conductance < 0).any():
            return self._edges, 0, 0
        edges, flips = assembly.flipped_to_delaunay(self.points, self.triangles)
        closed = int((edges.conductance < 0).sum())
        return edges._replace(conductance=np.maximum(edges.conductance, 0)), flips, closed

    @property
    def _positive_edges(self) -> Edges:
        return self._repair[0]

    @cached_property
    def _coast(self) -> Array:
        """The two nodes of each edge on the boundary."""
        return np.asarray(self._sides.ends[np.bincount(self._sides.facing.ravel()) == 1])

    @property
    def _boundary_nodes(self) -> Array:
        return np.unique(self._coast)

    @cached_property
    def _doubt(self) -> str | None:
        return None if self._unit_stated else projection.doubt_about_unit(self.points, self.crs)

    @cached_property
    def _seam_nodes(self) -> int:
        """How many nodes on the boundary lie exactly on another."""
        return len(self._boundary_nodes) - len(
            np.unique(self.points[self._boundary_nodes] @ [1, 1j])
        )

    def __repr__(self) -> str:
        districts = f", {len(self.districts)} districts" if self.districts else ""
        return f"<Mesh of {self.size} nodes, {self.area:.5g} km²{districts}>"


def _numbers(what: str, values: ArrayLike, columns: int) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The {what} are {shown(values)}. Give an array of numbers.") from None
    if array.ndim != 2 or array.shape[1] != columns or not len(array):
        raise InputError(f"The {what} have shape {array.shape}. Give shape (n, {columns}).")
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise InputError(f"Row {row} of the {what} is {array[row]}. Give finite numbers.")
    return array


def _checked_points(points: ArrayLike) -> Array:
    array = _numbers("points", points, 2)
    limits.check("nodes", len(array), limits.NODES, "Use a coarser mesh.")
    if np.abs(array).max() > 1e12:
        raise InputError(f"A coordinate is {np.abs(array).max():g}, which is on no map. Check it.")
    return array


def _checked_triangles(triangles: ArrayLike, nodes: int) -> Array:
    array = _numbers("triangles", triangles, 3)
    wrong = (array < 0) | (array >= nodes) | (array != np.floor(array))
    if wrong.any():
        raise InputError(
            f"A triangle refers to node {array[wrong][0]:g}, but the nodes are 0 to {nodes - 1}. "
            "Number them from 0."
        )
    corners = array.astype(np.int64)
    if (unused := np.flatnonzero(np.bincount(corners.ravel(), minlength=nodes) == 0)).size:
        raise InputError(
            f"{unused.size} nodes, the first being {unused[0]}, are in no triangle. Remove them."
        )
    ordered = np.sort(corners, axis=1)
    order = np.lexsort(ordered.T)
    repeats = order[1:][(ordered[order[1:]] == ordered[order[:-1]]).all(axis=1)]
    return np.delete(corners, repeats, axis=0)


def _anticlockwise(points: Array, triangles: Array) -> Array:
    areas = assembly.signed_areas(points, triangles)
    reach = np.abs(points[triangles[:, 1:]] - points[triangles[:, :1]]).max(axis=(1, 2))
    if (flat := np.flatnonzero(np.abs(areas) <= 1e-14 * reach**2 + 1e-200)).size:
        raise InputError(
            f"Triangle {flat[0]}, with nodes {triangles[flat[0]].tolist()}, has no area. "
            "Remove it, or mesh the region again."
        )
    triangles[areas < 0] = triangles[areas < 0, ::-1]
    directed = np.sort((triangles << 32 | triangles[:, [1, 2, 0]]).ravel())
    if (twice := directed[1:][directed[1:] == directed[:-1]]).size:
        raise InputError(
            f"Triangles overlap along the edge from node {twice[0] >> 32} to "
            f"{twice[0] & 0xFFFFFFFF}, so this is not a flat region. Mesh it again."
        )
    return triangles
