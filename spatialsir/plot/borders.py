"""The lines of a map: its coast, the borders between districts, and the land of each."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import shapely
from matplotlib.path import Path

from spatialsir.arrays import Array, Integers, Objects, frozen
from spatialsir.geo.rings import polygons_of
from spatialsir.space.mesh import Mesh, mesh_grid
from spatialsir.space.regions import traced

_FINEST = 1 / 4000  # Of a map's width: less than a printed dot.
_Result = TypeVar("_Result")


def _once_for_each_mesh(work: Callable[[Mesh], _Result]) -> Callable[[Mesh], _Result]:
    """Every panel of every map has the same lines, so they are kept as long as the mesh lives."""
    results: weakref.WeakKeyDictionary[Mesh, _Result] = weakref.WeakKeyDictionary()

    @functools.wraps(work)
    def remembered(region: Mesh) -> _Result:
        if region not in results:
            results[region] = work(region)
        return results[region]

    return remembered


@_once_for_each_mesh
def coast_lines(region: Mesh) -> list[Array]:
    """The closed rings around the land and its lakes."""
    (rings,) = traced(region, np.zeros(len(region.triangles), np.int64))
    return [frozen(ring) for ring in rings]


def has_borders(region: Mesh) -> bool:
    """Whether a mesh knows the true outline of each of several districts."""
    return len(region.borders) == len(region.districts) > 1


@_once_for_each_mesh
def border_lines(region: Mesh) -> list[Array]:
    """The lines where districts meet on the land. Their coasts are left to the mesh's own."""
    finest = _FINEST * np.ptp(region.points, axis=0).max()
    shapes = shapely.simplify(_shapes(region), finest / 2)
    # Growing first closes the slivers between neighbours that do not quite meet.
    grown = shapely.union_all(shapely.buffer(shapes, finest, quad_segs=1))
    inland = shapely.intersection(grown.buffer(-2 * finest, quad_segs=1), _land(region))
    lines = shapely.get_parts(shapely.intersection(shapely.boundary(shapes), inland))
    return [frozen(shapely.get_coordinates(line)) for line in lines if line.length > 0]


def district_paths(region: Mesh) -> list[Path]:
    """The land of each district, in the order of `districts`."""
    return [_path(shape) for shape in shapely.intersection(_shapes(region), _land(region))]


def path_within(rings: Sequence[Array]) -> Path:
    """The land inside some rings, with its holes."""
    return _path(_enclosed(rings))


def district_of_triangles(region: Mesh) -> Integers:
    """That of most of a triangle's corners, or of its first if all three differ."""
    first, second, third = region.district_of[region.triangles].T
    return np.where(second == third, second, first)


def edges_between(region: Mesh, districts: Integers) -> list[Array]:
    """The edges between triangles of different `districts`, for a mesh without true borders."""
    sides = mesh_grid(region).sides
    edges = sides.facing.ravel()
    beside = np.repeat(districts, 3)
    # The numbers beside an edge are all alike just if they have no variance: n·Σd² = (Σd)².
    count = np.bincount(edges)
    total = np.bincount(edges, beside)
    total_of_squares = np.bincount(edges, beside**2)
    is_border = count * total_of_squares != total**2
    return list(region.points[sides.ends[is_border]])


@_once_for_each_mesh
def _shapes(region: Mesh) -> Objects:
    return np.array([_enclosed(region.borders[name]) for name in region.districts])


@_once_for_each_mesh
def _land(region: Mesh) -> shapely.Geometry:
    return _enclosed(coast_lines(region))


def _enclosed(rings: Sequence[Array]) -> shapely.Geometry:
    """What lies inside an odd number of rings."""
    areas = [shapely.Polygon(ring) for ring in rings if len(ring) > 2]
    if not areas:
        return shapely.Polygon()
    valid = shapely.make_valid(areas, method="structure", keep_collapsed=False)
    return _odd_cover(valid)


def _odd_cover(areas: Objects) -> shapely.Geometry:
    """By halves, since adding thousands of islets one at a time takes quadratic time."""
    if len(areas) == 1:
        return areas[0]
    half = len(areas) // 2
    return shapely.symmetric_difference(_odd_cover(areas[:half]), _odd_cover(areas[half:]))


def _path(shape: shapely.Geometry) -> Path:
    """Matplotlib leaves a hole where a ring runs against its shell."""
    rings = shapely.get_rings(shapely.orient_polygons(polygons_of(shape)))
    return Path.make_compound_path(
        *(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
    )
