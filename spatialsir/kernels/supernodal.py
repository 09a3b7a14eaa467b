"""A sparse symmetric factorisation in panels of eight columns, and solves with it.

Entry `e` of the factor is one vector: row `rows[e]` across its panel's columns. A panel's first
eight entries are the inverse of its diagonal block B, and the rest are the weights W below the
block, times that inverse. For an M-matrix every number is positive and nothing is ever subtracted.
"""

from __future__ import annotations

from spatialsir.kernels.lanes import WIDTH, Lanes, flush, load, maximum, spread, store, total
from spatialsir.kernels.pointers import prefetch, shifted
from spatialsir.kernels.stage import Floats, Indices, Ints, inlined, stage

BLOCK = WIDTH * WIDTH
_AHEAD = 192  # Entries. A large factor comes from main memory, too slowly unless asked for early.
SCRATCH_SIZE = 2 * BLOCK + 2 * WIDTH


@inlined
def _times(block: Floats, vector: Floats) -> Lanes:
    """The rows of an 8 x 8 block, weighted by eight numbers."""
    even, odd = load(block, 0) * vector[0], load(block, WIDTH) * vector[1]
    for k in range(2, WIDTH, 2):
        even += load(block, k * WIDTH) * vector[k]
        odd += load(block, (k + 1) * WIDTH) * vector[k + 1]
    return even + odd


@inlined
def _invert(block: Floats, sums: Floats, scratch: Floats) -> None:
    """Replace a block of weights by the inverse of the matrix with those weights and row sums."""
    steps, inverse = scratch, shifted(scratch, BLOCK)
    for i in range(WIDTH):
        store(steps, i * WIDTH, 0.0)
        store(inverse, i * WIDTH, 0.0)
        steps[i * WIDTH + i] = 1.0
    for k in range(WIDTH):
        pivot = sums[k]
        for j in range(k + 1, WIDTH):
            pivot += block[k * WIDTH + j]
        scale, weights, step = 1 / pivot, load(block, k * WIDTH), load(steps, k * WIDTH)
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
    """Invert a panel's diagonal block, and pass its row sums on to the rows below."""
    block, block_sums = shifted(factor, first * WIDTH), shifted(work, 2 * BLOCK)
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
    """Add an earlier panel's share to the one that holds `rows[first]`. Return its next entry."""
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
def _enlist(panel: int, entry: int, bounds: Ints, rows: Indices, lists: Ints) -> None:
    """Queue a panel with the next one that it updates. `lists` holds head, link and entry."""
    if entry < bounds[panel + 1]:
        target = rows[entry] // WIDTH
        lists[3 * panel + 1], lists[3 * panel + 2] = lists[3 * target], entry
        lists[3 * target] = panel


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
    """Factorise panel by panel, each gathering from the earlier ones. `sums` is used up."""
    panels = size // WIDTH
    for panel in range(panels):
        lists[3 * panel] = -1
    for panel in range(panels):
        first, last, column = bounds[panel], bounds[panel + 1], panel * WIDTH
        for entry in range(first, last):
            place[rows[entry]] = entry * WIDTH
            store(factor, entry * WIDTH, 0.0)
        for k in range(WIDTH):
            for entry in range(starts[column + k], starts[column + k + 1]):
                if neighbours[entry] >= column:
                    factor[place[neighbours[entry]] + k] = weights[edges[entry]]
        source = lists[3 * panel]
        while source >= 0:
            block, link = shifted(factor, bounds[source] * WIDTH), lists[3 * source + 1]
            end = bounds[source + 1]
            following = _update(block, lists[3 * source + 2], end, rows, place, factor, work)
            _enlist(source, following, bounds, rows, lists)
            source = link
        _eliminate(first, last, rows, shifted(sums, column), sums, factor, work)
        _enlist(panel, first + WIDTH, bounds, rows, lists)
    for panel in range(panels):
        block = shifted(factor, bounds[panel] * WIDTH)
        for entry in range(bounds[panel] + WIDTH, bounds[panel + 1]):
            store(factor, entry * WIDTH, _times(block, shifted(factor, entry * WIDTH)))


@inlined
def _push(panel: int, bounds: Ints, rows: Indices, factor: Floats, values: Floats) -> None:
    own = load(values, panel * WIDTH)
    for entry in range(bounds[panel] + WIDTH, bounds[panel + 1]):
        prefetch(factor, (entry + _AHEAD) * WIDTH)
        values[rows[entry]] += total(load(factor, entry * WIDTH) * own)


@inlined
def _pull(panel: int, bounds: Ints, rows: Indices, factor: Floats, values: Floats) -> None:
    first, entry = bounds[panel], bounds[panel + 1] - 1
    even, odd = spread(0.0), spread(0.0)
    while entry > first:  # Downwards, so that the whole sweep reads memory in one direction.
        prefetch(factor, (entry - _AHEAD) * WIDTH)
        prefetch(factor, (entry - _AHEAD - 1) * WIDTH)
        even += load(factor, entry * WIDTH) * values[rows[entry]]
        odd += load(factor, (entry - 1) * WIDTH) * values[rows[entry - 1]]
        entry -= 2
    if entry == first:
        even += load(factor, entry * WIDTH) * values[rows[entry]]
    store(values, panel * WIDTH, even + odd)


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
    for panel in range(size // WIDTH):
        for pair in range(count):
            _push(panel, bounds, rows, factor, shifted(state, pairs[2 * pair + 1] * size))
    for panel in range(size // WIDTH - 1, -1, -1):
        for pair in range(count):
            _pull(panel, bounds, rows, factor, shifted(state, pairs[2 * pair + 1] * size))
    for pair in range(count):
        target = pairs[2 * pair + 1] * size
        for i in range(0, size, WIDTH):
            scaled = load(state, target + i) * maximum(load(capacity, i), 0.0)
            store(state, target + i, flush(scaled))
