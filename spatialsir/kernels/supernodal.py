"""A sparse symmetric factorisation in supernodes of eight columns, and solves with it.

Entry `e` of the factor is one vector: row `rows[e]` across its supernode's columns. A supernode's
first eight entries are the inverse of its diagonal block B, and the rest are the weights W below
the block, times that inverse. For an M-matrix every number is positive and nothing is subtracted.

That is one reason not to use SuperLU or qdldl. They find each pivot by subtraction, which loses the
row sums, and so people, when the step is long. The other is speed: a run is mostly solves, and in
whole vectors these are about four times as fast as qdldl's (docs/performance.md).
"""

from __future__ import annotations

from spatialsir.kernels.lanes import WIDTH, Lanes, flush, load, maximum, spread, store, total
from spatialsir.kernels.pointers import prefetch, shifted
from spatialsir.kernels.stage import Floats, Indices, Ints, inlined, stage

BLOCK = WIDTH * WIDTH
_AHEAD = 192  # Entries. A large factor comes from main memory, too slowly unless asked for early.
SCRATCH_SIZE = 2 * BLOCK + 2 * WIDTH
# A supernode has three numbers in `lists`: the first of those that wait to update it, the next in
# the queue that it waits in itself, and its own first entry for that update.
_HEAD, _LINK, _ENTRY = range(3)
_NONE = -1


@inlined
def _times(block: Floats, vector: Floats) -> Lanes:
    """The rows of an 8 x 8 block, weighted by eight numbers."""
    # Two sums, so that each addition need not wait for the one before.
    even = load(block, 0) * vector[0]
    odd = load(block, WIDTH) * vector[1]
    for k in range(2, WIDTH, 2):
        even += load(block, k * WIDTH) * vector[k]
        odd += load(block, (k + 1) * WIDTH) * vector[k + 1]
    return even + odd


@inlined
def _invert(block: Floats, sums: Floats, scratch: Floats) -> None:
    """Replace a block of weights by the inverse of the matrix with those weights and row sums."""
    steps = scratch  # The row operations so far, applied to the identity.
    inverse = shifted(scratch, BLOCK)
    for i in range(WIDTH):
        store(steps, i * WIDTH, 0.0)
        store(inverse, i * WIDTH, 0.0)
        steps[i * WIDTH + i] = 1.0
    for k in range(WIDTH):
        pivot = sums[k]  # Built up from the row sum, as Grassmann, Taksar and Heyman do.
        for j in range(k + 1, WIDTH):
            pivot += block[k * WIDTH + j]
        scale = 1 / pivot
        weights = load(block, k * WIDTH)
        step = load(steps, k * WIDTH)
        for i in range(k + 1, WIDTH):
            passed = block[k * WIDTH + i] * scale
            sums[i] += passed * sums[k]
            store(block, i * WIDTH, load(block, i * WIDTH) + passed * weights)
            store(steps, i * WIDTH, load(steps, i * WIDTH) + passed * step)
        for i in range(k + 1):
            part = steps[k * WIDTH + i] * scale * step
            store(inverse, i * WIDTH, load(inverse, i * WIDTH) + part)
    for i in range(0, BLOCK, WIDTH):
        store(block, i, load(inverse, i))


@inlined
def _eliminate(
    first: int,
    last: int,
    rows: Indices,
    own_sums: Floats,
    sums: Floats,
    factor: Floats,
    work: Floats,
) -> None:
    """Invert a supernode's diagonal block, and pass its row sums on to the rows below."""
    block = shifted(factor, first * WIDTH)
    block_sums = shifted(work, 2 * BLOCK)
    outward = load(own_sums, 0)
    for entry in range(first + WIDTH, last):
        outward += load(factor, entry * WIDTH)
    store(block_sums, 0, outward)
    _invert(block, block_sums, work)
    passed = _times(block, own_sums)
    for entry in range(first + WIDTH, last):
        sums[rows[entry]] += total(load(factor, entry * WIDTH) * passed)


@inlined
def _update(
    block: Floats, first: int, last: int, rows: Indices, place: Ints, factor: Floats, work: Floats
) -> int:
    """Add an earlier supernode's share to the one with `rows[first]`. Return its next entry."""
    column = shifted(work, BLOCK)
    for k in range(0, BLOCK, WIDTH):
        store(work, k, 0.0)
    following = first
    while following < last and rows[following] // WIDTH == rows[first] // WIDTH:
        store(column, 0, _times(block, shifted(factor, following * WIDTH)))
        for k in range(WIDTH):
            work[k * WIDTH + rows[following] % WIDTH] = column[k]
        following += 1
    for entry in range(first, last):
        at = place[rows[entry]]
        store(factor, at, load(factor, at) + _times(work, shifted(factor, entry * WIDTH)))
    return following


@inlined
def _enlist(supernode: int, entry: int, bounds: Ints, rows: Indices, lists: Ints) -> None:
    """Queue a supernode with the next one that it updates."""
    if entry < bounds[supernode + 1]:
        target = rows[entry] // WIDTH
        lists[3 * supernode + _LINK] = lists[3 * target + _HEAD]
        lists[3 * supernode + _ENTRY] = entry
        lists[3 * target + _HEAD] = supernode


@stage
def factorise(
    size: int,
    starts: Indices,
    neighbours: Indices,
    edges: Indices,
    bounds: Ints,
    rows: Indices,
    sums: Floats,
    weights: Floats,
    factor: Floats,
    place: Ints,
    lists: Ints,
    work: Floats,
) -> None:
    """Factorise left-looking: each supernode gathers from the earlier ones. `sums` is used up."""
    supernodes = size // WIDTH
    for supernode in range(supernodes):
        lists[3 * supernode + _HEAD] = _NONE
    for supernode in range(supernodes):
        first, last = bounds[supernode], bounds[supernode + 1]
        column = supernode * WIDTH
        for entry in range(first, last):
            place[rows[entry]] = entry * WIDTH
            store(factor, entry * WIDTH, 0.0)
        for k in range(WIDTH):
            for entry in range(starts[column + k], starts[column + k + 1]):
                if neighbours[entry] >= column:
                    factor[place[neighbours[entry]] + k] = weights[edges[entry]]
        source = lists[3 * supernode + _HEAD]
        while source >= 0:
            link = lists[3 * source + _LINK]  # `_enlist` is about to overwrite it.
            block = shifted(factor, bounds[source] * WIDTH)
            start = lists[3 * source + _ENTRY]
            end = bounds[source + 1]
            following = _update(block, start, end, rows, place, factor, work)
            _enlist(source, following, bounds, rows, lists)
            source = link
        _eliminate(first, last, rows, shifted(sums, column), sums, factor, work)
        _enlist(supernode, first + WIDTH, bounds, rows, lists)
    # The updates needed the plain weights. The solves need them times the block's inverse.
    for supernode in range(supernodes):
        block = shifted(factor, bounds[supernode] * WIDTH)
        for entry in range(bounds[supernode] + WIDTH, bounds[supernode + 1]):
            store(factor, entry * WIDTH, _times(block, shifted(factor, entry * WIDTH)))


@inlined
def _forward(supernode: int, bounds: Ints, rows: Indices, factor: Floats, values: Floats) -> None:
    """One supernode of the forward substitution."""
    own = load(values, supernode * WIDTH)
    for entry in range(bounds[supernode] + WIDTH, bounds[supernode + 1]):
        prefetch(factor, (entry + _AHEAD) * WIDTH)
        values[rows[entry]] += total(load(factor, entry * WIDTH) * own)


@inlined
def _backward(supernode: int, bounds: Ints, rows: Indices, factor: Floats, values: Floats) -> None:
    """One supernode of the back substitution."""
    first = bounds[supernode]
    entry = bounds[supernode + 1] - 1
    even = spread(0.0)
    odd = spread(0.0)
    while entry > first:  # Downwards, so that the whole sweep reads memory in one direction.
        prefetch(factor, (entry - _AHEAD) * WIDTH)
        prefetch(factor, (entry - _AHEAD - 1) * WIDTH)
        even += load(factor, entry * WIDTH) * values[rows[entry]]
        odd += load(factor, (entry - 1) * WIDTH) * values[rows[entry - 1]]
        entry -= 2
    if entry == first:
        even += load(factor, entry * WIDTH) * values[rows[entry]]
    store(values, supernode * WIDTH, even + odd)


@stage
def solve(
    size: int,
    bounds: Ints,
    rows: Indices,
    mass: Floats,
    capacity: Floats,
    factor: Floats,
    state: Floats,
    count: int,
    pairs: Ints,
) -> None:
    """Solve for each pair of a source row and a target row, in one pass over the factor."""
    for pair in range(count):
        source, target = pairs[2 * pair] * size, pairs[2 * pair + 1] * size
        for i in range(0, size, WIDTH):
            store(state, target + i, load(state, source + i) * load(mass, i))
    for supernode in range(size // WIDTH):
        for pair in range(count):
            values = shifted(state, pairs[2 * pair + 1] * size)
            _forward(supernode, bounds, rows, factor, values)
    for supernode in range(size // WIDTH - 1, -1, -1):
        for pair in range(count):
            values = shifted(state, pairs[2 * pair + 1] * size)
            _backward(supernode, bounds, rows, factor, values)
    for pair in range(count):
        target = pairs[2 * pair + 1] * size
        for i in range(0, size, WIDTH):
            # A negative capacity marks a node that is held at 0.
            scaled = load(state, target + i) * maximum(load(capacity, i), 0.0)
            store(state, target + i, flush(scaled))
