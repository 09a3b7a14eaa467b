"""The axes of a state, which is `state[row, group, site]`.

The rows are the compartments, and then, where a run is under way, the counts of the named flows.
No public argument divides a population yet, so there is one group. The axis is carried from the
initial state through the integrators to the results, and is taken off by these two functions only.
"""

from __future__ import annotations

from spatialsir.arrays import Array

GROUPS = 1


def over_groups(values: Array, axis: int = 1) -> Array:
    """The sum over the groups. With one it is a view, so a large result is not copied."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis=axis)


def single_group(values: Array, axis: int = 1) -> Array:
    """A view without the axis of groups, for code that does not provide for several."""
    return values.squeeze(axis)
