"""Reading a schedule from inside a model's generated code."""

from __future__ import annotations

from spatialsir.kernels.lanes import WIDTH, Lanes, load
from spatialsir.kernels.stage import Floats, inlined

_LEVEL = WIDTH  # From a point's day to its level.
_POINT = 2 * WIDTH  # From one point to the next.


@inlined
def scheduled(t: float, values: Floats, slot: int) -> Lanes:
    """The level at time `t` of the schedule that `slot` points to.

    The slot holds where the schedule's table starts in `values`; the table holds its number of
    points and then a day and a level for each. A day that is repeated makes a step.
    """
    table = int(values[slot * WIDTH]) * WIDTH
    points = table + WIDTH
    low = 0
    high = int(values[table]) - 1
    if t < values[points]:
        return load(values, points + _LEVEL)
    if t >= values[points + _POINT * high]:
        return load(values, points + _POINT * high + _LEVEL)
    while high - low > 1:
        middle = (low + high) // 2
        if t < values[points + _POINT * middle]:
            high = middle
        else:
            low = middle
    earlier = points + _POINT * low
    later = earlier + _POINT
    part = (t - values[earlier]) / (values[later] - values[earlier])
    before = load(values, earlier + _LEVEL)
    return before + part * (load(values, later + _LEVEL) - before)
