"""Population tables: what kind each is, and where its rows lie on a mesh."""

from __future__ import annotations

import collections
import re
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, one_of, warn
from spatialsir.geo.cells import (
    Spread,
    block_size,
    cell_width,
    check_placeable,
    node_indices,
    offshore_reach,
    spread_cells,
)
from spatialsir.io.rasters import Grid
from spatialsir.io.tables import LATITUDE, LONGITUDE, Table, says_total
from spatialsir.names import words_of
from spatialsir.space import projection
from spatialsir.space.mesh import Mesh

_PEOPLE = (
    *("population", "people", "pop", "inhabitants", "residents", "habitantes"),
    *("poblacion", "poblacio", "populacao", "t", "tot_p", "tot_p_2021", "obs_value", "total"),
)
_NOT_PEOPLE = re.compile(r"cod|\bid\b|_id|fips|dens|area|km|year", re.IGNORECASE)
_X, _Y = ("x", "x_llc", "easting"), ("y", "y_llc", "northing")
_NAMES = ("name", "place", "town", "city", "nombre", "nom")
_GRID_ID = re.compile(r"CRS(\d+)RES(\d+)mN(\d+)E(\d+)", re.IGNORECASE)
_EUROSTAT_CRS = "EPSG:3035"
_TOWN_DENSITY, _LEAST_RADIUS = 10_000.0, 0.8  # People per km² at a town's centre, and km.


def position_columns(table: Table) -> tuple[str, str] | None:
    """The columns of longitude and latitude, or of x and y."""
    for east, north in [(LONGITUDE, LATITUDE), (_X, _Y)]:
        if (first := table.find(east)) and (second := table.find(north)):
            return first, second
    return None


def each_place_once(table: Table) -> Table:
    """A table of places or cells without its row of totals. Nobody may be counted twice."""
    ids = table.find(["grd_id"])
    if not (columns := [ids] if ids else list(position_columns(table) or ())):
        return table
    # A cell on a border is listed once for each country, and places may share a position.
    columns += filter(None, [table.find(["cntr_id", "cntr_code", "country"]), table.find(_NAMES)])
    labels = table.text(table.find(_NAMES) or table.names[0])
    placed = (any(map(str.isdigit, cell)) for cell in table.text(columns[0]))
    totals = [
        says_total(label) and (not at or " " not in label)
        for label, at in zip(labels, placed, strict=True)
    ]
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
        others = [
            n
            for n in table.names
            if n not in (position_columns(table) or ()) and table.is_numeric(n)
        ]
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


def _in_km(points: Array, crs: Any, mesh: Mesh) -> Array:
    if crs is None:
        return points
    check_placeable(mesh)
    return np.nan_to_num(projection.to_km(points, crs, mesh.crs), posinf=1e9, neginf=-1e9, nan=1e9)


def _meets(points: Array, crs: Any, mesh: Mesh) -> bool:
    placed, margin = _in_km(points, crs, mesh), offshore_reach(mesh)
    low, high = mesh.points.min(axis=0) - margin, mesh.points.max(axis=0) + margin
    return bool(((placed > low) & (placed < high)).all(axis=1).any())


def positions_in(table: Table, columns: tuple[str, str], mesh: Mesh, crs: Any) -> tuple[Array, Any]:
    """The rows' coordinates and their CRS, which is None for the mesh's own km."""
    points = np.column_stack([table.complete_numbers(name, fractional=True) for name in columns])
    if crs is None and columns[0] == table.find(LONGITUDE):
        crs = projection.LON_LAT
    elif crs is None and mesh.crs and not _meets(points, None, mesh):
        return points, _only_fitting_crs(points, mesh, table.where)
    if crs is not None and projection.as_crs(crs).is_geographic:
        projection.check_degrees(points, table.where)
    if not _meets(points, crs, mesh) and _meets(points[:, ::-1], crs, mesh):
        raise InputError(
            f"In {table.where}, {columns[0]!r} and {columns[1]!r} (longitude and latitude) look "
            "swapped: the rows lie on the mesh only the other way round. Swap the two headers."
        )
    return points, crs


def _only_fitting_crs(points: Array, mesh: Mesh, where: str) -> Any:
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


def lattice(
    points: Array, crs: Any, cell: float | None, anchor: str | None
) -> tuple[Grid, Array] | None:
    """The grid that points lie on and their cells in it, or None if they are scattered places."""
    gaps = [np.diff(np.unique(axis)) for axis in points.T]
    step = cell or min((each.min() for each in gaps if len(each)), default=0)
    if not step:
        return None
    if not cell:  # Rounded coordinates give a better step over many cells than over one.
        span = np.ptp(points, axis=0).max()
        step = span / max(
            np.round(each / np.median(each[each < 1.5 * step].tolist() or [step])).sum()
            for each in gaps
        )
    indices = (points - points.min(axis=0)) / step
    regular = np.abs(indices - np.round(indices)).max() < 0.02
    if cell and not regular:
        raise InputError(
            f"The rows are not on a grid of cells {cell:g} wide. Give `cell` in their CRS's unit."
        )
    if not cell and not (regular and len(points) >= 4 and _mostly_adjacent(indices)):
        return None
    on_corners = np.abs(points[0] / step - np.round(points[0] / step)).max() < 1e-3
    anchor = one_of(
        "anchor", anchor or ("corner" if on_corners else "centre"), ("corner", "centre")
    )
    origin = points.min(axis=0) - (step / 2 if anchor == "centre" else 0)
    return Grid(origin, step * np.eye(2), crs), np.round(indices)


def _mostly_adjacent(indices: Array) -> bool:
    return bool(np.mean(KDTree(indices).query(indices[:2000], k=2)[0][:, 1] < 1.5) > 0.5)


def grid_of_ids(table: Table, column: str) -> tuple[Grid, Array]:
    """The grid and cells that Eurostat's codes name."""
    matches = [(_GRID_ID.search(cell), cell) for cell in table.text(column)]
    if wrong := [cell for match, cell in matches if not match]:
        raise InputError(
            f"In {table.where}, {wrong[0]!r} is not a cell like CRS3035RES1000mN1827000E3719000. "
            f"Remove that row."
        )
    codes = np.array([match.groups() for match, _ in matches if match], float)
    if np.ptp(codes[:, :2], axis=0).any() or not codes[0, 1]:
        raise InputError(f"{table.where} mixes grids of several sizes or CRSs. Keep one.")
    grid = Grid(np.zeros(2), codes[0, 1] * np.eye(2), f"EPSG:{codes[0, 0]:.0f}")
    return grid, np.round(codes[:, [3, 2]] / codes[0, 1])


def spread_grid(mesh: Mesh, grid: Grid, cells: Array, people: Array) -> Spread:
    """Spread the cells of a table."""
    nodes = node_indices(mesh, grid)
    block = block_size(mesh, cell_width(mesh, nodes))
    return spread_cells(mesh, nodes / block, cells[people > 0] // block, people[people > 0])


def spread_places(mesh: Mesh, points: Array, crs: Any, people: Array, countryside: float) -> Spread:
    """Spread each place as a Gaussian over land, and a share of everyone evenly."""
    points, tree = _in_km(points, crs, mesh), KDTree(mesh.points)
    distances = tree.query(points)[0]
    inside = distances <= offshore_reach(mesh)
    at_nodes = countryside * people[inside].sum() * mesh.mass / mesh.area
    for point, count, distance in zip(
        points[inside], people[inside], distances[inside], strict=True
    ):
        radius = max(_LEAST_RADIUS, np.sqrt(count / (2 * np.pi * _TOWN_DENSITY)))
        near = np.array(tree.query_ball_point(point, distance + 6 * radius))
        squares = ((mesh.points[near] - point) ** 2).sum(axis=1)
        weights = mesh.mass[near] * np.exp((squares.min() - squares) / (2 * radius**2))
        at_nodes[near] += (1 - countryside) * count * weights / weights.sum()
    return Spread(at_nodes, float(people[~inside].sum()))


def towns_in(
    table: Table, mesh: Mesh, crs: Any, column: str | None
) -> dict[str, tuple[float, float]]:
    """The named places of a table that lie on the mesh, the largest first."""
    columns, names = (
        position_columns(table),
        table.find(_NAMES),
    )
    if not columns or not names:
        return {}
    points = _in_km(*positions_in(table, columns, mesh, crs), mesh)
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


def spread_districts(mesh: Mesh, table: Table, people: Array) -> Spread:
    """Spread each district's total evenly over it."""
    index_of = {words_of(name): index for index, name in enumerate(mesh.districts)}
    column = max(
        table.names,
        key=lambda name: len({*map(_district_words, table.text(name))} & index_of.keys()),
    )
    names = table.text(column)
    rows = np.array(
        [index_of.get(words_of(name), index_of.get(_district_words(name), -1)) for name in names]
    )
    if (rows < 0).all():
        raise InputError(
            f"{table.where} has the columns {listed(table.names)}: no lon and lat, x and y or "
            f"GRD_ID, and no names of the mesh's districts ({listed(mesh.districts, 5)}). "
            f"Add one of those."
        )
    counts = np.bincount(rows[rows >= 0], minlength=len(mesh.districts))
    strangers = {
        name: count for name, count, row in zip(names, people, rows, strict=True) if row < 0
    }
    strangers = {
        k: v for k, v in strangers.items() if not says_total(k) and v != people[rows >= 0].sum()
    }
    if (counts != 1).any():
        wrong = [name for name, count in zip(mesh.districts, counts, strict=True) if count != 1]
        raise InputError(
            f"{table.where} does not have exactly one row for the districts "
            f"{listed(wrong, 20)}. Rows that match no district: {listed(strangers, 20)}. "
            f"Correct the names, or pick rows with where=."
        )
    totals = np.bincount(rows[rows >= 0], people[rows >= 0])
    density = totals / mesh.integrate(1.0, by_district=True)
    return Spread(density[mesh.district_of] * mesh.mass, sum(strangers.values()))
