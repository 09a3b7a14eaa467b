"""Linear finite elements on triangles, edge by edge, and the repair that keeps them positive."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.space.sites import Edges

_TRIANGLES_AT_ONCE = 200_000  # Bounds scikit-fem's working memory on a large mesh.
# An edge that faces two right angles has no conductance, and round-off must not make it a bad one.
_ROUND_OFF = 1e-9
_MOST_ROUNDS_OF_FLIPS = 200  # Flipping ends by itself in exact arithmetic. This is a safeguard.


class Sides(NamedTuple):
    """The distinct edges, and for each triangle the edge that faces each of its corners."""

    ends: Integers
    facing: Integers


def signed_areas(points: Array, triangles: Integers) -> Array:
    """Each triangle's area, negative if its corners run clockwise."""
    origin = points[triangles[:, 0]]
    first = points[triangles[:, 1]] - origin
    second = points[triangles[:, 2]] - origin
    return np.asarray(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def sides_of(triangles: Integers) -> Sides:
    """Number the edges of a triangulation."""
    first = triangles[:, [1, 2, 0]]
    second = triangles[:, [2, 0, 1]]
    # A pair of nodes is packed into one integer, as those sort far faster than rows do.
    keys = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
    distinct, facing = np.unique(keys.ravel(), return_inverse=True)
    return Sides(np.column_stack([distinct >> 32, distinct & 0xFFFFFFFF]), facing.reshape(-1, 3))


def _local_stiffness(points: Array, triangles: Integers) -> Array:
    """Each triangle's stiffness entry for the edge that faces each of its corners."""
    import skfem
    from skfem.models.poisson import laplace

    mesh = skfem.MeshTri(points.T.copy(), triangles.T.copy(), sort_t=False, validate=False)
    # The gradients are constant in a triangle, so one quadrature point is exact.
    centroid_rule = (np.full((2, 1), 1 / 3), np.array([0.5]))
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), quadrature=centroid_rule)
    return np.asarray(laplace.elemental(basis).tolocal()[:, [1, 2, 0], [2, 0, 1]])


def assemble(points: Array, triangles: Integers, sides: Sides) -> Edges:
    """The stiffness and mass matrices' entries for each edge."""
    pieces = np.array_split(triangles, 1 + len(triangles) // _TRIANGLES_AT_ONCE)
    local = np.concatenate([_local_stiffness(points, piece) for piece in pieces])
    conductance = -np.bincount(sides.facing.ravel(), local.ravel())
    conductance[(conductance < 0) & (conductance > -_ROUND_OFF)] = 0.0
    local_mass = signed_areas(points, triangles) / 12  # ∫ φᵢ φⱼ over a triangle, for i ≠ j.
    mass = np.bincount(sides.facing.ravel(), np.repeat(local_mass, 3))
    return Edges(sides.ends, np.asarray(conductance, float), np.asarray(mass, float))


def flipped_to_delaunay(points: Array, triangles: Integers) -> tuple[Edges, int]:
    """The edges once those inside with negative conductance are flipped, and the flips made."""
    triangles = triangles.copy()
    flips = 0
    for _ in range(_MOST_ROUNDS_OF_FLIPS):
        sides = sides_of(triangles)
        edges = assemble(points, triangles, sides)
        count = _flip_worst(triangles, sides, edges.conductance)
        if not count:
            break
        flips += count
    return edges, flips


def _flip_worst(triangles: Integers, sides: Sides, conductance: Array) -> int:
    """Flip, in place, each bad edge that is the worst in both of its triangles.

    No two such edges share a triangle, so they can all be flipped at once.
    """
    inside = np.bincount(sides.facing.ravel()) == 2
    bad = inside & (conductance < 0)
    rank = np.argsort(np.argsort(np.where(bad, conductance, 0), kind="stable"))
    corner = rank[sides.facing].argmin(axis=1)
    chosen = sides.facing[np.arange(len(triangles)), corner]
    chosen_twice = np.bincount(chosen)[chosen] == 2
    agreed = np.flatnonzero(bad[chosen] & chosen_twice)
    by_edge = agreed[np.argsort(chosen[agreed], kind="stable")]
    left, right = by_edge.reshape(-1, 2).T
    apex, after, before = (triangles[left, (corner[left] + k) % 3] for k in range(3))
    opposite = triangles[right, corner[right]]
    triangles[left] = np.column_stack([apex, after, opposite])
    triangles[right] = np.column_stack([apex, opposite, before])
    return len(left)
