"""`mesh_outline`: from a region's outline to a mesh with districts."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.arrays import Array, Integers, Objects
from spatialsir.errors import InputError, listed, positive, shown, warn
from spatialsir.geo import coast
from spatialsir.geo.triangulation import Triangles, refined, triangulate
from spatialsir.io.files import PathLike
from spatialsir.io.outlines import Outline, read_outline
from spatialsir.io.tables import Where
from spatialsir.space import projection
from spatialsir.space.mesh import LARGEST_COORDINATE, Mesh
from spatialsir.space.projection import CRSLike

_NODES_PER_SQUARED_SIZE = 1.2  # Equilateral triangles have 2/√3.
_FINEST = 1 / 3  # Of the size, where people are densest.
_REFINEMENTS = 3  # Each halves the areas, so together they come near the finest size.


class _HasGeometry(Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


OutlineLike: TypeAlias = PathLike | _HasGeometry | Mapping[str, object] | ArrayLike


class _Region(NamedTuple):
    """Valid shapes in km, their names, the CRS that they are in, and notes on their repair."""

    shapes: Objects
    names: list[str] | None
    crs: str | None
    notes: list[str]


def mesh_outline(
    path_or_polygon: OutlineLike,
    size: float,
    *,
    where: Where | None = None,
    crs: CRSLike | None = None,
    name: str | None = None,
    layer: str | None = None,
    population: Callable[[Mesh], ArrayLike] | None = None,
) -> Mesh:
    """Mesh a region. A warning says what was repaired or dropped.

    Args:
        path_or_polygon: GeoJSON, a shapefile (zipped too) or a GeoPackage; or a shapely polygon,
            a GeoJSON geometry as a mapping, or a list of corners.
        size: the length of a typical edge, in km.
        where: picks features by their fields, as in {"name": "Illes Balears"}.
        crs: what the coordinates are in, if the outline does not say; a polygon is otherwise in km.
            If it does say, the projection to mesh in; by default a suitable one is chosen.
        name: the field that names the districts, where the likely one is not right.
        layer: the layer of a GeoPackage, if several hold polygons.
        population: a function from a mesh to its density, to make the mesh up to three times
            finer where people are.

    Returns:
        The mesh. A file's named features are its districts.

    Example:
        >>> mesh = ss.mesh_outline([(0, 0), (10, 0), (10, 5), (0, 5)], size=1)
        >>> round(mesh.area, 6), mesh.quality()["bad_edges"]
        (50.0, 0)
    """
    size = positive("The mesh size", size)
    region = _region(_features(path_or_polygon, where, name, layer), crs)
    _check_node_count(region.shapes, size)
    land, dropped = coast.simplified(region.shapes, size)
    triangles = triangulate(land, size)
    if population:
        for _ in range(_REFINEMENTS):
            sizes = size * _relative_sizes(_as_mesh(triangles, region), population)
            triangles = refined(triangles, sizes, size)
    mesh = _as_mesh(triangles, region)
    notes = region.notes + dropped
    if missed := sorted(set(region.names or ()) - set(mesh.districts)):
        notes.append(f"left out the districts that hold no node ({listed(missed, 10)})")
    if notes:
        warn(f"Meshing {'; '.join(notes)}.")
    return mesh


def outline_area(
    outline: OutlineLike, where: Where | None, crs: CRSLike | None, layer: str | None
) -> float:
    """The km² that an outline covers."""
    region = _region(_features(outline, where, None, layer), crs)
    return float(shapely.area(region.shapes).sum())


def _check_node_count(shapes: Objects, size: float) -> None:
    area = shapely.area(shapes).sum()
    perimeter = shapely.length(shapes).sum()
    estimate = _NODES_PER_SQUARED_SIZE * area / size / size + perimeter / size
    what = f"nodes for {area:,.0f} km² at {size:g} km"
    limits.check(what, estimate, limits.NODES, "Use a larger size, in km.")


def _as_mesh(triangles: Triangles, region: _Region) -> Mesh:
    districts = None
    if region.names is not None:
        nearest = nearest_shape(triangles.points, region.shapes)
        districts = np.array(region.names)[nearest].tolist()
    unit = "km" if region.crs else None
    return Mesh(triangles.points, triangles.corners, crs=region.crs, unit=unit, districts=districts)


def _features(
    outline: OutlineLike, where: Where | None, name: str | None, layer: str | None
) -> Outline:
    if isinstance(outline, str | os.PathLike):
        return read_outline(outline, where, name, layer)
    if where or name or layer:
        raise InputError(
            "`where`, `name` and `layer` pick from a file. Leave them out for a polygon."
        )
    try:
        if isinstance(outline, Mapping) or hasattr(outline, "__geo_interface__"):
            shape = shapely.force_2d(shapely.geometry.shape(outline))
        else:
            shape = shapely.Polygon(outline)
        return Outline(np.array([shape]))
    except (TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise InputError(f"{shown(outline)} is not an outline. Give a file or a polygon.") from None


def _region(features: Outline, crs: CRSLike | None) -> _Region:
    shapes, chosen = _projected(features, crs)
    shapes, notes = coast.repaired(shapes)
    return _Region(shapes, features.names, chosen, notes)


def _projected(features: Outline, crs: CRSLike | None) -> tuple[Objects, str | None]:
    """The shapes in km, and the CRS that they are then in."""
    points = shapely.get_coordinates(features.shapes)
    if not len(points) or not (np.abs(points) < LARGEST_COORDINATE).all():
        raise InputError("The outline is empty, or has coordinates that are not finite. Check it.")
    source: CRSLike | None = features.crs
    wanted = crs
    if source is None:
        could_be_degrees = (np.abs(points) <= [360, 90]).all()
        if features.lon_lat_by_default and (crs is None or could_be_degrees):
            source = projection.LON_LAT
        elif crs is not None:
            source = crs
            wanted = None
        elif features.from_file:
            raise InputError(
                "The outline has no CRS; a shapefile needs its .prj. Give it, as crs='EPSG:25831'."
            )
        else:
            return features.shapes, None
    target = _crs_to_mesh_in(points, source, wanted)
    in_km = projection.to_km(points, source, target)
    return shapely.set_coordinates(features.shapes.copy(), in_km), target


def _crs_to_mesh_in(points: Array, source: CRSLike, wanted: CRSLike | None) -> str:
    suitable = projection.flat_crs(points, source)  # This also checks the points against `source`.
    if wanted is None or not projection.as_crs(wanted).is_projected:
        return suitable
    target = projection.crs_text(wanted)
    stretch = projection.distortion(projection.transform(points, source, target), target)
    if stretch > projection.MOST_DISTORTION:
        raise InputError(
            f"The CRS {shown(wanted)} changes distances here by {stretch:.0%}. Leave it out."
        )
    return target


def nearest_shape(points: Array, shapes: Objects) -> Integers:
    """For each point, the index of the shape that holds it, or else of the nearest."""
    labels = np.full(len(points), -1)
    # The largest come first, so that a shape inside another keeps its nodes.
    for index in np.argsort(-shapely.area(shapes)):
        shape = shapes[index]
        west, south, east, north = shape.bounds
        near = np.flatnonzero(((points >= [west, south]) & (points <= [east, north])).all(axis=1))
        shapely.prepare(shape)
        inside = shapely.contains_xy(shape, points[near, 0], points[near, 1])
        labels[near[inside]] = index
    outside = np.flatnonzero(labels < 0)
    labels[outside] = shapely.STRtree(shapes).nearest(shapely.points(points[outside]))
    return labels


def _relative_sizes(mesh: Mesh, population: Callable[[Mesh], ArrayLike]) -> Array:
    """Sizes go as 1/√density, so that triangles in towns hold about equally many people."""
    if not callable(population):
        raise InputError(
            f"`population` is {shown(population)}. Give lambda mesh: read_population(path, mesh)."
        )
    density = np.asarray(population(mesh), float)
    crowding = density * mesh.area / mesh.integrate(density)
    return np.asarray(np.clip(np.maximum(crowding, 1e-9) ** -0.5, _FINEST, 1))
