"""Explicit Runge-Kutta methods for eight well-mixed members at a time, which share their steps.

`work` holds vectors of one entry for each row of the state: the state, a trial state, sixteen
slopes, seven coefficients of the interpolant (the first is the new state), and frames to save. The
tableau holds 16 x 16 stage weights, of which row `stages` gives the new state, then rows for the
stage times, the fifth- and third-order error estimates and the interpolant (Hairer, Nørsett and
Wanner's DOP853).

SciPy has that method, but calls Python for every stage of one member. Here a step never leaves
compiled code. And the error is relative to each compartment, however small: between waves the
infected fall far below any usual absolute tolerance, and the next wave's day depends on them.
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
_STAGES = 12  # Of DOP853. The slope after them is at the step's end, and three more interpolate.

# Rows of the tableau.
TIMES = 16
FIFTH_ORDER = 17
THIRD_ORDER = 18
INTERPOLANT = 19
TABLEAU_ROWS = 23

# Vectors of `work`.
TRIAL = 1
SLOPE = 2
COEFFICIENT = 18
SCRATCH = 25
STAGED = 26
STAGED_FRAMES = 96
WORK_VECTORS = STAGED + STAGED_FRAMES

BLOCK, STOP, FRAME, STEPS, FORCED, BUDGET, CURSOR_SIZE = range(7)  # Places in `cursor`.
NOW, STEP, TOLERANCE, SHORTEST, LONGEST = range(5)  # Places in `clock`.
PAUSED, FINISHED, NOT_FINITE = range(3)

# The arguments of the derivative that change from call to call.
_VALUES_AT = 1
_SLOPE_AT = 2

_TIME_MARGIN = 4e-16  # As a share of the day, this is about two floats.
_LEAST_ALLOWED = 1e-10 * NEGLIGIBLE  # Only so that an empty row does not divide by 0.
_THIRD_ORDER_WEIGHT = 0.01  # DOP853's own, which makes the two estimates one of eighth order.
_NEGATIVE_ERROR = 100.0  # Far above 1, so that a step that overdraws a compartment is rejected.
_FIRST_STEP = 0.1  # Days. A poor guess costs only the few steps that correct it.
_SAFETY = 0.85  # Aim below the step that would just pass, as a rejection wastes all its stages.
# One estimate of the error is not trusted to change the step by more than these factors.
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 5.0
_STRETCH = 1.01  # A step grows by this much to reach a stop, rather than leave a sliver.
_NEARLY_SHORTEST = 1.02  # Above _STRETCH, so that a stretched shortest step still counts as one.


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
    """Evaluate the stages from `first` up to `last`, leaving the last one's state as the trial."""
    # Times stay just inside the step's own side of a stop, where a coefficient may jump.
    margin = _TIME_MARGIN * max(abs(stop), 1.0)
    for s in range(first, last):
        weights = shifted(tableau, s * SLOPES)
        for i in range(0, size, WIDTH):
            trial = load(work, i) + h * _weighted(weights, s, work, size, i)
            store(work, TRIAL * size + i, trial)
        derivative[_SLOPE_AT] = (SLOPE - TRIAL + s) * size
        offset = max(tableau[TIMES * SLOPES + s] * h, margin)
        invoke(derivative, min(t + offset, stop - margin), 0.0)


@inlined
def _error(tableau: Floats, work: Floats, size: int, held: int, h: float, rtol: float) -> float:
    """The worst member's error, relative to each of its own rows. 1 is the most allowed."""
    fifth, third, negative = spread(0.0), spread(0.0), spread(0.0)
    for i in range(0, size, WIDTH):
        new = load(work, TRIAL * size + i)
        allowed = rtol * maximum(absolute(load(work, i)), absolute(new)) + _LEAST_ALLOWED
        scale = h / allowed
        high = _weighted(shifted(tableau, FIFTH_ORDER * SLOPES), _STAGES, work, size, i) * scale
        low = _weighted(shifted(tableau, THIRD_ORDER * SLOPES), _STAGES, work, size, i) * scale
        fifth += high * high + 0.0 * new  # The product is NaN once the state is not finite.
        third += low * low
        if i < held:
            negative += less(new, -NEGLIGIBLE)
    estimate = ratio(fifth, sqrt(fifth + _THIRD_ORDER_WEIGHT * third))
    store(work, SCRATCH * size, estimate + _NEGATIVE_ERROR * negative)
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
        first = load(work, SLOPE * size + i)
        last = load(work, (SLOPE + _STAGES) * size + i)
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
            source = shifted(staged, row * WIDTH + lane)
            target = shifted(out, (row * members + lane) * frames)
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
        check += 0.0 * work[TRIAL * size + i]  # NaN for what is not finite, with no branch.
    return check == 0


@inlined
def _rewind(first_day: float, clock: Floats, cursor: Ints) -> None:
    """Go back to the start, for a new block of members whose first frame is staged."""
    clock[NOW] = first_day
    clock[STEP] = min(_FIRST_STEP, clock[LONGEST])
    cursor[STOP] = 0
    cursor[FRAME] = 1
    cursor[STEPS] = 0
    cursor[FORCED] = 0


@inlined
def _next_step(h: float, error: float, clock: Floats) -> float:
    """The step that should just pass, given that the error goes as its eighth power."""
    eighth_root = math.sqrt(math.sqrt(math.sqrt(error)))
    growth = min(_MOST_GROWTH, max(_LEAST_GROWTH, _SAFETY / eighth_root))
    return min(max(h * growth, clock[SHORTEST]), clock[LONGEST])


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
    size = rows * WIDTH
    adaptive = clock[TOLERANCE] > 0
    held = compartments * WIDTH if adaptive else 0  # The entries that are kept from going below 0.
    new = shifted(work, COEFFICIENT * size)
    staged = shifted(work, STAGED * size)
    status = PAUSED
    while status == PAUSED and cursor[BUDGET] > 0:
        block = cursor[BLOCK]
        lanes = min(WIDTH, members - block * WIDTH)
        target = shifted(out, block * WIDTH * frames)
        if cursor[FRAME] == 0:
            derivative[_VALUES_AT] = block * values_size
            _copy(shifted(initial, block * size), work, size)
            _copy(work, staged, size)
            _rewind(times[0], clock, cursor)

        t = clock[NOW]
        stop = stops[cursor[STOP]]
        h = clock[STEP] if adaptive else fixed_steps[cursor[STOP]]
        end = t + h
        arrives = t + _STRETCH * h >= stop
        if arrives:
            h = stop - t
            end = stop
        cursor[BUDGET] -= 1
        cursor[STEPS] += 1
        _slopes(0, stages + 1, derivative, tableau, work, size, t, h, stop)

        if adaptive:
            error = _error(tableau, work, size, held, h, clock[TOLERANCE])
            clock[STEP] = _next_step(h, error, clock)
            if error > 1 and h > _NEARLY_SHORTEST * clock[SHORTEST]:
                continue
            cursor[FORCED] += error > 1
        if not _keep_trial(work, size, held):
            status = NOT_FINITE
            break

        if times[cursor[FRAME]] < end:  # Only a frame inside the step needs the extra stages.
            _slopes(stages + 1, SLOPES, derivative, tableau, work, size, t, h, stop)
            _fit_interpolant(tableau, work, size, h)
        while cursor[FRAME] < frames and times[cursor[FRAME]] <= end:
            frame = cursor[FRAME]
            cursor[FRAME] = frame + 1
            place = frame % STAGED_FRAMES
            saved = shifted(staged, place * size)
            if times[frame] < end:
                _interpolate(work, size, held, (times[frame] - t) / h, saved)
            else:
                _copy(new, saved, size)
            if place + 1 == STAGED_FRAMES or frame + 1 == frames:
                unwritten = shifted(target, frame - place)
                _write(staged, place + 1, rows, lanes, frames, out_members, unwritten)

        _copy(new, work, size)
        clock[NOW] = end
        cursor[STOP] += arrives
        if cursor[FRAME] == frames:
            cursor[BLOCK] = block + 1
            cursor[FRAME] = 0
            status = FINISHED if (block + 1) * WIDTH >= members else PAUSED
    restore_mode(mode)
    return status
