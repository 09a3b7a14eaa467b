"""`read_population`: a census in any common form, as a density on a mesh.

`read_census` parses a source once, with the `READING_OPTIONS`. `density_on` and `towns_on` then put
it on any number of meshes; the first takes the `SPREADING_OPTIONS`. `read_population` takes both.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers, Number
from spatialsir.errors import InputError, positive, share, shown, warn
from spatialsir.geo import census, lattices
from spatialsir.geo.cells import (
    Spread,
    block_size,
    cell_width,
    crs_for_placing,
    node_indices,
    offshore_reach,
    spread_cells,
)
from spatialsir.io.files import PathLike, bundled, existing, is_island
from spatialsir.io.rasters import Raster, is_tiff, open_raster
from spatialsir.io.tables import Table, Where
from spatialsir.space import projection
from spatialsir.space.mesh import Mesh
from spatialsir.space.projection import CRSLike

_ROUND_OFF = 1e-9  # A smaller share of the people outside is not worth a warning.

READING_OPTIONS = (
    *("crs", "column", "where", "density", "cell", "anchor"),
    *("decimal", "encoding", "sheet"),
)
SPREADING_OPTIONS = ("countryside",)


class Census(NamedTuple):
    """A source of people that has been read, but not yet put on a mesh."""

    path: Path
    rows: tuple[Table, Array] | None
    crs: CRSLike | None
    column: str | None
    density: bool
    cell: float | None
    anchor: str | None


def read_population(
    path: PathLike | Census,
    mesh: Mesh,
    *,
    crs: CRSLike | None = None,
    column: str | None = None,
    where: Where | None = None,
    density: bool = False,
    cell: float | None = None,
    anchor: str | None = None,
    countryside: float = 0.08,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Array:
    """Spread a census over a mesh. The head count is kept; a warning reports any who are outside.

    Grid cells are spread over their land and district totals over their districts. A place is
    spread as a Gaussian over land, with a standard deviation in km of

        max(0.8, √(people / (2π · 10,000)))

    Args:
        path: a GeoTIFF, or a table (CSV or Excel) of places, of grid cells or of district totals.
            The name of a bundled island gives its places.
        mesh: the region. It needs a CRS, unless the table is of its districts or in its own km.
        crs: what the coordinates are in, if the file does not say.
        column: the column that counts people, if its name does not tell.
        where: picks rows, as in {"year": 2021}.
        density: whether the raster holds people per km², not per cell.
        cell: the width of a table's cells in the CRS's unit, if their positions do not tell.
        anchor: whether x and y are a cell's lower left "corner" or its "centre". By default
            multiples of the width are taken for corners.
        countryside: the share of the people in a table of places that is spread evenly.
        decimal: "." or ",", if no number in the file settles it.
        encoding: that of a CSV file which is neither Unicode nor Windows-1252.
        sheet: the name of a workbook's sheet, if several hold tables.

    Returns:
        The people per km² at each node.

    Example:
        >>> mesh = ss.mesh_outline([(0, 0), (10, 0), (10, 5), (0, 5)], size=1)
        >>> towns = pd.DataFrame({"x": [2, 7], "y": [1, 3], "people": [5000, 800]})
        >>> towns.to_csv("towns.csv", index=False)
        >>> density = ss.read_population("towns.csv", mesh)
        >>> round(float(mesh.integrate(density)))
        5800
    """
    if not isinstance(path, Census):
        path = read_census(
            path,
            crs=crs,
            column=column,
            where=where,
            density=density,
            cell=cell,
            anchor=anchor,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
        )
    return density_on(path, mesh, countryside=countryside)


def read_census(
    source: PathLike,
    *,
    crs: CRSLike | None = None,
    column: str | None = None,
    where: Where | None = None,
    density: bool = False,
    cell: float | None = None,
    anchor: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Census:
    """Parse a table. A raster is only found, as each mesh reads its own window of it."""
    path = _located(source)
    if is_tiff(path):
        return Census(path, None, crs, column, density, cell, anchor)
    if density:
        raise InputError(f"{path} is a table, and density=True is for rasters. Give head counts.")
    table = _census_table(path, where, encoding, sheet, decimal)
    width = None if cell is None else positive("`cell`", cell)
    rows = (table, census.people_in(table, column))
    return Census(path, rows, crs, column, density, width, anchor)


def density_on(source: Census, mesh: Mesh, *, countryside: float = 0.08) -> Array:
    """The people per km² at each node."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"{shown(mesh)} is not a Mesh. Get one from read_mesh or mesh_outline.")
    if source.rows is None:
        spread = _from_raster(source.path, mesh, source.crs, source.density)
    else:
        countryside = share("`countryside`", countryside)
        spread = _from_table(
            *source.rows, mesh, source.crs, source.cell, source.anchor, countryside
        )
    _check_inside(spread, source.path)
    return spread.people / mesh.mass


def towns_on(source: Census, mesh: Mesh) -> dict[str, tuple[float, float]]:
    """The named places on the region, if there are any, the largest first."""
    if source.rows is None:
        return {}
    return census.towns_in(source.rows[0], mesh, source.crs, source.column)


def _check_inside(spread: Spread, path: Path) -> None:
    inside = spread.people.sum()
    if not inside > 0:
        raise InputError(
            f"Nobody in {path} lies on the mesh. Check that it covers this region, that its CRS is "
            "right, and that latitude and longitude are not swapped."
        )
    if spread.outside > _ROUND_OFF * inside:
        near = " near it" if is_tiff(path) else ""
        warn(
            f"{spread.outside:,.0f} people in {path} live outside the region{near} and are left "
            f"out; {inside:,.0f} are inside."
        )


def _located(path: PathLike) -> Path:
    return bundled("data", str(path), "population.csv") if is_island(path) else existing(path)


def _census_table(
    path: Path, where: object, encoding: str | None, sheet: str | None, decimal: str | None
) -> Table:
    table = Table(path, encoding=encoding, sheet=sheet, decimal=decimal)
    return census.each_place_once(table.matching(where))


def read_towns(
    path: PathLike, mesh: Mesh, options: Mapping[str, object]
) -> dict[str, tuple[float, float]]:
    """The named places, if any, in a file that `read_population` has read with these options."""
    path = _located(path)
    if is_tiff(path):
        return {}

    def text(key: str) -> str | None:
        return str(options[key]) if options.get(key) else None

    crs = options.get("crs")
    if not isinstance(crs, str | int | None):
        crs = projection.as_crs(crs)
    table = _census_table(
        path, options.get("where"), text("encoding"), text("sheet"), text("decimal")
    )
    return census.towns_in(table, mesh, crs, text("column"))


def _from_table(
    table: Table,
    people: Array,
    mesh: Mesh,
    crs: CRSLike | None,
    cell: float | None,
    anchor: str | None,
    countryside: float,
) -> Spread:
    if ids := table.find(["grd_id"]):
        return lattices.spread_lattice(mesh, lattices.lattice_of_ids(table, ids), people)
    columns = census.position_columns(table)
    if not columns:
        return census.spread_districts(mesh, table, people)
    positions = census.positions_in(table, columns, mesh, crs)
    if lattice := lattices.lattice_of_positions(positions, cell, anchor):
        return lattices.spread_lattice(mesh, lattice, people)
    return census.spread_places(mesh, positions, people, countryside)


def _cell_areas(raster: Raster, cells: Integers, mesh_crs: str) -> Array:
    """The km² of some cells, each taken for a parallelogram on the mesh's map."""

    def corner(offset: tuple[int, int]) -> Array:
        return projection.to_km(raster.grid.positions(cells + offset), raster.crs, mesh_crs)

    origin = corner((0, 0))
    sides = np.stack([corner((1, 0)) - origin, corner((0, 1)) - origin], axis=1)
    return np.abs(np.linalg.det(sides))


def _from_raster(path: Path, mesh: Mesh, crs: CRSLike | None, density: bool) -> Spread:
    mesh_crs = crs_for_placing(mesh, path)
    with open_raster(path, crs) as raster:

        def people_per_value(cells: Integers) -> Number:
            return _cell_areas(raster, cells, mesh_crs) if density else 1.0

        nodes = node_indices(mesh, raster.grid)
        width = cell_width(mesh, nodes)
        block = block_size(mesh, width)
        # The window goes past the offshore reach, as people there tell a land border from a coast.
        margin = 1.5 * offshore_reach(mesh) / width + 4 * block
        low = nodes.min(axis=0) - margin
        high = nodes.max(axis=0) + margin
        counts = raster.read(low, high, block, people_per_value)
    return spread_cells(mesh, nodes / block, counts)
