"""A grid's nodes in the order that its linear solver wants, and that solver.

The state is kept in that order throughout a run, in a whole number of vectors. Spare slots hold
isolated copies of the last node, which count for nothing.

The solvers are our own because a step must not return to Python, and because LAPACK's and qdldl's
form the diagonal by subtraction, which loses the relative accuracy that a front's edge needs.
"""

from __future__ import annotations

import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.kernels import dissection, supernodal, tridiagonal
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, aligned_zeros
from spatialsir.space.sites import Edges, Grid
from spatialsir.threads import interruptibly


class Layout(ABC):
    """`slots[node]` is where a node is stored, and `nodes[slot]` is the node stored there.

    `weights` is the mass with 0 in the spare slots, for integrals.
    """

    factor_size: int
    steps_at_first: int  # Few enough to take a fraction of a second, whatever the model.

    def __init__(self, grid: Grid, edges: Edges, order: Integers) -> None:
        self.size = len(order)
        self.order = order.astype(np.int32)
        slot_of = np.empty(self.size, np.int32)
        slot_of[order] = np.arange(self.size)
        self.slots = slot_of[: grid.size]
        self.nodes = np.minimum(order, grid.size - 1)
        self.edges = edges._replace(ends=slot_of[edges.ends])
        self.boundary = self.slots[grid.boundary_nodes]
        self.mass, self.weights = aligned_zeros(2, self.size)
        self.mass[:] = grid.mass[self.nodes]
        self.weights[self.slots] = grid.mass

    @abstractmethod
    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        """The call that factorises the matrix with these row sums and edge weights."""

    @abstractmethod
    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Integers) -> Call:
        """The call that solves for each pair of a source row and a target row of the state."""


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


class _Tridiagonal(Layout):
    """A line in eight segments, with the same place of each side by side."""

    def __init__(self, grid: Grid, edges: Edges) -> None:
        order = np.arange(_padded(grid.size)).reshape(WIDTH, -1).T.ravel()
        super().__init__(grid, edges, order)
        self.factor_size = tridiagonal.factor_size(self.size)
        self.steps_at_first = 1 + 2_000_000 // self.size

    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        return tridiagonal.factorise.bind(
            size=self.size,
            sums=sums,
            weights=weights,
            mass=self.mass,
            capacity=capacity,
            factor=factor,
        )

    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Integers) -> Call:
        return tridiagonal.solve.bind(
            size=self.size, factor=factor, state=state, count=len(pairs), pairs=pairs
        )


class _Adjacency(NamedTuple):
    """Where each node's list starts, its neighbours, and the edges that lead to them."""

    starts: Integers
    neighbours: Integers
    edges: Integers


def _adjacency(ends: Integers, size: int) -> _Adjacency:
    from scipy.sparse import coo_array

    edges = np.tile(np.arange(len(ends), dtype=np.int32), 2)
    both_ways = ends.T.ravel(), ends.T[::-1].ravel()
    matrix = coo_array((edges, both_ways), (size, size)).tocsr()
    return _Adjacency(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)


def _dissection_order(points: Array, ends: Integers) -> Integers:
    size = _padded(len(points))
    points = np.pad(points, [(0, size - len(points)), (0, 0)], mode="edge")
    # The small turn keeps the rows of a regular grid from tying.
    angles = np.pi * np.arange(dissection.DIRECTIONS) / dissection.DIRECTIONS + 1e-6
    orders = np.array([np.argsort(points @ [np.cos(a), np.sin(a)]) for a in angles], np.int32)
    graph = _adjacency(ends, size)
    call = dissection.dissect.bind(
        size=size,
        starts=graph.starts,
        neighbours=graph.neighbours,
        orders=orders,
        side=np.zeros(size + 3, np.int32),
        scratch=np.zeros(size + 3, np.int32),
        stack=np.zeros(dissection.STACK_SIZE, np.int64),
    )
    interruptibly(call, size)
    return np.asarray(orders[0])


class _Supernodal(Layout):
    """A mesh in the order of nested dissection, with supernodes of eight columns."""

    def __init__(self, grid: Grid, edges: Edges) -> None:
        super().__init__(grid, edges, _dissection_order(grid.points, edges.ends))
        self._graph = _adjacency(self.edges.ends, self.size)
        # The symbolic factorisation runs twice: to count each supernode's rows, then to list them.
        self._bounds = np.zeros(self.size // WIDTH + 1, np.int64)
        self._trace(self._bounds[1:], np.zeros(0, np.int32))
        np.cumsum(self._bounds, out=self._bounds)
        self._rows = np.zeros(self._bounds[-1], np.int32)
        self._trace(self._bounds[:-1].copy(), self._rows)
        self.factor_size = WIDTH * len(self._rows)
        self.steps_at_first = 1 + 100_000 // self.size

    def _trace(self, ends: Integers, rows: Integers) -> None:
        call = dissection.trace_fill.bind(
            size=self.size,
            starts=self._graph.starts,
            neighbours=self._graph.neighbours,
            parent=np.zeros(len(ends), np.int32),
            visited=np.zeros(len(ends), np.int32),
            ends=ends,
            record=len(rows),
            rows=rows,
        )
        call()

    def factorise(self, sums: Array, weights: Array, capacity: Array, factor: Array) -> Call:
        return supernodal.factorise.bind(
            size=self.size,
            starts=self._graph.starts,
            neighbours=self._graph.neighbours,
            edges=self._graph.edges,
            bounds=self._bounds,
            rows=self._rows,
            sums=sums,
            weights=weights,
            factor=factor,
            place=np.zeros(self.size, np.int64),
            lists=np.zeros(self.size, np.int64),
            work=aligned_zeros(supernodal.SCRATCH_SIZE),
        )

    def solve(self, capacity: Array, factor: Array, state: Array, pairs: Integers) -> Call:
        return supernodal.solve.bind(
            size=self.size,
            bounds=self._bounds,
            rows=self._rows,
            mass=self.mass,
            capacity=capacity,
            factor=factor,
            state=state,
            count=len(pairs),
            pairs=pairs,
        )


LAYOUTS: dict[str, Callable[[Grid, Edges], Layout]] = {
    "tridiagonal": _Tridiagonal,
    "supernodal": _Supernodal,
}
_known: weakref.WeakKeyDictionary[Grid, dict[bool, Layout]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()  # The threads of a batch all ask at once.


def layout_for(grid: Grid, repair: bool) -> Layout:
    """The layout that a grid asks for, which is kept for as long as the grid is."""
    with _lock:
        layouts = _known.setdefault(grid, {})
        repair = repair and grid.bad_edges > 0
        if repair not in layouts:
            edges = grid.repaired.edges if repair else grid.edges
            layouts[repair] = LAYOUTS[grid.layout](grid, edges)
        return layouts[repair]


def doubt_about_angles(grid: Grid, repair: bool) -> Iterator[str]:
    """What to say of edges that can make densities negative."""
    if not grid.bad_edges:
        return
    action = "This scheme takes the mesh as it is; the split scheme repairs it."
    if repair:
        action = (
            f"The run flips {grid.repaired.flipped} edges, and lets nothing diffuse along the "
            f"{grid.repaired.closed} that flips cannot mend."
        )
    yield (
        f"{grid.bad_edges} edges of the mesh face obtuse angles, which can make densities "
        f"negative. {action} mesh_outline makes meshes without any."
    )
