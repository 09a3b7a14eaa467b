"""The arrays of a run on a grid, and the calls from which a scheme is put together."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.kernels import diffusion, march
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, Stage, aligned_zeros
from spatialsir.problem.setup import Setup
from spatialsir.solver.pde.layout import Layout

_ROWS_FOR_DIFFUSING = 5  # Two for its coefficient, and three for the stages of a step.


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
    return march.run_table.bind(count=len(ops), calls=calls, timing=timing).keeping(ops)


class Workspace:
    """`state` has a row for each compartment, count and field, and then rows for schemes to use.

    `preparation` collects the ops that need to run only when a problem's numbers change.
    """

    def __init__(self, setup: Setup, layout: Layout, lumped: bool) -> None:
        equations = setup.equations
        self.equations = equations
        self.infected = setup.model.infected
        self.layout = layout
        self.size = layout.size
        self.free_row = len(equations.rows) + len(equations.fields)
        # Rows that are never touched take up no memory.
        spare = _ROWS_FOR_DIFFUSING * len(equations.diffusion) + len(equations.transfers)
        self.state = aligned_zeros(self.free_row + spare, self.size)
        self.values = aligned_zeros(len(setup.system.slots()), WIDTH)
        self.sums, self.ones, self.zeros = aligned_zeros(3, self.size)
        self.ones[:] = 1.0
        self.edge_count = len(layout.edges.ends)
        # The tridiagonal solver reads a weight for every slot, the spare ones too.
        self.weights = np.zeros(max(self.edge_count, self.size))
        self.edge_mass = np.zeros(self.edge_count) if lumped else layout.edges.mass
        self.preparation: list[Op] = []
        self._absorbing = setup.inputs.boundary == "absorbing"
        self._capacities = aligned_zeros(2, self.size)  # For people, and for anything else.
        self._stamps: list[Array] = []

    def row_of(self, compartment: str) -> int:
        """Where a compartment is in the state."""
        return self.equations.compartments.index(compartment)

    def reserve(self, count: int) -> range:
        """Some rows for a scheme's own use."""
        self.free_row += count
        return range(self.free_row - count, self.free_row)

    def pointwise(self, stage: Stage | None, at: float = 0.5, length: float = 1.0) -> list[Op]:
        """Run a model's generated code over the nodes."""
        if not stage:
            return []
        return [Op(stage.bind(size=self.size, state=self.state, values=self.values), at, length)]

    def hold_boundary(self) -> list[Op]:
        """Empty an absorbing boundary of every diffusing compartment."""
        held = self.layout.boundary
        rows = map(self.row_of, self.equations.diffusion if self._absorbing else ())
        return [
            Op(diffusion.hold_at_zero.bind(count=len(held), held=held, values=self.state[row]))
            for row in rows
        ]

    def new_stamps(self) -> Array:
        """For each of a matrix's two factors, the step that it is for, or -1."""
        self._stamps.append(np.full(2, -1.0))
        return self._stamps[-1]

    def capacity_for(self, compartment: str) -> Array:
        """Each node's weight in a compartment's mobility. Negative marks a node held at 0."""
        return np.asarray(self._capacities[0 if compartment in self.equations.people else 1])

    def set_capacity(self, capacity: Array) -> None:
        """Weight the mobility of people by node, which voids every factor."""
        self._capacities[0] = capacity[self.layout.nodes]
        self._capacities[1] = 1.0
        if self._absorbing:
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
        call = diffusion.watch.bind(
            count=self._seen.size,
            current=self._rows,
            seen=self._seen,
            stamps=len(self._stamps),
            factored_for=self._stamps,
        )
        return Op(call)

    def solve(
        self, sources: Iterable[int], targets: Iterable[int], length: float = 1.0, factor: int = 0
    ) -> list[Op]:
        """Take a backward Euler step from source rows to target rows, with one of two factors."""
        space, layout = self._space, self._space.layout
        if factor not in self._factors:
            self._factors[factor] = aligned_zeros(layout.factor_size)
        entries = self._factors[factor]
        pairs = np.array(list(zip(sources, targets, strict=True)), np.int64)
        factorise = layout.factorise(space.sums, space.weights, self._capacity, entries)
        solve = layout.solve(self._capacity, entries, space.state, pairs)
        is_stale = Op(diffusion.is_stale.bind(factored_for=self._stamps[factor:]), length=length)
        return [*only_if(is_stale, [*self._assemble(length), Op(factorise)]), Op(solve)]

    def unlump(self, row: int) -> Op:
        """Prepare a row so that a solve has the full mass matrix on its right-hand side."""
        space = self._space
        call = diffusion.unlump.bind(
            size=space.size,
            edges=space.edge_count,
            ends=space.layout.edges.ends,
            edge_mass=space.edge_mass,
            mass=space.layout.mass,
            capacity=self._capacity,
            values=space.state[row],
            scratch=space.sums,
        )
        return Op(call)

    def _assemble(self, length: float) -> list[Op]:
        space, edges = self._space, self._space.layout.edges
        stiffness = diffusion.edge_weights.bind(
            edges=space.edge_count,
            ends=edges.ends,
            conductance=edges.conductance,
            capacity=self._capacity,
            profile=self._profile,
            coefficient=self._rows[0],
            weights=space.weights,
        )
        whole = diffusion.assemble.bind(
            size=space.size,
            edges=space.edge_count,
            ends=edges.ends,
            edge_mass=space.edge_mass,
            mass=space.layout.mass,
            capacity=self._capacity,
            loss=self._loss,
            sums=space.sums,
            weights=space.weights,
        )
        return [Op(stiffness), Op(whole, length=length)]
