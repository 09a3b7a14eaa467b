"""Population tables whose rows are the cells of a grid."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of
from spatialsir.geo.cells import Spread, block_size, cell_width, node_indices, spread_cells
from spatialsir.geo.census import Positions
from spatialsir.io.rasters import Counts, Grid
from spatialsir.io.tables import Table
from spatialsir.space.mesh import Mesh

_GRID_ID = re.compile(r"CRS(\d+)RES(\d+)mN(\d+)E(\d+)", re.IGNORECASE)
# Lengths in cells.
_MOST_ROUNDING = 0.02  # Published coordinates are rounded, and so lie a little off their grid.
_ON_A_MULTIPLE = 1e-3
_ADJACENT = 1.5  # More than a diagonal, and less than two steps.
_FEWEST_CELLS = 4  # Fewer places can lie on a grid by chance.
_CELLS_SAMPLED = 2000


class Lattice(NamedTuple):
    """A grid, and for each row of a table the (i, j) of its cell."""

    grid: Grid
    cells: Array


def lattice_of_positions(
    positions: Positions, cell: float | None, anchor: str | None
) -> Lattice | None:
    """The grid that points lie on, or None if they are scattered places."""
    points = positions.points
    step = cell or _likely_step(points)
    if not step:
        return None
    indices = (points - points.min(axis=0)) / step
    regular = _off_whole_numbers(indices) < _MOST_ROUNDING
    if cell and not regular:
        raise InputError(
            f"The rows are not on a grid of cells {cell:g} wide. Give `cell` in their CRS's unit."
        )
    if not cell and not (regular and len(points) >= _FEWEST_CELLS and _mostly_adjacent(indices)):
        return None
    if not anchor:
        anchor = "corner" if _off_whole_numbers(points[0] / step) < _ON_A_MULTIPLE else "centre"
    origin = points.min(axis=0)
    if one_of("anchor", anchor, ("corner", "centre")) == "centre":
        origin = origin - step / 2
    return Lattice(Grid(origin, step * np.eye(2), positions.crs), np.round(indices))


def _off_whole_numbers(values: Array) -> float:
    return float(np.abs(values - np.round(values)).max())


def _likely_step(points: Array) -> float | None:
    """Rounded coordinates give a better step over many cells than over one."""
    gaps_by_axis = [np.diff(np.unique(axis)) for axis in points.T]
    gaps_by_axis = [gaps for gaps in gaps_by_axis if len(gaps)]
    if not gaps_by_axis:
        return None
    smallest = min(gaps.min() for gaps in gaps_by_axis)
    steps = max(_steps_across(gaps, smallest) for gaps in gaps_by_axis)
    return float(np.ptp(points, axis=0).max() / steps)


def _steps_across(gaps: Array, smallest: float) -> float:
    single = gaps[gaps < _ADJACENT * smallest]
    step = np.median(single) if len(single) else smallest
    return float(np.round(gaps / step).sum())


def _mostly_adjacent(indices: Array) -> bool:
    """Places with rounded coordinates lie on a grid too, but few are next to each other on it."""
    distances, _ = KDTree(indices).query(indices[:_CELLS_SAMPLED], k=2)
    to_neighbour = distances[:, 1]  # The nearest point is the point itself.
    return bool(np.mean(to_neighbour < _ADJACENT) > 0.5)


def lattice_of_ids(table: Table, column: str) -> Lattice:
    """The grid and cells that Eurostat's codes name."""
    codes = []
    for cell in table.text(column):
        match = _GRID_ID.search(cell)
        if not match:
            raise InputError(
                f"In {table.where}, {cell!r} is not a cell like CRS3035RES1000mN1827000E3719000. "
                "Remove that row."
            )
        codes.append(match.groups())
    epsg, width, north, east = np.array(codes, float).T
    if np.ptp(epsg) or np.ptp(width) or not width[0]:
        raise InputError(f"{table.where} mixes grids of several sizes or CRSs. Keep one.")
    grid = Grid(np.zeros(2), width[0] * np.eye(2), f"EPSG:{epsg[0]:.0f}")
    return Lattice(grid, np.round(np.column_stack([east, north]) / width[0]))


def spread_lattice(mesh: Mesh, lattice: Lattice, people: Array) -> Spread:
    """Spread the cells of a table."""
    nodes = node_indices(mesh, lattice.grid)
    block = block_size(mesh, cell_width(mesh, nodes))
    inhabited = people > 0
    blocks = (lattice.cells[inhabited] // block).astype(np.int64)
    counts = Counts(blocks, people[inhabited])
    return spread_cells(mesh, nodes / block, counts)
