"""People counted in the cells of a grid, moved onto a mesh with nobody lost.

Each triangle is sampled at evenly spaced points. A cell's people are shared among the points that
fall in it, and so among its land, and each point passes its share to its triangle's corners.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError
from spatialsir.io.rasters import Counts, Grid
from spatialsir.space import projection
from spatialsir.space.assembly import signed_areas
from spatialsir.space.domain import grid_of
from spatialsir.space.mesh import Mesh, mesh_grid

_SAMPLES_ALONG_A_CELL = 4
_FEWEST_CUTS, _MOST_CUTS = 3, 700  # Of a triangle's side. The most give about a batch of samples.
_SAMPLES_AT_ONCE = 500_000  # Bounds the working memory.
FAR_AWAY = 1e9  # Stands for a position that a projection cannot reach, and so makes infinite.
# A census and a coastline never quite agree. The allowance is in km, and less for a small region.
_MOST_OFFSHORE = 2.0
_OFFSHORE_SHARE_OF_WIDTH = 0.05
# Cells are merged only while this many stay over the region, in all and for each node.
_FEWEST_BLOCKS = 100_000
_FEWEST_BLOCKS_PER_NODE = 6
_WHOLLY_COVERED = 0.95  # Sampling measures a cell's land only roughly.
_MOST_CROWDING = 2  # A sliver of land takes at most this many times its cell's density.
_ROUND_OFF = 1e-14
_SHORE_DEPTH = 0.7  # In cells: about half a diagonal beyond the nearest node.


class Spread(NamedTuple):
    """The people at each node, and the number left out."""

    people: Array
    outside: float


def offshore_reach(mesh: Mesh) -> float:
    """How far from the nearest node, in km, someone can be and still belong to the coast."""
    allowance = min(_MOST_OFFSHORE, _OFFSHORE_SHARE_OF_WIDTH * np.sqrt(mesh.area))
    return float(allowance + grid_of(mesh).spacing)


def crs_for_placing(mesh: Mesh, what: object = "the population") -> str:
    """The mesh's CRS, without which nothing that has one can be put on it."""
    if mesh.crs is None:
        raise InputError(
            f"The mesh has no CRS, so {what} cannot be placed on it. Give the mesh a crs."
        )
    return mesh.crs


def node_indices(mesh: Mesh, grid: Grid) -> Array:
    """Where the nodes are, in cells from the grid's origin."""
    if grid.crs is None:
        return grid.indices(mesh.points)
    positions = projection.from_km(mesh.points, crs_for_placing(mesh), grid.crs)
    if projection.as_crs(grid.crs).is_geographic and grid.origin[0] >= 0:  # It may run to 360°.
        positions[:, 0] += 360 * (positions[:, 0] < grid.origin[0] - 180)
    return grid.indices(np.nan_to_num(positions, posinf=FAR_AWAY, neginf=-FAR_AWAY))


def cell_width(mesh: Mesh, nodes: Array) -> float:
    """The side, in km, of a square as large as a cell."""
    area_in_cells = np.abs(signed_areas(nodes, mesh.triangles)).sum()
    return float(np.sqrt(mesh.area / max(area_in_cells, 1e-9)))


def block_size(mesh: Mesh, width: float) -> int:
    """How many cells along each side can be merged, because the mesh could not tell them apart."""
    cells = mesh.area / width**2
    blocks = max(_FEWEST_BLOCKS, _FEWEST_BLOCKS_PER_NODE * mesh.size)
    return max(1, int(np.sqrt(cells / blocks)))


@functools.cache
def _sample_weights(cuts: int) -> Array:
    """The barycentric centres of the cuts² equal parts of a triangle."""
    i, j = np.indices((cuts, cuts)).reshape(2, -1)
    centres = np.column_stack([i + 1 / 3, j + 1 / 3]) / cuts
    # The half of the square that lies outside the triangle folds onto its upside-down parts.
    outside = i + j >= cuts
    centres[outside] = 1 - centres[outside]
    return np.column_stack([centres, 1 - centres.sum(axis=1)])


def _keys(indices: Array | Integers) -> Integers:
    """Each cell's pair of indices as one integer, which can be sorted and searched for."""
    return np.asarray((indices[..., 0].astype(np.int64) << 32) + indices[..., 1].astype(np.int64))


def _samples(mesh: Mesh, nodes: Array) -> Iterator[tuple[Integers, Array]]:
    """Groups of triangles, each with the barycentric weights at which to sample them."""
    longest = np.ptp(nodes[mesh.triangles], axis=1).max(axis=1)
    cuts = np.clip(np.ceil(_SAMPLES_ALONG_A_CELL * longest), _FEWEST_CUTS, _MOST_CUTS).astype(int)
    for count in np.unique(cuts).tolist():
        triangles = np.flatnonzero(cuts == count)
        for group in np.array_split(triangles, 1 + len(triangles) * count**2 // _SAMPLES_AT_ONCE):
            yield group, _sample_weights(count)


def _overlaps(mesh: Mesh, nodes: Array, keys: Integers) -> sparse.csr_array:
    """For each cell, in rows, the area in cells that each node has in it."""
    areas = np.abs(signed_areas(nodes, mesh.triangles))
    result = sparse.csr_array((len(keys), mesh.size))
    for group, weights in _samples(mesh, nodes):
        sampled = _keys(np.floor(weights @ nodes[mesh.triangles[group]]))
        cell = np.minimum(np.searchsorted(keys, sampled), len(keys) - 1)
        triangle, sample = np.nonzero(keys[cell] == sampled)
        shares = weights[sample] * areas[group[triangle], None] / len(weights)
        rows = np.repeat(cell[triangle, sample], 3)
        columns = mesh.triangles[group[triangle]].ravel()
        result += sparse.csr_array((shares.ravel(), (rows, columns)), result.shape)
    return result


def spread_cells(mesh: Mesh, nodes: Array, counts: Counts) -> Spread:
    """Spread the people of cells whose indices are in the same units as those of the `nodes`.

    A cell that the boundary cuts or just misses belongs to the region whole, as on a coast. Where
    people also live well beyond it, the boundary is on land, and the cell is shared by area.
    """
    keys, first, repeats = np.unique(_keys(counts.cells), return_index=True, return_inverse=True)
    if not len(keys):
        return Spread(np.zeros(mesh.size), 0.0)
    centres = counts.cells[first].astype(float) + 0.5
    people = np.bincount(repeats, counts.people)
    overlaps = _overlaps(mesh, nodes, keys)
    covered = np.asarray(overlaps.sum(axis=1))
    tree = KDTree(nodes)
    distance = tree.query(centres)[0]
    kept = people * _shares_kept(mesh, nodes, centres, covered, distance)
    density = np.minimum(kept / np.maximum(covered, 1e-300), _MOST_CROWDING * people)
    at_nodes = overlaps.T @ density
    # Those for whom their cell has too little land go to the shore nearby.
    rest = kept - density * covered
    for cell in np.flatnonzero(rest > _ROUND_OFF * people):
        near = tree.query_ball_point(centres[cell], distance[cell] + _SHORE_DEPTH)
        at_nodes[near] += rest[cell] * mesh.mass[near] / mesh.mass[near].sum()
    return Spread(at_nodes, float((people - kept).sum()))


def _shares_kept(
    mesh: Mesh, nodes: Array, centres: Array, covered: Array, distance: Array
) -> Array:
    """The share of each cell's people who belong to the region. Lengths are in cells."""
    half_diagonal = np.sqrt(0.5)
    reach = offshore_reach(mesh) / cell_width(mesh, nodes) + half_diagonal
    beyond = (covered == 0) & (distance > reach)
    shares = np.where(beyond, 0.0, 1.0)
    if beyond.any():
        near_boundary = _boundary_tree(mesh, nodes).query(centres)[0] < reach
        partly_covered = near_boundary & (covered < _WHOLLY_COVERED)
        cut = np.flatnonzero(~beyond & ((covered == 0) | partly_covered))
        # The nearest cells beyond the reach lie a cell or two past it.
        to_outsiders = KDTree(centres[beyond]).query(centres[cut])[0]
        inland = cut[to_outsiders < reach + 2]
        shares[inland] = covered[inland]
    return shares


def _boundary_tree(mesh: Mesh, nodes: Array) -> KDTree:
    """The ends and the middles of the boundary's edges."""
    grid = mesh_grid(mesh)
    middles = nodes[grid.coast].mean(axis=1)
    return KDTree(np.concatenate([nodes[grid.boundary_nodes], middles]))
