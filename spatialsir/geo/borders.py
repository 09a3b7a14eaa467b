"""Districts as shapes that do not overlap, and the lines that a mesh keeps of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from spatialsir.arrays import Array, Objects
from spatialsir.errors import listed
from spatialsir.geo.rings import gathered, owned_polygons, polygons_of
from spatialsir.remedies import option

_MOST_DETAIL_LOST = 0.02  # In km: about a house.
_WIDTH_OVER_DETAIL = 50  # Of a triangle, and of the smallest district.
_LEAST_LEFT = 1e-3  # Of a district that others cover. Less is only slivers between them.
_INSIDES_MEET = "2********"  # In the DE-9IM notation of how two shapes relate.


class Territories(NamedTuple):
    """Each district's name, once, and its land in km."""

    names: list[str]
    shapes: Objects


def territories(names: list[str], shapes: Objects) -> Territories:
    """Merge the features of one name, and give land that two claim to the smaller."""
    members: dict[str, list[shapely.Geometry]] = {}
    for name, shape in zip(names, shapes, strict=True):
        if shape.area > 0:
            members.setdefault(name, []).append(shape)
    merged = [each[0] if len(each) == 1 else shapely.union_all(each) for each in members.values()]
    return Territories(list(members), _without_overlaps(np.array(merged, object)))


def hidden(districts: Territories) -> list[str]:
    """A note on any district with no land of its own, such as a state among its counties."""
    tree = shapely.STRtree(shapely.point_on_surface(districts.shapes))
    holder, held = tree.query(districts.shapes, "contains")
    areas = shapely.area(districts.shapes)
    covering = np.unique(holder[(holder != held) & (areas[holder] >= areas[held])])
    if not covering.size:
        return []
    names = listed(np.array(districts.names)[covering], 10)
    return [
        f"found districts that lie wholly on others ({names}). Leave out those that are not meant, "
        f"with {option('where')}"
    ]


def _without_overlaps(shapes: Objects) -> Objects:
    """A city is often drawn on top of its county, with no hole cut for it."""
    if shapely.coverage_is_valid(shapes):
        return shapes
    rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    pairs = shapely.STRtree(shapes).query(shapes)
    larger, smaller = pairs[:, rank[pairs[0]] > rank[pairs[1]]]
    overlap = shapely.relate_pattern(shapes[larger], shapes[smaller], _INSIDES_MEET)
    trimmed = shapes.copy()
    for index in np.unique(larger[overlap]):
        others = shapely.union_all(shapes[smaller[overlap & (larger == index)]])
        rest = shapely.difference(shapes[index], others)
        if shapely.area(rest) > _LEAST_LEFT * shapely.area(shapes[index]):
            trimmed[index] = rest
    return gathered(*owned_polygons(trimmed), len(shapes))


def borders_of(districts: Territories, size: float) -> dict[str, list[Array]]:
    """Each district's rings, thinned so that neighbours still share their lines."""
    narrowest = min(size, np.sqrt(shapely.area(districts.shapes).min()))
    tolerance = min(_MOST_DETAIL_LOST, narrowest / _WIDTH_OVER_DETAIL)
    thinned = shapely.coverage_simplify(districts.shapes, tolerance)
    if not shapely.is_valid(thinned).all():
        thinned = districts.shapes
    return {
        name: [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons_of(shape))]
        for name, shape in zip(districts.names, thinned, strict=True)
    }
