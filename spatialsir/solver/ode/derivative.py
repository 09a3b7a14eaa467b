"""The compiled derivative of a well-mixed model."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.codegen import reactions
from spatialsir.kernels import rationing
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, aligned_zeros
from spatialsir.problem.equations import Equations


def bound_derivative(equations: Equations, state: Array, values: Array) -> Call:
    """The call that writes the change of `state`. The integrator sets `values_at` and `out`."""
    rates = aligned_zeros(len(equations.actual), WIDTH) if equations.overdrawn else state
    plain = reactions.derivative(equations).bind(
        values_at=0, out=0, state=state, all_values=values, aside=rates
    )
    if not equations.overdrawn:
        return plain
    arguments = _for_rationing(equations, rates)
    return rationing.derivative.bind(values_at=0, out=0, state=state, plain=plain, **arguments)


def rationing_of_cells(equations: Equations, state: Array, changes: int) -> Call:
    """The call that mends the changes of `state[row, cell]`, which start at a row of it."""
    return rationing.among_cells.bind(
        size=state.shape[1],
        state=state,
        changes=state[changes:],
        vector=aligned_zeros(len(equations.compartments) + len(equations.rows), WIDTH),
        **_for_rationing(equations, aligned_zeros(len(equations.actual), WIDTH)),
    )


def _for_rationing(equations: Equations, rates: Array) -> dict[str, int | Array | Integers]:
    transfers = equations.actual
    rows = {name: row for row, name in enumerate([*equations.compartments, None])}
    ends = [(rows[each.source], rows[each.target]) for each in transfers]
    counted = [
        (equations.counters.index(counter), index, -1 if each.backwards else 1)
        for index, each in enumerate(transfers)
        for counter in each.counters
    ]
    return {
        "watches": len(equations.overdrawn),
        "watched": np.array([rows[each] for each in equations.overdrawn], np.int64),
        "compartments": len(equations.compartments),
        "counters": len(equations.rows) - len(equations.compartments),
        "transfers": len(transfers),
        "ends": np.array(ends, np.int64),
        "tallies": len(counted),
        "counted": np.array(counted, np.int64),
        "rates": rates,
        "scratch": aligned_zeros(3, len(rows), WIDTH),
    }
