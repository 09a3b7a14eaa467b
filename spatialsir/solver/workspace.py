"""The arrays of a run on a domain, and the calls from which a scheme is put together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialsir.kernels import diffusion, march
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, Stage, aligned_zeros
from spatialsir.solver.layout import Layout
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array


class Op(NamedTuple):
    """A call, made at a fraction of the step and given a fraction of its length.

    The next `guards` ops run only if it returns true.
    """

    call: Call
    at: float = 0.5
    length: float = 1.0
    guards: int = 0


def only_if(test: Op, ops: list[Op]) -> list[Op]:
    """Ops that run when a test passes."""
    return [test._replace(guards=len(ops)), *ops]


def program(ops: list[Op]) -> Call:
    """One call that runs all the ops."""
    calls = np.array([(op.call.address, op.guards) for op in ops], np.int64)
    timing = np.array([(op.at, op.length) for op in ops], float)
    return march.run_table.bind(len(ops), calls, timing, keep=ops)


class Workspace:
    """`state` has a row for each compartment, count and field, and then rows for schemes to use."""

    def __init__(self, problem: Problem, layout: Layout, lumped: bool) -> None:
        self.equations, self.layout, self.size = problem._system.equations, layout, layout.size
        self.infected, self.absorbing = problem.model.infected, problem.boundary == "absorbing"
        self.free_row = len(self.equations.rows) + len(self.equations.fields)
        # Rows that are never touched take up no memory.
        spare = 5 * len(self.equations.diffusion) + len(self.equations.transfers)
        self.state = aligned_zeros(self.free_row + spare, self.size)
        self.values = aligned_zeros(len(problem._system.slots()), WIDTH)
        self._capacities = aligned_zeros(2, self.size)  # For people, and for anything else.
        self.sums, self.ones, self.zeros = aligned_zeros(3, self.size)
        self.ones[:] = 1.0
        edges = len(layout.conductance)
        self.weights = np.zeros(max(edges, self.size))
        self.overlap = np.zeros(edges) if lumped else layout.overlap
        self.setup: list[Op] = []
        self._stamps: list[Array] = []

    def row_of(self, compartment: str) -> int:
        """Where a compartment is in the state."""
        return self.equations.compartments.index(compartment)

    def reserve(self, count: int) -> int:
        """The first of some rows for a scheme's own use."""
        self.free_row += count
        return self.free_row - count

    def pointwise(self, stage: Stage | None, at: float = 0.5, length: float = 1.0) -> list[Op]:
        """Run a model's generated code over the nodes."""
        return [Op(stage.bind(self.size, self.state, self.values), at, length)] if stage else []

    def hold_boundary(self) -> list[Op]:
        """Empty an absorbing boundary of every diffusing compartment."""
        held, rows = self.layout.boundary, map(self.row_of, self.equations.diffusion)
        calls = (diffusion.hold_at_zero.bind(len(held), held, self.state[row]) for row in rows)
        return [*map(Op, calls)] if self.absorbing else []

    def new_stamps(self) -> Array:
        """For each of a matrix's two factors, the step that it is for, or -1."""
        self._stamps.append(np.full(2, -1.0))
        return self._stamps[-1]

    def capacity_for(self, compartment: str) -> Array:
        """Each node's weight in a compartment's mobility. Negative marks a node held at 0."""
        return np.asarray(self._capacities[int(compartment not in self.equations.people)])

    def set_capacity(self, capacity: Array) -> None:
        """Weight the mobility of people by node."""
        self._capacities[0] = capacity[self.layout.nodes]
        self._capacities[1] = 1.0
        if self.absorbing:
            self._capacities[:, self.layout.boundary] *= -1
        for stamps in self._stamps:
            stamps[:] = -1.0


class Matrix:
    """M(1 + k·loss) + kK, which is factorised when needed. Two rows of the state define it.

    The first is the coefficient. The second is its `profile`, or else a loss per head.
    """

    def __init__(
        self, space: Workspace, row: int, compartment: str, *, profile: bool = False
    ) -> None:
        self._space = space
        self._rows = space.state[row : row + 2]
        self._profile = self._rows[1] if profile else space.ones
        self._loss = space.zeros if profile else self._rows[1]
        self._capacity = space.capacity_for(compartment)
        self._stamps = space.new_stamps()
        self._seen = np.zeros(2 * space.size)
        self._factors: dict[int, Array] = {}

    def watch(self) -> Op:
        """Notice whether the two rows have changed."""
        return Op(diffusion.watch.bind(self._seen.size, self._rows, self._seen, 2, self._stamps))

    def solve(self, pairs: list[tuple[int, int]], length: float = 1.0, factor: int = 0) -> list[Op]:
        """Take a backward Euler step from source rows to target rows, with one of two factors."""
        space, layout = self._space, self._space.layout
        if factor not in self._factors:
            self._factors[factor] = aligned_zeros(layout.factor_size)
        entries = self._factors[factor]
        factorise = layout.factorise(space.sums, space.weights, self._capacity, entries)
        solve = layout.solve(self._capacity, entries, space.state, np.array(pairs, np.int64))
        is_stale = Op(diffusion.is_stale.bind(self._stamps[factor:]), length=length)
        return [*only_if(is_stale, [*self._assemble(length), Op(factorise)]), Op(solve)]

    def _assemble(self, length: float) -> list[Op]:
        space, layout = self._space, self._space.layout
        edges = len(layout.conductance)
        stiffness = diffusion.edge_weights.bind(
            edges,
            layout.ends,
            layout.conductance,
            self._capacity,
            self._profile,
            self._rows[0],
            space.weights,
        )
        whole = diffusion.assemble.bind(
            space.size,
            edges,
            layout.ends,
            space.overlap,
            layout.mass,
            self._capacity,
            self._loss,
            space.sums,
            space.weights,
        )
        return [Op(stiffness), Op(whole, length=length)]
