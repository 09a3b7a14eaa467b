"""The error that its nodes give a run, from finer domains in the same steps.

The steps' own error is nearly the same on each, and drops out. So they can be long ones.
"""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array
from spatialsir.problem.setup import Setup
from spatialsir.problem.state import over_groups
from spatialsir.solver.accuracy.errors import ORDER_IN_SPACE
from spatialsir.space.domain import Domain, grid_of

# Either gives four times the nodes. The more parts, the less the order matters.
_PARTS_BY_DIMENSION = {1: 4, 2: 2}
# The share of the largest difference between neighbours that halving the edges must not leave.
_JUMP = 0.9
_NO_DIFFERENCE = 0.02  # Of the largest value. Keeping each district's head count makes such steps.


def first_parts(domain: Domain) -> int:
    """Into how many parts to cut the edges for a first comparison."""
    return _PARTS_BY_DIMENSION[grid_of(domain).dimensions]


def order_between(coarse: Setup, fine: Setup) -> float:
    """The power of the spacing to expect of the error, which is lower if the data jump.

    A node stands wholly on one side of a jump, so on a line that is misplaced by a share of the
    spacing. Along a border on a mesh, such errors partly cancel.
    """
    before, after = _largest_steps(coarse), _largest_steps(fine)
    if not any(after[key] > max(_JUMP * before.get(key, 0.0), _NO_DIFFERENCE) for key in after):
        return ORDER_IN_SPACE
    return (1 + fine.sites.as_grid("Refining").dimensions) / 2


def _largest_steps(setup: Setup) -> dict[str, float]:
    """The largest difference along an edge of each field and initial value, over its largest."""
    first, second = np.ascontiguousarray(setup.sites.as_grid("Refining").edges.ends.T)
    data: dict[str, Array] = dict(
        zip(setup.model.compartments, over_groups(setup.initial.state), strict=True)
    )
    data |= {key: setup.system.fields[key] for key in setup.equations.fields}
    return {
        key: float(np.abs(values[first] - values[second]).max() / np.abs(values).max())
        for key, values in data.items()
        if values.any()
    }
