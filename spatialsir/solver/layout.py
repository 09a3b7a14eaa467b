"""A domain's nodes in the order that its linear solver wants, and that solver.

The state is kept in that order throughout a run, in a whole number of vectors. Spare slots hold
isolated copies of the last node, which count for nothing.
"""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod

import numpy as np

from spatialsir.errors import warn
from spatialsir.kernels import dissection, panels, tridiagonal
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, aligned_zeros
from spatialsir.space.domain import Array, Domain, Edges
from spatialsir.space.mesh import Mesh
from spatialsir.threads import interruptibly


class Layout(ABC):
    """`slots[node]` is where a node is stored, and `nodes[slot]` is the node stored there."""

    factor_size: int
    steps_at_first: int  # Few enough to take a fraction of a second, whatever the model.

    def __init__(self, domain: Domain, edges: Edges, order: Array) -> None:
        self.size, self.order = len(order), order.astype(np.int32)
        slot_of = np.empty(self.size, np.int32)
        slot_of[order] = np.arange(self.size)
        self.slots, self.nodes = slot_of[: domain.size], np.minimum(order, domain.size - 1)
        self.ends, self.conductance = slot_of[edges.ends], edges.conductance
        self.overlap, self.boundary = edges.overlap, self.slots[domain._boundary_nodes]
        self.mass, self.weights = aligned_zeros(2, self.size)
        self.mass[:], self.weights[self.slots] = domain.mass[self.nodes], domain.mass

    @abstractmethod
    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        """The call that factorises the matrix with these row sums and edge weights."""

    @abstractmethod
    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Array) -> Call:
        """The call that solves for each pair of a source row and a target row of the state."""


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


class _LineLayout(Layout):
    def __init__(self, domain: Domain) -> None:
        order = np.arange(_padded(domain.size)).reshape(WIDTH, -1).T.ravel()
        super().__init__(domain, domain._edges, order)
        self.factor_size = tridiagonal.factor_size(self.size)
        self.steps_at_first = 1 + 2_000_000 // self.size

    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        return tridiagonal.factorise.bind(self.size, sums, weights, self.mass, capacity, factor)

    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Array) -> Call:
        return tridiagonal.solve.bind(self.size, factor, state, len(pairs), pairs)


def _adjacency(ends: Array, size: int) -> tuple[Array, Array, Array]:
    """Where each node's list starts, its neighbours, and the edges that lead to them."""
    from scipy.sparse import coo_array

    edges = np.tile(np.arange(len(ends), dtype=np.int32), 2)
    matrix = coo_array((edges, (ends.T.ravel(), ends.T[::-1].ravel())), (size, size)).tocsr()
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _dissection_order(points: Array, ends: Array) -> Array:
    size = _padded(len(points))
    points = np.pad(points, [(0, size - len(points)), (0, 0)], mode="edge")
    # The small turn keeps the rows of a regular grid from tying.
    angles = np.pi * np.arange(dissection.DIRECTIONS) / dissection.DIRECTIONS + 1e-6
    orders = np.array([np.argsort(points @ [np.cos(a), np.sin(a)]) for a in angles], np.int32)
    starts, neighbours, _ = _adjacency(ends, size)
    side, scratch = np.zeros((2, size + 3), np.int32)
    stack = np.zeros(dissection.STACK_SIZE, np.int64)
    call = dissection.dissect.bind(size, starts, neighbours, orders, side, scratch, stack)
    interruptibly(call, size)
    return np.asarray(orders[0])


class _MeshLayout(Layout):
    def __init__(self, mesh: Mesh, edges: Edges) -> None:
        super().__init__(mesh, edges, _dissection_order(mesh.points, edges.ends))
        self._graph = _adjacency(self.ends, self.size)
        self._bounds = np.zeros(self.size // WIDTH + 1, np.int64)
        self._trace(self._bounds[1:], np.zeros(0, np.int32))
        np.cumsum(self._bounds, out=self._bounds)
        self._rows = np.zeros(self._bounds[-1], np.int32)
        self._trace(self._bounds[:-1].copy(), self._rows)
        self.factor_size = WIDTH * len(self._rows)
        self.steps_at_first = 1 + 100_000 // self.size

    def _trace(self, ends: Array, rows: Array) -> None:
        parent, visited = np.zeros((2, len(ends)), np.int32)
        graph = self._graph[:2]
        dissection.trace_fill.bind(self.size, *graph, parent, visited, ends, len(rows), rows)()

    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        place, lists = np.zeros((2, self.size), np.int64)
        structure = (self.size, *self._graph, self._bounds, self._rows)
        work = aligned_zeros(panels.SCRATCH_SIZE)
        return panels.factorise.bind(*structure, sums, weights, factor, place, lists, work)

    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Array) -> Call:
        structure = (self.size, self._bounds, self._rows, self.mass)
        return panels.solve.bind(*structure, capacity, factor, state, len(pairs), pairs)


_layouts: weakref.WeakKeyDictionary[Domain, dict[bool, tuple[Layout, str | None]]]
_layouts = weakref.WeakKeyDictionary()


def layout_for(domain: Domain, repair: bool, quiet: bool = False) -> Layout:
    """The layout of a domain, which is kept for as long as the domain is."""
    known = _layouts.setdefault(domain, {})
    repair = repair and isinstance(domain, Mesh) and bool((domain._edges.conductance < 0).any())
    if repair not in known:
        mesh = domain if isinstance(domain, Mesh) else None
        known[repair] = _for_mesh(mesh, repair) if mesh else (_LineLayout(domain), None)
    layout, complaint = known[repair]
    if complaint and not quiet:
        warn(complaint)
    return layout


def _for_mesh(mesh: Mesh, repair: bool) -> tuple[Layout, str | None]:
    edges = mesh._edges
    if not (bad := int((edges.conductance < 0).sum())):
        return _MeshLayout(mesh, edges), None
    action = "This scheme takes the mesh as it is; the split scheme repairs it."
    if repair:
        edges, flips, closed = mesh._repair
        action = (
            f"The run flips {flips} edges, and lets nothing diffuse along the "
            f"{closed} that flips cannot mend."
        )
    cause = f"{bad} edges of the mesh face obtuse angles, which can make densities negative."
    return _MeshLayout(mesh, edges), f"{cause} {action} mesh_outline makes meshes without any."
