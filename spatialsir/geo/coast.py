"""Making an outline fit to mesh: one body of land, and no finer than the mesh needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from spatialsir.arrays import Array, Mask, Objects
from spatialsir.errors import InputError
from spatialsir.geo import seams
from spatialsir.geo.generalising import generalised
from spatialsir.geo.rings import polygons_of, rings_of
from spatialsir.remedies import option

# Together these stay within the 1% of the area that the manual promises.
_MOST_AREA_IN_SPECKS = 0.005
_MOST_AREA_IN_THINNING = 0.001
_SPECK = 0.5  # Of the size: the side of the largest islet or hole that may be left out.
_SIZE_OVER_THINNING = 100
_HALVINGS = 12  # Of the detail that thinning keeps, until the area is right.
_ROUNDING_OVER_SNAP = 64


class Land(NamedTuple):
    """Polygons to mesh, and notes on what they leave out."""

    shape: shapely.Geometry
    notes: list[str]


def united(shapes: Objects, join: float | None) -> shapely.Geometry:
    """All the shapes as one, with any gaps narrower than `join` filled."""
    land = shapely.union_all(polygons_of(shapes))
    if not land.area > 0:
        raise InputError("The outline encloses no area. Give polygons that do.")
    if not join:
        return land
    extent = np.ptp(shapely.get_coordinates(land), axis=0).max()
    if join > extent:
        raise InputError(
            f"{option('join', join)} is more than the {extent:.3g} km across the whole outline. "
            "Give the width of the gaps in km."
        )
    return seams.joined(land, join)


def without_specks(land: shapely.Geometry, size: float, districts: Objects | None) -> Land:
    """Leave out the smallest islets and holes, but not the main island of any district."""
    parts = polygons_of(land)
    rings, part = shapely.get_rings(parts, return_index=True)
    discs = shapely.polygons(rings)
    areas = shapely.area(discs)
    is_shell = np.diff(part, prepend=-1) > 0
    small = areas < (_SPECK * size) ** 2
    allowance = _MOST_AREA_IN_SPECKS * land.area

    needed = _main_islands(parts, districts)[part]
    dropped = _smallest(areas, is_shell & small & ~needed, allowance)
    stays = ~dropped[is_shell][part]
    # Where neighbours overlap a little, round-off leaves holes that nobody drew.
    cracks = ~is_shell & (areas < seams.rounding(size) * shapely.length(rings) / 2)
    holes = ~is_shell & stays & ~cracks & ~_hold(discs, parts[~dropped[is_shell]])
    filled = _smallest(areas, holes & small, allowance)

    kept = stays & ~filled & ~cracks
    polygons = shapely.polygons(rings[kept], indices=np.cumsum(is_shell[kept]) - 1)
    notes = [
        f"{action} smaller than the mesh ({which.sum()} of them, "
        f"{_amount(areas[which].sum())} km² in all)"
        for action, which in [("dropped islets", dropped), ("filled holes", filled)]
        if which.any()
    ]
    return Land(shapely.multipolygons(polygons), notes)


def _amount(area: float) -> str:
    """To three digits, without an exponent."""
    return np.format_float_positional(area, precision=3, fractional=False, trim="-")


def _smallest(areas: Array, candidates: Mask, allowance: float) -> Mask:
    """As many of the candidates as fit in the allowance."""
    order = np.flatnonzero(candidates)[np.argsort(areas[candidates], kind="stable")]
    return np.isin(np.arange(len(areas)), order[np.cumsum(areas[order]) <= allowance])


def _hold(containers: Objects, shapes: Objects) -> Mask:
    """Which containers have the inside of one of the shapes in them."""
    holding, _ = shapely.STRtree(shapely.point_on_surface(shapes)).query(containers, "contains")
    return np.isin(np.arange(len(containers)), holding)


def _main_islands(parts: Objects, districts: Objects | None) -> Mask:
    """Which parts hold the largest piece of a district."""
    if districts is None:
        return np.zeros(len(parts), bool)
    return _hold(parts, np.array([max(polygons_of(each), key=shapely.area) for each in districts]))


def simplified(land: shapely.Geometry, size: float) -> shapely.Geometry:
    """The land without detail far below `size`, and with the same area.

    Necks and straits stay, however narrow, because an epidemic can cross one and not the other.
    """
    thinned = _thinned(land, size)
    smooth = shapely.multipolygons(generalised(rings_of(polygons_of(thinned)), size).polygons())
    shape = smooth if smooth.is_valid else thinned
    # The mesher cannot tell apart what only round-off separates. A power of two is exact.
    grid = 2.0 ** np.floor(np.log2(seams.rounding(size) / _ROUNDING_OVER_SNAP))
    return shapely.set_precision(shape, grid) if shapely.minimum_clearance(shape) < grid else shape


def _thinned(land: shapely.Geometry, size: float) -> shapely.Geometry:
    """Without the corners that hardly matter, which is quick and leaves far fewer to collapse."""
    for tolerance in size / _SIZE_OVER_THINNING / 2.0 ** np.arange(_HALVINGS):
        thinned = shapely.simplify(land, tolerance)
        if abs(thinned.area / land.area - 1) < _MOST_AREA_IN_THINNING and thinned.is_valid:
            return thinned
    return land
