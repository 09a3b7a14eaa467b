"""`read_population`: a census in any common form, as a density on a mesh."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, positive, share, shown, warn
from spatialsir.geo import census
from spatialsir.geo.cells import (
    Spread,
    block_size,
    cell_width,
    check_placeable,
    node_indices,
    offshore_reach,
    spread_cells,
)
from spatialsir.io.files import PathLike, bundled, existing, is_island
from spatialsir.io.rasters import Grid, is_tiff, open_raster
from spatialsir.io.tables import Table
from spatialsir.space import projection
from spatialsir.space.mesh import Mesh


def read_population(
    path: PathLike,
    mesh: Mesh,
    *,
    crs: Any = None,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    density: bool = False,
    cell: float | None = None,
    anchor: str | None = None,
    countryside: float = 0.08,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Array:
    """People per km² at the nodes. The head count is kept; a warning reports any who are outside.

    The file is a GeoTIFF, or a table (CSV or Excel) of places, of grid cells or of district totals.
    The name of a bundled island gives its places.

    crs: what the coordinates are in, if the file does not say.
    column, where: the column that counts people, and which rows to use.
    density: the raster holds people per km², not per cell.
    cell, anchor: the width of a table's cells in the CRS's unit, and whether x and y are their
        lower left "corner" or their "centre". Multiples of the width are taken for corners.
    countryside: the share of the people in a table of places that is spread evenly.
    decimal, encoding, sheet: settle what the file leaves open.
    """
    path = _located(path)
    if not isinstance(mesh, Mesh):
        raise InputError(f"{shown(mesh)} is not a Mesh. Get one from read_mesh or mesh_outline.")
    if is_tiff(path):
        spread = _from_raster(path, mesh, crs, density)
    elif density:
        raise InputError(f"{path} is a table, and density=True is for rasters. Give head counts.")
    else:
        table = _census_table(path, where, encoding, sheet, decimal)
        width = None if cell is None else positive("`cell`", cell)
        spread = _from_table(
            table, mesh, crs, column, (width, anchor), share("`countryside`", countryside)
        )
    inside = spread.people.sum()
    if not inside > 0:
        raise InputError(
            f"Nobody in {path} lies on the mesh. Check that it covers this region, that its CRS is "
            "right, and that latitude and longitude are not swapped."
        )
    if spread.outside > 1e-9 * inside:
        near = " near it" if is_tiff(path) else ""
        warn(
            f"{spread.outside:,.0f} people in {path} live outside the region{near} and are left "
            f"out; {inside:,.0f} are inside."
        )
    return np.asarray(spread.people / mesh.mass)


def _located(path: PathLike) -> Path:
    return bundled("data", str(path), "population.csv") if is_island(path) else existing(path)


def _census_table(path: Path, where: Any, encoding: Any, sheet: Any, decimal: Any) -> Table:
    table = Table(path, encoding=encoding, sheet=sheet, decimal=decimal)
    return census.each_place_once(table.matching(where))


def read_towns(
    path: PathLike, mesh: Mesh, options: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """The named places, if any, in a file that `read_population` has read with these options."""
    if is_tiff(path := _located(path)):
        return {}
    table = _census_table(path, *map(options.get, ("where", "encoding", "sheet", "decimal")))
    return census.towns_in(table, mesh, options.get("crs"), options.get("column"))


def _from_table(
    table: Table,
    mesh: Mesh,
    crs: Any,
    column: str | None,
    cells: tuple[float | None, str | None],
    countryside: float,
) -> Spread:
    people = census.people_in(table, column)
    if ids := table.find(["grd_id"]):
        return census.spread_grid(mesh, *census.grid_of_ids(table, ids), people)
    if not (columns := census.position_columns(table)):
        return census.spread_districts(mesh, table, people)
    points, crs = census.positions_in(table, columns, mesh, crs)
    if on_grid := census.lattice(points, crs, *cells):
        return census.spread_grid(mesh, *on_grid, people)
    return census.spread_places(mesh, points, crs, people, countryside)


def _cell_areas(grid: Grid, cells: Array, mesh: Mesh) -> Array:
    corners = [
        projection.to_km(grid.positions(cells + d), grid.crs, mesh.crs)
        for d in ([0, 0], [1, 0], [0, 1])
    ]
    return np.asarray(
        np.abs(np.linalg.det(np.stack([corners[1] - corners[0], corners[2] - corners[0]], 1)))
    )


def _from_raster(path: Path, mesh: Mesh, crs: Any, density: bool) -> Spread:
    check_placeable(mesh, path)
    with open_raster(path, crs) as raster:
        nodes = node_indices(mesh, raster.grid)
        width = cell_width(mesh, nodes)
        block = block_size(mesh, width)
        margin = 1.5 * offshore_reach(mesh) / width + 4 * block
        window = nodes.min(axis=0) - margin, nodes.max(axis=0) + margin
        cells, people = raster.read(
            *window, block, lambda at: _cell_areas(raster.grid, at, mesh) if density else 1.0
        )
    return spread_cells(mesh, nodes / block, cells, people)
