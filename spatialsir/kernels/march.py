"""The time loop on a domain: run a table of stages once a step, and save frames."""

from __future__ import annotations

import math

from spatialsir.kernels.lanes import WIDTH, load, spread, total
from spatialsir.kernels.pointers import as_ints, avoid_subnormals, invoke, restore_mode, shifted
from spatialsir.kernels.stage import Floats, Indices, Ints, stage

# The cursor: where the loop is, and how many steps it may take.
LEG, STEP, FRAME, BUDGET, CURSOR_SIZE = range(5)
PAUSED, FINISHED, NOT_FINITE = range(3)


@stage
def run_table(t: float, dt: float, count: int, calls: Ints, timing: Floats) -> None:
    """Run each call at its own fraction of the step, for its own fraction of it.

    `calls` holds pairs: a call, and how many after it to skip when it returns 0.
    """
    row = 0
    while row < count:
        call = as_ints(calls[2 * row])
        start = t + timing[2 * row] * dt
        length = timing[2 * row + 1] * dt
        if invoke(call, start, length) == 0:
            row += calls[2 * row + 1]
        row += 1


@stage
def march(
    step: Ints,
    save: Ints,
    legs: int,
    starts: Floats,
    sizes: Floats,
    counts: Ints,
    saves: Ints,
    room: int,
    cursor: Ints,
) -> int:
    """Step through the legs until they end, the budget is spent or `room` frames are saved.

    The budget brings it back to Python now and then, which alone can act on Ctrl-C.
    """
    mode = avoid_subnormals()
    status = PAUSED
    while status == PAUSED and cursor[BUDGET] > 0 and cursor[FRAME] < room:
        leg = cursor[LEG]
        if cursor[STEP] < counts[leg]:
            invoke(step, starts[leg] + cursor[STEP] * sizes[leg], sizes[leg])
            cursor[STEP] += 1
            cursor[BUDGET] -= 1
        elif saves[leg] and invoke(save, 0.0, 0.0) == 0:
            status = NOT_FINITE
        else:
            cursor[FRAME] += saves[leg]
            cursor[LEG] = leg + 1
            cursor[STEP] = 0
            status = FINISHED if leg + 1 == legs else PAUSED
    restore_mode(mode)
    return status


@stage
def save_frame(
    size: int,
    rows: int,
    state: Floats,
    weights: Floats,
    nodes: int,
    node_at: Indices,
    room: int,
    totals: Floats,
    totals_stride: int,
    field_of: Ints,
    fields: Floats,
    cursor: Ints,
) -> bool:
    """Write `totals[row, frame]` and `fields[row, frame, node]`. Return whether all is finite."""
    for row in range(rows):
        values = shifted(state, row * size)
        integral = spread(0.0)
        for i in range(0, size, WIDTH):
            integral += load(values, i) * load(weights, i)
        people = total(integral)
        totals[row * totals_stride + cursor[FRAME]] = people
        if not math.isfinite(people):
            return False
        if field_of[row] >= 0:
            field = shifted(fields, (field_of[row] * room + cursor[FRAME]) * nodes)
            for i in range(size):
                if node_at[i] < nodes:  # The others only pad the row to whole vectors.
                    field[node_at[i]] = values[i]
    return True
