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

from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.rasters import Grid
from spatialsir.space import projection
from spatialsir.space.assembly import signed_areas
from spatialsir.space.domain import grid_of
from spatialsir.space.mesh import Mesh, mesh_grid

_SAMPLES_ALONG_A_CELL = 4
_SAMPLES_AT_ONCE = 500_000


class Spread(NamedTuple):
    """The people at each node, and the number left out."""

    people: Array
    outside: float


def offshore_reach(mesh: Mesh) -> float:
    """How far from the nearest node, in km, someone can be and still belong to the coast."""
    return float(min(2.0, 0.05 * np.sqrt(mesh.area)) + grid_of(mesh).spacing)


def check_placeable(mesh: Mesh, what: object = "the population") -> None:
    """Refuse to put something that has a CRS on a mesh that has none."""
    if mesh.crs is None:
        raise InputError(
            f"The mesh has no CRS, so {what} cannot be placed on it. Give the mesh a crs."
        )


def node_indices(mesh: Mesh, grid: Grid) -> Array:
    """Where the nodes are, in cells from the grid's origin."""
    if grid.crs is None:
        return grid.indices(mesh.points)
    check_placeable(mesh)
    positions = projection.from_km(mesh.points, mesh.crs, grid.crs)
    if projection.as_crs(grid.crs).is_geographic and grid.origin[0] >= 0:  # It may run to 360°.
        positions[:, 0] += 360 * (positions[:, 0] < grid.origin[0] - 180)
    return grid.indices(np.nan_to_num(positions, posinf=1e9, neginf=-1e9))


def cell_width(mesh: Mesh, nodes: Array) -> float:
    """The side, in km, of a square as large as a cell."""
    return float(np.sqrt(mesh.area / max(np.abs(signed_areas(nodes, mesh.triangles)).sum(), 1e-9)))


def block_size(mesh: Mesh, width: float) -> int:
    """How many cells along each side can be merged, because the mesh could not tell them apart."""
    return max(1, int(np.sqrt(mesh.area / width**2 / max(100_000, 6 * mesh.size))))


@functools.cache
def _sample_weights(cuts: int) -> Array:
    """The barycentric centres of the cuts² equal parts of a triangle."""
    i, j = np.indices((cuts, cuts)).reshape(2, -1)
    centres = np.column_stack([i + 1 / 3, j + 1 / 3]) / cuts
    centres[i + j >= cuts] = 1 - centres[i + j >= cuts]
    return np.column_stack([centres, 1 - centres.sum(axis=1)])


def _keys(indices: Array) -> Array:
    return np.asarray((indices[..., 0].astype(np.int64) << 32) + indices[..., 1].astype(np.int64))


def _samples(mesh: Mesh, nodes: Array) -> Iterator[tuple[Array, Array]]:
    """Groups of triangles, each with the barycentric weights at which to sample them."""
    longest = np.ptp(nodes[mesh.triangles], axis=1).max(axis=1)
    cuts = np.clip(np.ceil(_SAMPLES_ALONG_A_CELL * longest), 3, 700).astype(int)
    for count in np.unique(cuts).tolist():
        triangles = np.flatnonzero(cuts == count)
        for group in np.array_split(triangles, 1 + len(triangles) * count**2 // _SAMPLES_AT_ONCE):
            yield group, _sample_weights(count)


def _overlaps(mesh: Mesh, nodes: Array, keys: Array) -> sparse.csr_array:
    """For each cell, in rows, the area in cells that each node has in it."""
    areas = np.abs(signed_areas(nodes, mesh.triangles))
    result = sparse.csr_array((len(keys), mesh.size))
    for group, weights in _samples(mesh, nodes):
        sampled = _keys(np.floor(weights @ nodes[mesh.triangles[group]]))
        cell = np.minimum(np.searchsorted(keys, sampled), len(keys) - 1)
        triangle, sample = np.nonzero(keys[cell] == sampled)
        shares = weights[sample] * areas[group[triangle], None] / len(weights)
        at = np.repeat(cell[triangle, sample], 3), mesh.triangles[group[triangle]].ravel()
        result += sparse.csr_array((shares.ravel(), at), result.shape)
    return result


def spread_cells(mesh: Mesh, nodes: Array, cells: Array, people: Array) -> Spread:
    """Spread the people of `cells`, whose indices are in the same units as those of the `nodes`.

    A cell that the boundary cuts or just misses belongs to the region whole, as on a coast. Where
    people also live well beyond it, the boundary is on land, and the cell is shared by area.
    """
    keys, first, repeats = np.unique(_keys(cells), return_index=True, return_inverse=True)
    if not len(keys):
        return Spread(np.zeros(mesh.size), 0.0)
    centres, people = cells[first] + 0.5, np.bincount(repeats, people)
    overlaps = _overlaps(mesh, nodes, keys)
    covered = np.asarray(overlaps.sum(axis=1))
    reach = offshore_reach(mesh) / cell_width(mesh, nodes) + np.sqrt(0.5)
    tree = KDTree(nodes)
    distance = tree.query(centres)[0]
    beyond = (covered == 0) & (distance > reach)
    share = np.where(beyond, 0.0, 1.0)
    if beyond.any():
        coast = KDTree(
            np.concatenate(
                [nodes[grid_of(mesh).boundary_nodes], nodes[mesh_grid(mesh).coast].mean(axis=1)]
            )
        )
        cut = np.flatnonzero(
            ~beyond & ((covered == 0) | ((covered < 0.95) & (coast.query(centres)[0] < reach)))
        )
        inland = cut[KDTree(centres[beyond]).query(centres[cut])[0] < reach + 2]
        share[inland] = covered[inland]
    kept = people * share
    # A sliver of land takes at most twice its cell's density, and the shore nearby takes the rest.
    density = np.minimum(kept / np.maximum(covered, 1e-300), 2 * people)
    at_nodes, rest = overlaps.T @ density, kept - density * covered
    for cell in np.flatnonzero(rest > 1e-14 * people):
        near = tree.query_ball_point(centres[cell], distance[cell] + 0.7)
        at_nodes[near] += rest[cell] * mesh.mass[near] / mesh.mass[near].sum()
    return Spread(at_nodes, float((people - kept).sum()))
