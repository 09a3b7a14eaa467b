"""Population tables: what kind each is, and where its rows lie on a mesh."""

from __future__ import annotations

import collections
import re
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError, listed, warn
from spatialsir.geo.cells import FAR_AWAY, Spread, crs_for_placing, offshore_reach
from spatialsir.io.tables import LATITUDE, LONGITUDE, Table, says_total
from spatialsir.names import words_of
from spatialsir.space import projection
from spatialsir.space.mesh import Mesh
from spatialsir.space.projection import CRSLike

_PEOPLE = (
    *("population", "people", "pop", "inhabitants", "residents", "habitantes"),
    *("poblacion", "poblacio", "populacao", "t", "tot_p", "tot_p_2021", "obs_value", "total"),
)
_NOT_PEOPLE = re.compile(r"cod|\bid\b|_id|fips|dens|area|km|year", re.IGNORECASE)
_X = ("x", "x_llc", "easting")
_Y = ("y", "y_llc", "northing")
_NAMES = ("name", "place", "town", "city", "nombre", "nom")
_EUROSTAT_CRS = "EPSG:3035"
# A table of places does not say how wide they are, so these two are estimates.
_TOWN_DENSITY = 10_000.0  # People per km² at a town's centre.
_LEAST_RADIUS = 0.8  # The least standard deviation, in km.
_RADII_SPREAD = 6  # A Gaussian is down to 1.5e-8 of its peak there.


class Positions(NamedTuple):
    """The rows' coordinates and their CRS, which is None for the mesh's own km."""

    points: Array
    crs: CRSLike | None


def position_columns(table: Table) -> tuple[str, str] | None:
    """The columns of longitude and latitude, or of x and y."""
    for east_names, north_names in [(LONGITUDE, LATITUDE), (_X, _Y)]:
        east = table.find(east_names)
        north = table.find(north_names)
        if east and north:
            return east, north
    return None


def _is_total(label: str, position: str) -> bool:
    """A place's name may hold such a word, but then it has other words too, and a position."""
    if not says_total(label):
        return False
    return " " not in label or not any(map(str.isdigit, position))


def each_place_once(table: Table) -> Table:
    """A table of places or cells without its row of totals. Nobody may be counted twice."""
    ids = table.find(["grd_id"])
    columns = [ids] if ids else list(position_columns(table) or ())
    if not columns:
        return table
    # A cell on a border is listed once for each country, and places may share a position.
    columns += filter(None, [table.find(["cntr_id", "cntr_code", "country"]), table.find(_NAMES)])
    labels = table.text(table.find(_NAMES) or table.names[0])
    totals = list(map(_is_total, labels, table.text(columns[0])))
    table = table.picked(~np.array(totals))
    rows = collections.Counter(zip(*map(table.text, columns), strict=True)).most_common(1)
    if not rows or rows[0][1] > 1:
        found = f"{rows[0][1]} rows for {listed(rows[0][0])}" if rows else "only totals"
        raise InputError(
            f"{table.where} has {found}. Pick the rows that count everyone once with where=, by "
            f"one of {listed(table.names)}."
        )
    return table


def people_in(table: Table, column: str | None) -> Array:
    """The head counts."""
    column = table.name(column) if column else table.find(_PEOPLE)
    if column is None:
        positions = position_columns(table) or ()
        others = [name for name in table.names if name not in positions and table.is_numeric(name)]
        if len(others) != 1 or _NOT_PEOPLE.search(others[0]):
            raise InputError(
                f"Cannot tell which of the columns {listed(table.names)} of {table.where} counts "
                "people. Name it with column=."
            )
        column = others[0]
    people = table.complete_numbers(column)
    if people.min() < 0:
        raise InputError(
            f"In {table.where}, {column!r} holds {people.min():g} people. Give 0 or more."
        )
    return people


def _in_km(points: Array, crs: CRSLike | None, mesh: Mesh) -> Array:
    if crs is None:
        return points
    placed = projection.to_km(points, crs, crs_for_placing(mesh))
    return np.nan_to_num(placed, posinf=FAR_AWAY, neginf=-FAR_AWAY, nan=FAR_AWAY)


def _meets(points: Array, crs: CRSLike | None, mesh: Mesh) -> bool:
    """Whether any of the points is in the mesh's bounding box, or just off it."""
    placed = _in_km(points, crs, mesh)
    margin = offshore_reach(mesh)
    low = mesh.points.min(axis=0) - margin
    high = mesh.points.max(axis=0) + margin
    return bool(((placed > low) & (placed < high)).all(axis=1).any())


def positions_in(
    table: Table, columns: tuple[str, str], mesh: Mesh, crs: CRSLike | None
) -> Positions:
    """Where the rows are. Without a `crs`, the columns' names or the mesh must settle it."""
    points = np.column_stack([table.complete_numbers(name, fractional=True) for name in columns])
    if crs is None and columns[0] == table.find(LONGITUDE):
        crs = projection.LON_LAT
    elif crs is None and mesh.crs and not _meets(points, None, mesh):
        return Positions(points, _only_fitting_crs(points, mesh, table.where))
    if crs is not None and projection.as_crs(crs).is_geographic:
        projection.check_degrees(points, table.where)
    if not _meets(points, crs, mesh) and _meets(points[:, ::-1], crs, mesh):
        raise InputError(
            f"In {table.where}, {columns[0]!r} and {columns[1]!r} (longitude and latitude) look "
            "swapped: the rows lie on the mesh only the other way round. Swap the two headers."
        )
    return Positions(points, crs)


def _only_fitting_crs(points: Array, mesh: Mesh, where: str) -> str | None:
    fitting = [
        crs
        for crs in dict.fromkeys([mesh.crs, _EUROSTAT_CRS, projection.LON_LAT])
        if _meets(points, crs, mesh)
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{where} has x and y but no CRS. Give the one that they are in, as crs='EPSG:3035'."
        )
    warn(
        f"{where} names no CRS. It is read as {fitting[0]}, which puts it on the mesh; give crs= "
        f"to be sure."
    )
    return fitting[0]


def spread_places(mesh: Mesh, positions: Positions, people: Array, countryside: float) -> Spread:
    """Spread each place as a Gaussian over land, and a share of everyone evenly."""
    points = _in_km(positions.points, positions.crs, mesh)
    tree = KDTree(mesh.points)
    distances = tree.query(points)[0]
    inside = distances <= offshore_reach(mesh)
    at_nodes = countryside * people[inside].sum() * mesh.mass / mesh.area
    for row in np.flatnonzero(inside):
        radius = max(_LEAST_RADIUS, np.sqrt(people[row] / (2 * np.pi * _TOWN_DENSITY)))
        near = np.array(tree.query_ball_point(points[row], distances[row] + _RADII_SPREAD * radius))
        squares = ((mesh.points[near] - points[row]) ** 2).sum(axis=1)
        # Taken from the nearest node, so that the weights cannot all underflow on a coarse mesh.
        weights = mesh.mass[near] * np.exp((squares.min() - squares) / (2 * radius**2))
        at_nodes[near] += (1 - countryside) * people[row] * weights / weights.sum()
    return Spread(at_nodes, float(people[~inside].sum()))


def towns_in(
    table: Table, mesh: Mesh, crs: CRSLike | None, column: str | None
) -> dict[str, tuple[float, float]]:
    """The named places of a table that lie on the mesh, the largest first."""
    columns = position_columns(table)
    names = table.find(_NAMES)
    if not columns or not names:
        return {}
    positions = positions_in(table, columns, mesh, crs)
    points = _in_km(positions.points, positions.crs, mesh)
    inside = KDTree(mesh.points).query(points)[0] <= offshore_reach(mesh)
    towns: dict[str, tuple[float, float]] = {}
    labels = table.text(names)
    for row in np.argsort(-people_in(table, column), kind="stable"):
        if inside[row]:
            towns.setdefault(labels[row], (round(points[row, 0], 3), round(points[row, 1], 3)))
    return towns


def _district_words(label: str) -> str:
    """Statistics offices often put a district's code before its name."""
    return words_of(re.sub(r"^\d+\W+(?=\D)", "", label))


def _district_indices(mesh: Mesh, table: Table) -> tuple[list[str], Integers]:
    """The cells of the column that names most districts, and the district of each, or -1."""
    index_of = {words_of(name): index for index, name in enumerate(mesh.districts)}

    def districts_named(column: str) -> int:
        return len({_district_words(cell) for cell in table.text(column)} & index_of.keys())

    def index(name: str) -> int:
        return index_of.get(words_of(name), index_of.get(_district_words(name), -1))

    names = table.text(max(table.names, key=districts_named))
    return names, np.array([index(name) for name in names])


def spread_districts(mesh: Mesh, table: Table, people: Array) -> Spread:
    """Spread each district's total evenly over it."""
    names, districts = _district_indices(mesh, table)
    matched = districts >= 0
    if not matched.any():
        raise InputError(
            f"{table.where} has the columns {listed(table.names)}: no lon and lat, x and y or "
            f"GRD_ID, and no names of the mesh's districts ({listed(mesh.districts, 5)}). "
            f"Add one of those."
        )
    counts = np.bincount(districts[matched], minlength=len(mesh.districts))
    unmatched = {names[row]: people[row] for row in np.flatnonzero(~matched)}
    # A row of totals may be known only by its sum, as when it bears the region's name.
    everyone = people[matched].sum()
    strangers = {
        name: count
        for name, count in unmatched.items()
        if not says_total(name) and count != everyone
    }
    if (counts != 1).any():
        wrong = [name for name, count in zip(mesh.districts, counts, strict=True) if count != 1]
        raise InputError(
            f"{table.where} does not have exactly one row for the districts "
            f"{listed(wrong, 20)}. Rows that match no district: {listed(strangers, 20)}. "
            f"Correct the names, or pick rows with where=."
        )
    totals = np.bincount(districts[matched], people[matched])
    density = totals / mesh.integrate(1.0, by_district=True)
    return Spread(density[mesh.district_of] * mesh.mass, sum(strangers.values()))
