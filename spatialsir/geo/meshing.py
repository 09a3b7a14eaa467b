"""`mesh_outline`: from a region's outline to a mesh with districts."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, positive, shown, warn
from spatialsir.geo import coast
from spatialsir.geo.triangulation import Triangles, refined, triangulate
from spatialsir.io.outlines import Outline, read_outline
from spatialsir.space import projection
from spatialsir.space.mesh import Mesh

_NODES_PER_SQUARED_SIZE = 1.2
_FINEST = 1 / 3  # Of the size, where people are densest.


def mesh_outline(
    path_or_polygon: Any,
    size: float,
    *,
    where: Mapping[str, Any] | None = None,
    crs: Any = None,
    name: str | None = None,
    layer: str | None = None,
    population: Callable[[Mesh], ArrayLike] | None = None,
) -> Mesh:
    """Mesh a region with edges of about `size` km. A warning says what was repaired or dropped.

    path_or_polygon: GeoJSON, a shapefile (zipped too), a GeoPackage, or a shapely polygon.
    where: picks features by their fields, as in {"name": "Illes Balears"}.
    crs: what the coordinates are in, if the outline does not say; a polygon is otherwise in km.
        If it does say, the projection to mesh in; by default a suitable one is chosen.
    name: the field that names the districts, where the likely one is not right.
    population: a function from a mesh to its density, to make the mesh finer where people are.
    """
    size = positive("The mesh size", size)
    features = _features(path_or_polygon, where, name, layer)
    shapes, crs = _projected(features, crs)
    shapes, notes = coast.repaired(shapes)
    area, perimeter = shapely.area(shapes).sum(), shapely.length(shapes).sum()
    estimate = _NODES_PER_SQUARED_SIZE * area / size / size + perimeter / size
    limits.check(
        f"nodes for {area:,.0f} km² at {size:g} km",
        estimate,
        limits.NODES,
        "Use a larger size, in km.",
    )
    region, dropped = coast.simplified(shapes, size)
    triangles = triangulate(region, size)

    def finished(triangles: Triangles) -> Mesh:
        districts = _districts(triangles.points, shapes, features.names)
        return Mesh(*triangles, crs=crs, unit="km" if crs else None, districts=districts)

    for _ in range(3 if population else 0):
        assert population
        triangles = refined(
            triangles, size * _relative_sizes(finished(triangles), population), size
        )
    mesh = finished(triangles)
    if missed := sorted({*(features.names or ())} - {*mesh.districts}):
        dropped.append(f"left out the districts that hold no node ({listed(missed, 10)})")
    if notes + dropped:
        warn(f"Meshing {'; '.join(notes + dropped)}.")
    return mesh


def outline_area(
    outline: Any, where: Mapping[str, Any] | None, crs: Any, layer: str | None
) -> float:
    """The km² that an outline covers."""
    return float(
        shapely.area(
            coast.repaired(_projected(_features(outline, where, None, layer), crs)[0])[0]
        ).sum()
    )


def _features(
    outline: Any, where: Mapping[str, Any] | None, name: str | None, layer: str | None
) -> Outline:
    if isinstance(outline, str | os.PathLike):
        return read_outline(outline, where, name, layer)
    if where or name or layer:
        raise InputError(
            "`where`, `name` and `layer` pick from a file. Leave them out for a polygon."
        )
    try:
        if isinstance(outline, Mapping) or hasattr(outline, "__geo_interface__"):
            return Outline(
                np.array([shapely.force_2d(shapely.geometry.shape(outline))]), None, None
            )
        return Outline(np.array([shapely.Polygon(outline)]), None, None)
    except (TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise InputError(f"{shown(outline)} is not an outline. Give a file or a polygon.") from None


def _projected(features: Outline, crs: Any) -> tuple[Array, str | None]:
    """The shapes in km, and the CRS that they are then in."""
    points = shapely.get_coordinates(features.shapes)
    if not len(points) or not (np.abs(points) < 1e12).all():
        raise InputError("The outline is empty, or has coordinates that are not finite. Check it.")
    source, target = features.crs, crs
    if source is None:
        in_range = (np.abs(points) <= [360, 90]).all()
        if features.lon_lat_by_default and (crs is None or in_range):
            source = projection.LON_LAT
        elif crs is not None:
            source, target = crs, None
        elif features.from_file:
            raise InputError(
                "The outline has no CRS; a shapefile needs its .prj. Give it, as crs='EPSG:25831'."
            )
        else:
            return features.shapes, None
    chosen = projection.flat_crs(points, source)
    if target is not None and projection.as_crs(target).is_projected:
        chosen = projection.crs_text(target)
        if (
            stretch := projection.distortion(projection.transform(points, source, chosen), chosen)
        ) > 0.02:
            raise InputError(
                f"The CRS {shown(crs)} changes distances here by {stretch:.0%}. Leave it out."
            )
    return shapely.set_coordinates(
        features.shapes.copy(), projection.to_km(points, source, chosen)
    ), chosen


def nearest_shape(points: Array, shapes: Array) -> Array:
    """For each point, the index of the shape that holds it, or else of the nearest."""
    labels = np.full(len(points), -1)
    for index in np.argsort(
        -shapely.area(shapes)
    ):  # So that a shape inside another keeps its nodes.
        west, south, east, north = shapes[index].bounds
        near = np.flatnonzero(((points >= [west, south]) & (points <= [east, north])).all(axis=1))
        shapely.prepare(shapes[index])
        labels[near[shapely.contains_xy(shapes[index], *points[near].T)]] = index
    outside = np.flatnonzero(labels < 0)
    labels[outside] = shapely.STRtree(shapes).nearest(shapely.points(points[outside]))
    return labels


def _districts(points: Array, shapes: Array, names: list[str] | None) -> list[str] | None:
    return None if names is None else np.array(names)[nearest_shape(points, shapes)].tolist()


def _relative_sizes(mesh: Mesh, population: Callable[[Mesh], ArrayLike]) -> Array:
    if not callable(population):
        raise InputError(
            f"`population` is {shown(population)}. Give lambda mesh: read_population(path, mesh)."
        )
    density = np.asarray(population(mesh), float)
    crowding = density * mesh.area / mesh.integrate(density)
    return np.asarray(np.clip(np.maximum(crowding, 1e-9) ** -0.5, _FINEST, 1))
