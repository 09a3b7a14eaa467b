"""Nested dissection of a mesh by straight cuts, into panels of exactly eight nodes."""

from __future__ import annotations

import math

from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.pointers import shifted
from spatialsir.kernels.stage import Indices, Ints, inlined, stage

DIRECTIONS = 6
STACK_SIZE = 4096
_NEAR, _FAR, _SEPARATOR = range(3)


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
    """Add the nodes nearest to the cut until the separator is a whole number of panels."""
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
    """Sort by side, keeping the order within each."""
    scratch[_NEAR], scratch[_FAR], scratch[_SEPARATOR] = 3, 3 + near, 3 + near + far
    for i in range(count):
        scratch[scratch[side[order[i]]]] = order[i]
        scratch[side[order[i]]] += 1
    for i in range(count):
        order[i] = scratch[3 + i]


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
    stack[0], stack[1], depth = 0, size, 2
    while depth:
        depth -= 2
        first, count = stack[depth], stack[depth + 1]
        if count <= WIDTH:
            continue
        near = WIDTH * max(1, int((count - math.sqrt(count)) / (2 * WIDTH) + 0.5))
        best, fewest = 0, count
        for direction in range(DIRECTIONS):
            order = shifted(orders, direction * size + first)
            touching = _label(order, count, near, starts, neighbours, side)
            if touching < fewest:
                best, fewest = direction, touching
        order = shifted(orders, best * size + first)
        _label(order, count, near, starts, neighbours, side)
        far = count - near - _fill_separator(order, near, fewest, side)
        for direction in range(DIRECTIONS):
            _partition(shifted(orders, direction * size + first), count, near, far, side, scratch)
        stack[depth], stack[depth + 1] = first, near
        stack[depth + 2], stack[depth + 3] = first + near, far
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
    """Advance `ends[panel]` once for each row of the factor there, listing the rows on request.

    A row appears in its own panel, and in each on the way up the elimination tree from a neighbour.
    """
    for panel in range(size // WIDTH):
        parent[panel] = visited[panel] = -1
    for row in range(size):
        own = row // WIDTH
        for entry in range(starts[row] - 1, starts[row + 1]):
            panel = own if entry < starts[row] else neighbours[entry] // WIDTH
            while panel <= own and visited[panel] != row:
                visited[panel] = row
                if record:
                    rows[ends[panel]] = row
                ends[panel] += 1
                if panel < own:
                    if parent[panel] < 0:
                        parent[panel] = own
                    panel = int(parent[panel])
