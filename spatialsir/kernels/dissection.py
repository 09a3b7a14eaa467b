"""Nested dissection of a mesh by straight cuts, into supernodes of exactly eight nodes.

A general ordering, such as METIS's, gives separators of any size, and `supernodal` needs whole
vectors of eight. Nor has pymetis a wheel for every platform. A mesh's nodes have positions, so a
few straight cuts stand in for a graph partitioner.
"""

from __future__ import annotations

import math

from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.pointers import shifted
from spatialsir.kernels.stage import Indices, Ints, inlined, stage

DIRECTIONS = 6  # Of the cuts that are tried for each part.
STACK_SIZE = 4096  # Two numbers for each level. Parts about halve, so this is ample.
_NEAR, _FAR, _SEPARATOR = range(3)
_SIDES = 3


@inlined
def _label(
    order: Indices, count: int, near: int, starts: Indices, neighbours: Indices, side: Indices
) -> int:
    """Put the first `near` nodes on one side, and count the others that touch them."""
    for i in range(count):
        side[order[i]] = _NEAR if i < near else _FAR
    touching = 0
    for i in range(near, count):
        node = order[i]
        for entry in range(starts[node], starts[node + 1]):
            if side[neighbours[entry]] == _NEAR:
                side[node] = _SEPARATOR
                touching += 1
                break
    return touching


@inlined
def _fill_separator(order: Indices, near: int, touching: int, side: Indices) -> int:
    """Add the nodes nearest to the cut until the separator is a whole number of supernodes."""
    i = near
    while touching % WIDTH:
        if side[order[i]] == _FAR:
            side[order[i]] = _SEPARATOR
            touching += 1
        i += 1
    return touching


@inlined
def _partition(
    order: Indices, count: int, near: int, far: int, side: Indices, scratch: Indices
) -> None:
    """Sort by side, keeping the order within each. `scratch` opens with each side's next place."""
    scratch[_NEAR] = _SIDES
    scratch[_FAR] = _SIDES + near
    scratch[_SEPARATOR] = _SIDES + near + far
    for i in range(count):
        node = order[i]
        place = scratch[side[node]]
        scratch[place] = node
        scratch[side[node]] += 1
    for i in range(count):
        order[i] = scratch[_SIDES + i]


@stage
def dissect(
    size: int,
    starts: Indices,
    neighbours: Indices,
    orders: Indices,
    side: Indices,
    scratch: Indices,
    stack: Ints,
) -> None:
    """Rearrange `orders`, the nodes sorted along each direction, into elimination orders.

    A part is cut across whichever direction needs the fewest nodes to separate its two sides. The
    sides come first, then the separator. A part touches only separators, so `side` is never stale.
    """
    # The stack holds the first place and the count of each part that is still to be cut.
    stack[0] = 0
    stack[1] = size
    depth = 2
    while depth:
        depth -= 2
        first = stack[depth]
        count = stack[depth + 1]
        if count <= WIDTH:
            continue
        # Half of what a separator of about √count nodes leaves, in whole supernodes.
        near = WIDTH * max(1, int((count - math.sqrt(count)) / (2 * WIDTH) + 0.5))
        best = 0
        fewest = count
        for direction in range(DIRECTIONS):
            order = shifted(orders, direction * size + first)
            touching = _label(order, count, near, starts, neighbours, side)
            if touching < fewest:
                best = direction
                fewest = touching
        order = shifted(orders, best * size + first)
        _label(order, count, near, starts, neighbours, side)
        far = count - near - _fill_separator(order, near, fewest, side)
        for direction in range(DIRECTIONS):
            order = shifted(orders, direction * size + first)
            _partition(order, count, near, far, side, scratch)
        stack[depth] = first
        stack[depth + 1] = near
        stack[depth + 2] = first + near
        stack[depth + 3] = far
        depth += 4


@stage
def trace_fill(
    size: int,
    starts: Indices,
    neighbours: Indices,
    parent: Indices,
    visited: Indices,
    ends: Ints,
    record: int,
    rows: Indices,
) -> None:
    """The symbolic factorisation: advance `ends[supernode]` for each row of the factor there.

    With `record`, list the rows too. A row appears in its own supernode, and in each on the way up
    the elimination tree from a neighbour.
    """
    for supernode in range(size // WIDTH):
        parent[supernode] = -1
        visited[supernode] = -1
    for row in range(size):
        own = row // WIDTH
        # The turn before the first neighbour's is for the row itself.
        for entry in range(starts[row] - 1, starts[row + 1]):
            supernode = own if entry < starts[row] else neighbours[entry] // WIDTH
            while supernode <= own and visited[supernode] != row:
                visited[supernode] = row
                if record:
                    rows[ends[supernode]] = row
                ends[supernode] += 1
                if supernode < own:
                    if parent[supernode] < 0:
                        parent[supernode] = own
                    supernode = int(parent[supernode])
