"""The compiled derivative of a well-mixed model."""

from __future__ import annotations

import numpy as np

from spatialsir.kernels import rationing
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import Call, aligned_zeros
from spatialsir.solver import reactions
from spatialsir.solver.equations import Equations
from spatialsir.space.domain import Array


def bound_derivative(equations: Equations, state: Array, values: Array) -> Call:
    """The call that writes the change of `state`. The integrator sets its first two words."""
    transfers, compartments = equations.transfers, equations.compartments
    rates = aligned_zeros(len(transfers), WIDTH) if equations.overdrawn else state
    plain = reactions.derivative(equations).bind(0, 0, state, values, rates)
    if not equations.overdrawn:
        return plain
    rows = {name: row for row, name in enumerate([*compartments, None])}
    ends = np.array([(rows[each.source], rows[each.target]) for each in transfers], np.int64)
    counted = [
        (equations.counters.index(counter), index, -1 if each.backwards else 1)
        for index, each in enumerate(transfers)
        for counter in each.counters
    ]
    return rationing.derivative.bind(
        0,
        0,
        state,
        plain,
        len(equations.overdrawn),
        np.array([rows[each] for each in equations.overdrawn], np.int64),
        len(compartments),
        len(equations.counters),
        len(transfers),
        ends,
        len(counted),
        np.array(counted, np.int64),
        rates,
        aligned_zeros(3, len(rows), WIDTH),
    )
