"""Values between a mesh's nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.space.mesh import Mesh


def interpolation(mesh: Mesh, points: Array) -> tuple[Array, sparse.csr_array]:
    """Which points lie on the mesh, and the matrix that takes values at the nodes to those."""
    from matplotlib.tri import Triangulation

    try:
        found: Any = Triangulation(
            mesh.points[:, 0], mesh.points[:, 1], mesh.triangles
        ).get_trifinder()(*points.T)
    except RuntimeError as error:
        raise InputError(
            "The mesh has triangles or nodes that lie on each other. Mesh it again."
        ) from error
    inside = np.flatnonzero(found >= 0)
    corners = mesh.triangles[found[inside]]
    offsets = (mesh.points[corners] - points[inside, None]) @ [1, 1j]
    areas = np.maximum((np.roll(offsets, -1, axis=1).conj() * np.roll(offsets, -2, axis=1)).imag, 0)
    weights = (areas / areas.sum(axis=1, keepdims=True)).ravel()
    return inside, sparse.csr_array(
        (weights, corners.ravel(), np.arange(0, weights.size + 1, 3)), (len(inside), mesh.size)
    )
