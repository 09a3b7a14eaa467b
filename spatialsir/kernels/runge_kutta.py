"""Explicit Runge-Kutta methods for eight well-mixed members at a time, which share their steps.

`work` holds vectors of one entry for each row of the state: the state, a trial state, sixteen
slopes, seven coefficients of the interpolant (the first is the new state), and frames to save. The
tableau holds 16 x 16 stage weights, of which row `stages` gives the new state, then rows for the
stage times, the fifth- and third-order error estimates and the interpolant (Hairer, Nørsett and
Wanner's DOP853).
"""

from __future__ import annotations

import math

from spatialsir.kernels.lanes import (
    NEGLIGIBLE,
    WIDTH,
    Lanes,
    absolute,
    flush,
    less,
    load,
    maximum,
    ratio,
    spread,
    sqrt,
    store,
)
from spatialsir.kernels.pointers import avoid_subnormals, invoke, restore_mode, shifted
from spatialsir.kernels.stage import Floats, Ints, inlined, stage

SLOPES = 16
TIMES, FIFTH_ORDER, THIRD_ORDER, INTERPOLANT, TABLEAU_ROWS = 16, 17, 18, 19, 23
TRIAL, SLOPE, COEFFICIENT, SCRATCH, STAGED, STAGED_FRAMES = 1, 2, 18, 25, 26, 96
WORK_VECTORS = STAGED + STAGED_FRAMES
BLOCK, STOP, FRAME, STEPS, FORCED, BUDGET, CURSOR_SIZE = range(7)
NOW, STEP, TOLERANCE, SHORTEST, LONGEST = range(5)
PAUSED, FINISHED, NOT_FINITE = range(3)
_VALUES_AT, _SLOPE_AT = 1, 2  # The arguments of the derivative that change from call to call.


@inlined
def _weighted(weights: Floats, count: int, work: Floats, size: int, i: int) -> Lanes:
    result = spread(0.0)
    for j in range(count):
        result += weights[j] * load(work, (SLOPE + j) * size + i)
    return result


@inlined
def _slopes(
    first: int,
    last: int,
    derivative: Ints,
    tableau: Floats,
    work: Floats,
    size: int,
    t: float,
    h: float,
    stop: float,
) -> None:
    # Times stay just inside the step's own side of a stop, where a coefficient may jump.
    margin = 4e-16 * max(abs(stop), 1.0)
    for s in range(first, last):
        weights = shifted(tableau, s * SLOPES)
        for i in range(0, size, WIDTH):
            store(work, TRIAL * size + i, load(work, i) + h * _weighted(weights, s, work, size, i))
        derivative[_SLOPE_AT] = (SLOPE - TRIAL + s) * size
        invoke(
            derivative, min(t + max(tableau[TIMES * SLOPES + s] * h, margin), stop - margin), 0.0
        )


@inlined
def _error(tableau: Floats, work: Floats, size: int, held: int, h: float, rtol: float) -> float:
    """The worst member's error, relative to each of its own rows. 1 is the most allowed."""
    fifth, third, negative = spread(0.0), spread(0.0), spread(0.0)
    for i in range(0, size, WIDTH):
        new = load(work, TRIAL * size + i)
        allowed = rtol * maximum(absolute(load(work, i)), absolute(new)) + 1e-10 * NEGLIGIBLE
        scale = h / allowed
        high = _weighted(shifted(tableau, FIFTH_ORDER * SLOPES), 12, work, size, i) * scale
        low = _weighted(shifted(tableau, THIRD_ORDER * SLOPES), 12, work, size, i) * scale
        fifth += high * high + 0.0 * new  # The product is NaN once the state is not finite.
        third += low * low
        if i < held:
            negative += less(new, -NEGLIGIBLE)
    store(work, SCRATCH * size, ratio(fifth, sqrt(fifth + 0.01 * third)) + 100.0 * negative)
    worst = 0.0
    for lane in range(WIDTH):
        error = work[SCRATCH * size + lane]
        worst = max(worst, error) if math.isfinite(error) else math.inf
    return worst


@inlined
def _fit_interpolant(tableau: Floats, work: Floats, size: int, h: float) -> None:
    for i in range(0, size, WIDTH):
        at = COEFFICIENT * size + i
        change = load(work, at) - load(work, i)
        first, last = load(work, SLOPE * size + i), load(work, (SLOPE + 12) * size + i)
        store(work, at + size, h * first - change)
        store(work, at + 2 * size, 2.0 * change - h * (first + last))
        for k in range(4):
            weights = shifted(tableau, (INTERPOLANT + k) * SLOPES)
            store(work, at + (3 + k) * size, h * _weighted(weights, SLOPES, work, size, i))


@inlined
def _interpolate(work: Floats, size: int, held: int, part: float, state: Floats) -> None:
    """Find the state at a fraction of the step."""
    rest = 1 - part
    for i in range(0, size, WIDTH):
        at = COEFFICIENT * size + i
        value = load(work, at + 5 * size) + part * load(work, at + 6 * size)
        value = load(work, at + 3 * size) + part * (load(work, at + 4 * size) + rest * value)
        value = load(work, at + size) + part * (load(work, at + 2 * size) + rest * value)
        value = load(work, i) + part * (load(work, at) - load(work, i) + rest * value)
        store(state, i, maximum(value, 0.0) if i < held else value)


@inlined
def _copy(source: Floats, target: Floats, size: int) -> None:
    for i in range(0, size, WIDTH):
        store(target, i, load(source, i))


@inlined
def _write(
    staged: Floats, count: int, rows: int, lanes: int, frames: int, members: int, out: Floats
) -> None:
    """Turn staged frames into a run of each member's own, which memory takes far faster."""
    for row in range(rows):
        for lane in range(lanes):
            source, target = (
                shifted(staged, row * WIDTH + lane),
                shifted(out, (row * members + lane) * frames),
            )
            for frame in range(count):
                target[frame] = source[frame * rows * WIDTH]


@inlined
def _keep_trial(work: Floats, size: int, clipped: int) -> bool:
    """Hold the trial state as the step's end. Return whether it is finite."""
    check = 0.0
    for i in range(0, size, WIDTH):
        value = flush(load(work, TRIAL * size + i))
        store(work, COEFFICIENT * size + i, maximum(value, 0.0) if i < clipped else value)
    for i in range(size):
        check += 0.0 * work[TRIAL * size + i]
    return check == 0


@stage
def integrate(
    derivative: Ints,
    tableau: Floats,
    stages: int,
    rows: int,
    compartments: int,
    members: int,
    initial: Floats,
    values_size: int,
    stops: Floats,
    fixed_steps: Floats,
    frames: int,
    times: Floats,
    out: Floats,
    out_members: int,
    work: Floats,
    clock: Floats,
    cursor: Ints,
) -> int:
    """Fill `out[row, member, frame]`, pausing when the budget of steps is spent.

    No step crosses a stop. With a tolerance of 0, the way to `stops[i]` takes `fixed_steps[i]`.
    A step at the shortest length is taken whatever its error, which gets past a jump in a rate.
    """
    mode = avoid_subnormals()
    size, adaptive, status = rows * WIDTH, clock[TOLERANCE] > 0, PAUSED
    held = compartments * WIDTH if adaptive else 0
    new, staged = shifted(work, COEFFICIENT * size), shifted(work, STAGED * size)
    while status == PAUSED and cursor[BUDGET] > 0:
        block = cursor[BLOCK]
        lanes, target = min(WIDTH, members - block * WIDTH), shifted(out, block * WIDTH * frames)
        if cursor[FRAME] == 0:
            derivative[_VALUES_AT] = block * values_size
            _copy(shifted(initial, block * size), work, size)
            _copy(work, staged, size)
            clock[NOW], clock[STEP] = times[0], min(0.1, clock[LONGEST])
            cursor[STOP], cursor[FRAME], cursor[STEPS], cursor[FORCED] = 0, 1, 0, 0
        t, stop = clock[NOW], stops[cursor[STOP]]
        h = clock[STEP] if adaptive else fixed_steps[cursor[STOP]]
        arrives = t + 1.01 * h >= stop
        h, end = (stop - t, stop) if arrives else (h, t + h)
        cursor[BUDGET] -= 1
        cursor[STEPS] += 1
        _slopes(0, stages + 1, derivative, tableau, work, size, t, h, stop)
        if adaptive:
            error = _error(tableau, work, size, held, h, clock[TOLERANCE])
            growth = min(5.0, max(0.2, 0.85 / math.sqrt(math.sqrt(math.sqrt(error)))))
            clock[STEP] = min(max(h * growth, clock[SHORTEST]), clock[LONGEST])
            if error > 1 and h > 1.02 * clock[SHORTEST]:
                continue
            cursor[FORCED] += error > 1
        if not _keep_trial(work, size, held):
            status = NOT_FINITE
            break
        if times[cursor[FRAME]] < end:
            _slopes(stages + 1, SLOPES, derivative, tableau, work, size, t, h, stop)
            _fit_interpolant(tableau, work, size, h)
        while cursor[FRAME] < frames and times[cursor[FRAME]] <= end:
            frame = cursor[FRAME]
            place, cursor[FRAME] = frame % STAGED_FRAMES, frame + 1
            if times[frame] < end:
                _interpolate(
                    work, size, held, (times[frame] - t) / h, shifted(staged, place * size)
                )
            else:
                _copy(new, shifted(staged, place * size), size)
            if place + 1 == STAGED_FRAMES or frame + 1 == frames:
                _write(
                    staged,
                    place + 1,
                    rows,
                    lanes,
                    frames,
                    out_members,
                    shifted(target, frame - place),
                )
        _copy(new, work, size)
        clock[NOW] = end
        cursor[STOP] += arrives
        if cursor[FRAME] == frames:
            cursor[BLOCK], cursor[FRAME] = block + 1, 0
            status = FINISHED if (block + 1) * WIDTH >= members else PAUSED
    restore_mode(mode)
    return status
