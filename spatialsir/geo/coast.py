"""Making an outline fit to mesh: valid, joined where it should be, and no finer than needed."""

from __future__ import annotations

import numpy as np
import shapely

from spatialsir.arrays import Objects
from spatialsir.errors import InputError

_MOST_AREA_CHANGE = 0.004  # Well within the 1% that the manual promises.
_HALVINGS = 12  # Of the detail that is kept, until the area is right. Then all of it is kept.
_SNAPS_ALONG_AN_EDGE = 2000  # Snapping moves a point by far less than the mesh could show.


def polygons_of(shapes: Objects | shapely.Geometry) -> Objects:
    """The polygons in geometries of any kind."""
    parts = shapely.get_parts(shapely.get_parts(shapes))  # A collection may hold multipolygons.
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[is_polygon & ~shapely.is_empty(parts)]


def repaired(shapes: Objects) -> tuple[Objects, list[str]]:
    """Valid geometries, and a note if some were not."""
    invalid = ~shapely.is_valid(shapes)
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    notes = [f"repaired {invalid.sum()} invalid geometries"] if invalid.any() else []
    return shapes, notes


def _union(shapes: Objects, size: float) -> shapely.Geometry:
    """On a grid, neighbours whose common border differs by round-off are joined."""
    extent = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).min()
    grid = 0.0
    if extent > 0:  # Multiples of a power of two are exact in floating point.
        grid = 2.0 ** np.floor(np.log2(min(size, extent) / _SNAPS_ALONG_AN_EDGE))
    snapped = shapely.set_precision(polygons_of(shapes), grid)
    return shapely.union_all(polygons_of(snapped), grid_size=grid)


def simplified(shapes: Objects, size: float) -> tuple[shapely.Geometry, list[str]]:
    """The union of the shapes without detail far below `size`, and notes on what was dropped.

    Necks of land stay, however narrow, because an epidemic can cross them.
    """
    land = _union(shapes, size)
    if not land.area > 0:
        raise InputError("The outline encloses no area. Give polygons that do.")
    for detail in size / 2.0 ** np.arange(_HALVINGS):
        kept, notes = _without_specks(land, least=(detail / 2) ** 2)
        region = shapely.simplify(kept, tolerance=detail / 9)
        if region.is_valid and abs(region.area / land.area - 1) < _MOST_AREA_CHANGE:
            return region, notes
    return land, []


def _without_specks(land: shapely.Geometry, least: float) -> tuple[shapely.Geometry, list[str]]:
    kept = []
    islets = []
    holes = []
    for part in polygons_of(land):
        if part.area < least:
            islets.append(part.area)
            continue
        areas = [shapely.Polygon(ring).area for ring in part.interiors]
        holes += [area for area in areas if area < least]
        rings = [ring for ring, area in zip(part.interiors, areas, strict=True) if area >= least]
        kept.append(shapely.Polygon(part.exterior, rings))
    notes = [
        f"{action} smaller than the mesh ({len(areas)} of them, {sum(areas):.3g} km² in all)"
        for action, areas in [("dropped islets", islets), ("filled holes", holes)]
        if areas
    ]
    return shapely.MultiPolygon(kept), notes
