"""Making an outline fit to mesh: valid, in one piece where it should be, and no
finer than needed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from spatialsir.arrays import Array
from spatialsir.errors import InputError

_MOST_AREA_CHANGE = 0.004


def polygons_of(shapes: Any) -> Array:
    """The polygons in geometries of any kind."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return np.asarray(
        parts[
            (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
        ]
    )


def repaired(shapes: Array) -> tuple[Array, list[str]]:
    """Valid geometries, and a note if some were not."""
    invalid = ~shapely.is_valid(shapes)
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    return shapes, [f"repaired {invalid.sum()} invalid geometries"] if invalid.any() else []


def simplified(shapes: Array, size: float) -> tuple[Any, list[str]]:
    """The union of the shapes without detail far below `size`, and notes on what was dropped.

    Necks of land stay, however narrow, because an epidemic can cross them.
    """
    # On a grid, neighbours whose common border differs by round-off are joined.
    extent = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).min()
    grid = 2.0 ** np.floor(np.log2(min(size, extent) / 2000)) if extent > 0 else 0
    land = shapely.union_all(
        polygons_of(shapely.set_precision(polygons_of(shapes), grid)), grid_size=grid
    )
    if not land.area > 0:
        raise InputError("The outline encloses no area. Give polygons that do.")
    for detail in size / 2.0 ** np.arange(12):
        kept, notes = _without_specks(land, detail**2 / 4)
        region = shapely.simplify(kept, detail / 9)
        if region.is_valid and abs(region.area / land.area - 1) < _MOST_AREA_CHANGE:
            return region, notes
    return land, []


def _without_specks(land: Any, least: float) -> tuple[Any, list[str]]:
    kept, islets, holes = [], [], []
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
