"""The axes of a state, which is `state[row, group, site]`.

The rows are the compartments, and then, where a run is under way, the counts of the named flows.
Without groups there is one. What is not people has no group, and is held in parts that add up.
"""

from __future__ import annotations

from spatialsir.arrays import Array


def over_groups(values: Array, axis: int = 1) -> Array:
    """The sum over the groups. With one it is a view, so a large result is not copied."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis=axis)


def single_group(values: Array, axis: int = 1) -> Array:
    """A view without the axis of groups, where there can be only one."""
    return values.squeeze(axis)
