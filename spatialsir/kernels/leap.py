"""A leap over many events, of second order in the mean and the spread, for any number of people.

Everyone first leaves with the hazards of the step's start. Then the hazards of its end correct that
by half their difference: where they have risen more leave, and where they have fallen some who left
are taken back. Those who arrived during the step are exposed for half of it. It is the random
correction of Hu and Li (Highly accurate tau-leaping methods with random corrections, 2009), in
binomial form, so nobody leaves twice and nothing turns negative.

Among few people a rise can hide a fall: a case that recovers and infects another in one step leaves
the hazard as it was, though half such infections should be taken back. So the hazards are also seen
when the leavers have left and not yet arrived, and the fall and the rise are made apart.

Arrays are by [row or flow, cell], and `size` cells wide. The cells in use are listed in `cells`.
"""

from __future__ import annotations

import math

from spatialsir.kernels.chance import (
    chance_of,
    exposure_of,
    first_carry,
    poisson,
    rounded,
    struck,
)
from spatialsir.kernels.pointers import shifted
from spatialsir.kernels.stage import Floats, Indices, Ints, inlined, stage

# The words of a flow. Its ends are offsets into the state, or OUTSIDE. The flows of one source
# stand together, each with the index after the LAST. Its counts are a range of pairs, each an
# offset and a sign.
SOURCE, TARGET, RATE, KIND, LAST, FIRST_COUNT, END_COUNT, FLOW = range(8)
OUTSIDE = -1
# A flow moves people, or amounts of what is not people, or makes people out of such amounts.
WHOLE, SMOOTH, MADE_WHOLE = range(3)
_FEW = 8.0  # Events in a step. Among more, a rise and a fall may be set against each other.


@inlined
def _taken(luck: Ints, kind: int, held: float, exposure: float) -> float:
    if kind == WHOLE:
        return struck(luck, held, exposure)
    mean = held * chance_of(max(exposure, 0.0))
    if kind == SMOOTH:
        return mean
    return min(rounded(mean, first_carry(luck))[0], float(math.floor(held)))


@inlined
def _entering(luck: Ints, kind: int, mean: float) -> float:
    return max(mean, 0.0) if kind == SMOOTH else poisson(luck, mean)


@inlined
def _thinned(luck: Ints, kind: int, moved: float, share: float) -> float:
    return moved * share if kind == SMOOTH else struck(luck, moved, exposure_of(share))


@inlined
def book(flow: Ints, counts: Ints, cell: int, amount: float, held: Floats, gained: Floats) -> None:
    """Add an amount to a flow's target and its counts."""
    if flow[TARGET] != OUTSIDE:
        held[flow[TARGET] + cell] += amount
        gained[flow[TARGET] + cell] += amount
    for k in range(flow[FIRST_COUNT], flow[END_COUNT]):
        held[counts[2 * k] + cell] += counts[2 * k + 1] * amount


@stage
def depart(
    dt: float,
    luck: Ints,
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    rates: Floats,
    held: Floats,
    stayed: Floats,
    hazards: Floats,
    moved: Floats,
    total: Floats,
) -> None:
    """Let people leave with the hazards of the step's start. `total[0]` gets the rates' sum."""
    in_all = 0.0
    for f in range(flow_count):
        flow = shifted(flows, f * FLOW)
        source, kind = flow[SOURCE], flow[KIND]
        is_first = f == 0 or flows[(f - 1) * FLOW + LAST] == f
        for k in range(count):
            cell = cells[k]
            rate = rates[flow[RATE] + cell]
            hazard = amount = 0.0
            if source == OUTSIDE:
                hazard = rate
                amount = _entering(luck, kind, rate * dt)
                in_all += rate
            else:
                n = held[source + cell]
                left = n if is_first else stayed[source + cell]
                if n > 0 and rate != 0:
                    hazard = rate / n
                    exposure = _own_exposure(flows, f, shifted(rates, cell), rate, dt / n, is_first)
                    amount = _taken(luck, kind, left, exposure)
                    in_all += rate
                stayed[source + cell] = left - amount
                if flow[LAST] == f + 1:
                    held[source + cell] = left - amount
            hazards[f * size + cell] = hazard
            moved[f * size + cell] = amount
    total[0] = in_all


@stage
def see_falls(
    dt: float,
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    rates: Floats,
    held: Floats,
    lows: Floats,
) -> None:
    """Note the hazards as they are before anyone arrives, where there are few events."""
    for f in range(flow_count):
        flow = shifted(flows, f * FLOW)
        for k in range(count):
            cell = cells[k]
            rate = rates[flow[RATE] + cell]
            n = 1.0 if flow[SOURCE] == OUTSIDE else held[flow[SOURCE] + cell]
            lows[f * size + cell] = rate / n if n > 0 and 0 <= rate * dt < _FEW else math.inf


@stage
def arrive(
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    counts: Ints,
    held: Floats,
    gained: Floats,
    moved: Floats,
) -> None:
    """Bring those who left to their targets."""
    for f in range(flow_count):
        for k in range(count):
            amount = moved[f * size + cells[k]]
            if amount != 0:
                book(shifted(flows, f * FLOW), counts, cells[k], amount, held, gained)


@inlined
def _own_exposure(
    flows: Ints, f: int, rates: Floats, rate: float, per_rate: float, is_first: bool
) -> float:
    """That to one of a source's competing flows, for those whom no earlier one has taken."""
    last = flows[f * FLOW + LAST]
    if is_first and last == f + 1:
        return rate * per_rate
    earlier = 0.0
    g = f - 1
    while g >= 0 and flows[g * FLOW + LAST] == last:
        earlier += rates[flows[g * FLOW + RATE]]
        g -= 1
    in_all = earlier
    for g in range(f, last):
        in_all += rates[flows[g * FLOW + RATE]]
    leaving = chance_of(in_all * per_rate) / in_all
    return exposure_of(leaving * rate / (1 - leaving * earlier))


@inlined
def _make(
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    counts: Ints,
    held: Floats,
    gained: Floats,
    moved: Floats,
) -> None:
    for f in range(flow_count):
        flow = shifted(flows, f * FLOW)
        for k in range(count):
            cell = cells[k]
            amount = moved[f * size + cell]
            if amount != 0:
                if flow[SOURCE] != OUTSIDE:  # Only round-off is cut off.
                    held[flow[SOURCE] + cell] = max(held[flow[SOURCE] + cell] - amount, 0.0)
                book(flow, counts, cell, amount, held, gained)


@stage
def take_back(
    luck: Ints,
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    counts: Ints,
    rates: Floats,
    held: Floats,
    gained: Floats,
    stayed: Floats,
    hazards: Floats,
    moved: Floats,
    lows: Floats,
    rises: Floats,
) -> None:
    """Find the hazards of the step's end, and undo what the first ones did too much."""
    for f in range(flow_count):
        flow = shifted(flows, f * FLOW)
        source = flow[SOURCE]
        for k in range(count):
            cell = cells[k]
            own = f * size + cell
            n = 1.0 if source == OUTSIDE else held[source + cell]
            before = hazards[own]
            after = rates[flow[RATE] + cell] / n if n > 0 else before
            hazards[own] = after
            low = min(before, after, lows[own])
            rises[own] = after - low
            if moved[own] != 0:
                share = (before - low) / (2 * before)
                moved[own] = -_thinned(luck, flow[KIND], moved[own], share) if share > 1e-12 else 0
                if source != OUTSIDE:
                    stayed[source + cell] -= moved[own]
    _make(count, cells, size, flow_count, flows, counts, held, gained, moved)


@stage
def catch_up(
    dt: float,
    luck: Ints,
    count: int,
    cells: Indices,
    size: int,
    flow_count: int,
    flows: Ints,
    counts: Ints,
    held: Floats,
    gained: Floats,
    stayed: Floats,
    hazards: Floats,
    moved: Floats,
    rises: Floats,
    arrived: Floats,
) -> None:
    """Expose those who stayed to half of any rise, and those who arrived to half a step."""
    for f in range(flow_count):
        flow = shifted(flows, f * FLOW)
        source, kind = flow[SOURCE], flow[KIND]
        is_first = f == 0 or flows[(f - 1) * FLOW + LAST] == f
        for k in range(count):
            cell = cells[k]
            own = f * size + cell
            if source == OUTSIDE:
                moved[own] = _entering(luck, kind, rises[own] * dt / 2)
                continue
            if is_first:
                arrived[cell] = held[source + cell] - stayed[source + cell]
            old = _taken(luck, kind, stayed[source + cell], rises[own] * dt / 2)
            new = _taken(luck, kind, arrived[cell], hazards[own] * dt / 2)
            stayed[source + cell] -= old
            arrived[cell] -= new
            moved[own] = old + new
    _make(count, cells, size, flow_count, flows, counts, held, gained, moved)


@stage
def share_out(
    groups: int,
    stride: int,
    sites: int,
    people_count: int,
    people: Ints,
    row: int,
    held: Floats,
) -> None:
    """Cut a row that is not people into a part for each group, as their head counts are."""
    for site in range(sites):
        amount = heads = 0.0
        for cell in range(site, groups * stride, stride):
            amount += held[row + cell]
            for k in range(people_count):
                heads += held[people[k] + cell]
        for cell in range(site, groups * stride if heads > 0 else 0, stride):
            own = 0.0
            for k in range(people_count):
                own += held[people[k] + cell]
            held[row + cell] = amount * own / heads
