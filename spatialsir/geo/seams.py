"""Keeping neighbours joined: through projection, across 180°, and despite rounded coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import KDTree

from spatialsir.arrays import Array, Integers, Mask
from spatialsir.geo.rings import Rings, polygons_of, rings_of, share_along

_WIDEST_ROUNDING = 0.002  # In km. Degrees with five decimals are a metre apart.
_LEAST_ROUNDING = 1e-100  # Its square must not vanish.
_SIZE_OVER_ROUNDING = 500
_CUT_MERIDIANS = (180, 360)  # Where longitudes start again, in the two conventions.
_SHORT_OF_THE_CUT = 0.001  # In degrees. Natural Earth stops its halves up to 80 m short of 180°.
_LOWEST_BAND = 0.1  # In degrees. A shorter side along the cut may come of rounding.
_MOST_HALVINGS = 14  # Enough for an edge half way round the Earth.
_LONGEST_UNCHECKED = 50  # In km. A longer edge could bend both ways, and be true in its middle.
_WIDEST_HAIR = 0.1  # In km.
_SIZE_OVER_HAIR = 20
_HAIRS_BETWEEN_PROBES = 5
_PROBES_IN_A_ROW = 3  # Fewer are found at the head of any narrow bay.


def rounding(size: float) -> float:
    """The km within which two lines are meant to be one."""
    return float(np.clip(size / _SIZE_OVER_ROUNDING, _LEAST_ROUNDING, _WIDEST_ROUNDING))


def closed_at_the_cut(rings: Rings) -> Rings:
    """Move corners in degrees onto the meridian where the map was cut, if both halves are there."""
    points = rings.points.copy()
    longitude = points[:, 0]
    jumps = np.abs(longitude[rings.following()] - longitude) > 180
    is_cut = ~np.isin(rings.ring, rings.ring[jumps])
    for meridian in _CUT_MERIDIANS:
        west = is_cut & (np.abs(longitude - meridian) < _SHORT_OF_THE_CUT)
        east = is_cut & (np.abs(longitude + 360 - meridian) < _SHORT_OF_THE_CUT)
        if west.any() and east.any():
            longitude[west] = meridian
            longitude[east] = meridian - 360
    return rings._replace(points=points)


def full_turns(rings: Rings) -> Integers:
    """The edges that go round the Earth, as the top of a box from -180° to 180° does.

    Mostly such an edge has no length, and only carries a ring over the cut. It does go round if
    the ring would otherwise double back along the cut, or enclose nothing.
    """
    steps = rings.points[rings.following()] - rings.points
    east, north = steps.T
    jumps = np.abs(east) > 180
    if not jumps.any():
        return np.flatnonzero(jumps)
    is_full = np.abs(np.abs(east) - 360) < _SHORT_OF_THE_CUT
    is_side = (east == 0) & (np.abs(north) > _LOWEST_BAND)
    before, after = rings.following(-1), rings.following()
    doubles_back = is_side[before] & is_side[after] & (north[before] * north[after] < 0)
    is_only_jump = np.bincount(rings.ring, jumps) == 1
    is_box = np.bincount(rings.ring, ~is_full & (east != 0)) == 0
    return np.flatnonzero(is_full & doubles_back & (is_only_jump | is_box)[rings.ring])


def with_thirds(rings: Rings, edges: Integers) -> Rings:
    """Cut edges in three, so that the short way round is the right one for each part."""
    starts, ends = rings.edges()[edges].transpose(1, 0, 2)
    thirds = np.stack([(2 * starts + ends) / 3, (starts + 2 * ends) / 3], axis=1)
    return rings.with_corners(np.repeat(edges, 2), thirds.reshape(-1, 2))


def projected(
    rings: Rings, to_km: Callable[[Array], Array], in_degrees: bool, tolerance: float
) -> Rings:
    """The rings in km, with corners added so that each edge follows the curve that it becomes."""
    flat = rings._replace(points=to_km(rings.points))
    if not np.isfinite(flat.points).all():
        return flat
    edges = np.arange(len(rings.points))
    for _ in range(_MOST_HALVINGS):
        ends = rings.following()[edges]
        middles = _middles(rings.points[edges], rings.points[ends], in_degrees)
        on_curve = to_km(middles)
        first, second = flat.points[edges], flat.points[ends]
        bent = np.linalg.norm(on_curve - (first + second) / 2, axis=1) > tolerance
        long = np.linalg.norm(second - first, axis=1) > _LONGEST_UNCHECKED
        halved = (bent | long) & np.isfinite(on_curve).all(axis=1)
        if not halved.any():
            break
        edges = edges[halved]
        rings = rings.with_corners(edges, middles[halved])
        flat = flat.with_corners(edges, on_curve[halved])
        first_halves = edges + np.arange(len(edges))
        edges = np.column_stack([first_halves, first_halves + 1]).ravel()
    return flat


def _middles(starts: Array, ends: Array, in_degrees: bool) -> Array:
    middles = (starts + ends) / 2
    if in_degrees:  # An edge from 179° to -179° goes the short way round.
        turns = np.round((ends[:, 0] - starts[:, 0]) / 360)
        middles[:, 0] -= 180 * turns
    return middles


def welded(rings: Rings, tolerance: float) -> Rings:
    """Give polygons the same corners wherever their edges run within `tolerance` of each other."""
    if rings.polygon[-1] == 0:
        return rings
    return _with_junctions(_with_corners_merged(rings, tolerance), tolerance)


def _distinct(points: Array) -> tuple[Integers, Integers]:
    """The first corner at each distinct place, and the place of each corner."""
    _, first, place = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    return first, place


def _with_corners_merged(rings: Rings, tolerance: float) -> Rings:
    """Move each corner onto the nearest one of an earlier polygon, if that is close."""
    first, place = _distinct(rings.points)
    places = rings.points[first]
    owner = rings.polygon[rings.ring[first]]
    # Up to four polygons commonly meet at a corner.
    _, near = KDTree(places).query(places, k=4, distance_upper_bound=tolerance)
    near = np.where(near < len(places), near, near[:, :1])
    target = near[np.arange(len(near)), owner[near].argmin(axis=1)]
    return rings._replace(points=places[target[place]])


def _with_junctions(rings: Rings, tolerance: float) -> Rings:
    """Add to each edge the corners of other polygons that lie on it."""
    first, place = _distinct(rings.points)
    places = rings.points[first]
    ends = np.column_stack([place, place[rings.following()]])
    # An edge that two polygons have in common is sound, and in a map of districts most are.
    loose = np.flatnonzero(_is_unique(ends.min(axis=1) * len(places) + ends.max(axis=1)))
    corners = np.unique(ends[loose])
    tree = shapely.STRtree(shapely.linestrings(places[ends[loose]]))
    which, found = tree.query(shapely.points(places[corners]), "dwithin", tolerance)
    corner = corners[which]
    edge = loose[found]
    along = share_along(places[corner], *places[ends[edge].T])
    owner = rings.polygon[rings.ring]
    held = np.unique(owner * len(places) + place)
    is_own = np.isin(owner[edge] * len(places) + corner, held)
    # An edge that doubles back passes a corner of its own, which a neighbour may have too.
    holders = np.bincount(held % len(places))[corner]
    added = np.flatnonzero((holders > is_own) & (along > 0) & (along < 1))
    added = added[np.lexsort([along[added], edge[added]])]
    return rings.with_corners(edge[added], places[corner[added]])


def _is_unique(keys: Integers) -> Mask:
    _, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[index] == 1


def joined(land: shapely.Geometry, width: float) -> shapely.Geometry:
    """The land with every gap filled that is narrower than `width`."""
    grown = shapely.buffer(land, width / 2, join_style="mitre")
    return shapely.buffer(grown, -width / 2, join_style="mitre")


def hair(size: float) -> float:
    """The width, in km, below which a long gap is more likely a flaw than a strait."""
    width = min(_WIDEST_HAIR, size / _SIZE_OVER_HAIR)
    return float(f"{width:.2g}")  # It is offered to the user as a number to type.


def hairline_gaps(land: shapely.Geometry, width: float, size: float) -> tuple[float, Array]:
    """The length of the gaps narrower than `width`, and points on their banks.

    Probes are set that far off the coast. Where several in a row find land, there is such a gap.
    One within a piece of land counts only if it is as long as `size`, and so is a real detour.
    """
    spacing = _HAIRS_BETWEEN_PROBES * width
    pieces = shapely.orient_polygons(polygons_of(land))
    rings = rings_of(pieces)
    edges = rings.edges()
    steps = edges[:, 1] - edges[:, 0]
    lengths = np.linalg.norm(steps, axis=1)
    reached = np.cumsum(lengths)
    stations = np.arange(spacing / 2, reached[-1], spacing)
    edge = np.searchsorted(reached, stations)
    forward = steps[edge] / lengths[edge, None]
    on_coast = edges[edge, 1] - (reached[edge] - stations)[:, None] * forward
    seaward = forward[:, ::-1] * [1, -1]  # The land is on the left.
    shapely.prepare(land)
    probes = on_coast + width * seaward
    faces_land = shapely.contains_xy(land, probes)
    run = np.cumsum(~faces_land)
    in_a_row = np.bincount(run, faces_land)[run]
    in_gap = faces_land & (in_a_row >= _PROBES_IN_A_ROW)
    short = np.flatnonzero(in_gap & (in_a_row * spacing < size))
    own_piece = pieces[rings.polygon[rings.ring[edge[short]]]]
    shapely.prepare(own_piece)
    in_gap[short] = ~shapely.contains_xy(own_piece, probes[short])
    return float(in_gap.sum() * spacing / 2), on_coast[in_gap]
