"""Reading a schedule from inside a model's generated code."""

from __future__ import annotations

from spatialsir.kernels.lanes import WIDTH, Lanes, load
from spatialsir.kernels.stage import Floats, inlined


@inlined
def scheduled(t: float, values: Floats, slot: int) -> Lanes:
    """The level at time `t` of the schedule that `slot` points to.

    The slot holds where the schedule's table starts in `values`; the table holds its number of
    points and then a day and a level for each. A day that is repeated makes a step.
    """
    table = int(values[slot * WIDTH]) * WIDTH
    points, low = table + WIDTH, 0
    high = int(values[table]) - 1
    if t < values[points]:
        return load(values, points + WIDTH)
    if t >= values[points + 2 * WIDTH * high]:
        return load(values, points + 2 * WIDTH * high + WIDTH)
    while high - low > 1:
        middle = (low + high) // 2
        if t < values[points + 2 * WIDTH * middle]:
            high = middle
        else:
            low = middle
    at = points + 2 * WIDTH * low
    part = (t - values[at]) / (values[at + 2 * WIDTH] - values[at])
    before = load(values, at + WIDTH)
    return before + part * (load(values, at + 3 * WIDTH) - before)
