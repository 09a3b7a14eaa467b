"""The loop that takes runs by chance from their first people through every stop."""

from __future__ import annotations

import math

from spatialsir.kernels.chance import first_carry, rounded, seed
from spatialsir.kernels.direct import CEILING, FASTEST, LIMIT, NOW, STEP_END, STEP_START, TOTAL
from spatialsir.kernels.pointers import as_ints, invoke, shifted
from spatialsir.kernels.stage import Floats, Ints, inlined, stage

# How far the work has come. The runs from RUN up to END_RUN are still to be made, and the frame
# with the index SAVED is the next to be written.
KEY, RUN, END_RUN, STOP, SAVED, PROGRESS = range(6)
# The calls that make up a run. One that is not needed is 0.
BEGIN, OPEN, EXACT, LEAP, CLOSE, LOOK, SAVE, CALLS = range(8)
# A step is opened and closed at each stop, at the length that is planned, or after each event too.
BY_STOPS, BY_STEPS, BY_EVENTS = range(3)
DONE, PAUSED, FAILED = range(3)
_MOST_EVENTS_A_DAY = 1e17  # Beyond this, doubles no longer count people one by one.
_SAME = 1e-9  # Of a step.
_EVALUATIONS_A_LEAP = 4
# Of a rate in one leap. The planned step is for 0.1, and a surprise is likely to grow.
_SURPRISE, _AFTER_A_SURPRISE = 0.12, 0.06
_FIRST_PARTS = 32  # Of a step, for the first leap, when nothing has been seen yet.
_MOST_PARTS = 1000.0


@inlined
def _call(calls: Ints, which: int, t: float, dt: float) -> int:
    return invoke(as_ints(calls[which]), t, dt) if calls[which] else 0


@inlined
def _next_end(now: float, end: float, step: float) -> float:
    """The end of the first of some equal steps."""
    count = math.ceil((end - now) / step - _SAME)
    return now + (end - now) / count if count > 1 else end


@inlined
def _shortened(step: float, fastest: float) -> float:
    if fastest * step <= _SURPRISE:
        return step
    return max(_AFTER_A_SURPRISE / fastest, step / _MOST_PARTS)


@inlined
def _react(calls: Ints, clock: Floats, step: float, leap: float, events_a_leap: float) -> int:
    """Go on within the open step, by whichever scheme is cheaper. Return the work done."""
    now, end = clock[NOW], clock[STEP_END]
    if calls[EXACT] and clock[TOTAL] * step <= events_a_leap:
        clock[CEILING] = min(1.5 * events_a_leap / step, _MOST_EVENTS_A_DAY)
        work = _call(calls, EXACT, now, end - now)
        if clock[NOW] >= end - _SAME * step:
            clock[NOW] = end
        return 1 + work
    clock[NOW] = _next_end(now, end, leap)
    before = clock[FASTEST]
    _call(calls, LEAP, now, clock[NOW] - now)
    clock[FASTEST] = max(clock[FASTEST], before / 2)  # One quiet leap may not be the last word.
    return _EVALUATIONS_A_LEAP


@stage
def make_runs(
    luck: Ints,
    progress: Ints,
    clock: Floats,
    calls: Ints,
    stop_count: int,
    stops: Floats,
    steps: Floats,
    saves: Ints,
    first_moves: Ints,
    moves: Ints,
    events_a_leap: Floats,
    pace: int,
    follows_run: int,
    budget: Ints,
) -> int:
    """Go on until all runs are done, or the work passes `budget[0]`, which changes no result.

    At each stop its range of `moves` is made, and a frame may be saved. With a negative budget it
    pauses after each frame too. If it `follows_run`, it leaps less far where rates prove fast.
    """
    work = 0
    while progress[RUN] < progress[END_RUN]:
        stop = progress[STOP]
        if stop == 0:
            seed(luck, progress[KEY], progress[RUN])
            clock[NOW] = clock[STEP_END] = clock[TOTAL] = 0.0
            clock[FASTEST] = _FIRST_PARTS * _AFTER_A_SURPRISE / steps[1]
            clock[LIMIT] = math.inf
            _call(calls, BEGIN, 0.0, 0.0)
        step = steps[stop]
        while clock[NOW] < stops[stop]:
            now = clock[NOW]
            if now >= clock[STEP_END]:
                end = stops[stop] if pace == BY_STOPS else _next_end(now, stops[stop], step)
                clock[STEP_END] = clock[LIMIT] if clock[LIMIT] < end - _SAME * step else end
                _call(calls, OPEN, now, clock[STEP_END] - now)
                clock[STEP_START] = now
            if not clock[TOTAL] >= 0:
                return FAILED
            leap = _shortened(step, clock[FASTEST]) if follows_run else step
            work += _react(calls, clock, step, leap, events_a_leap[0])
            if not 0 <= clock[TOTAL] < _MOST_EVENTS_A_DAY:
                return FAILED
            if pace == BY_EVENTS and clock[NOW] > now:
                clock[STEP_END] = clock[NOW]
            if clock[NOW] >= clock[STEP_END]:
                _call(calls, CLOSE, clock[STEP_START], clock[NOW] - clock[STEP_START])
                _call(calls, LOOK, clock[NOW], step)
            if work > abs(budget[0]):
                return PAUSED
        for k in range(first_moves[stop], first_moves[stop + 1]):
            invoke(as_ints(moves[k]), clock[NOW], 0.0)
        if stop == 0 or first_moves[stop + 1] > first_moves[stop]:
            _call(calls, LOOK, clock[NOW], step)
        if saves[stop]:
            _call(calls, SAVE, clock[NOW], 0.0)
            progress[SAVED] += 1
        progress[STOP] = (stop + 1) % stop_count
        progress[RUN] += progress[STOP] == 0
        if saves[stop] and budget[0] < 0:
            return PAUSED
    return DONE


@stage
def make_whole(
    luck: Ints,
    groups: int,
    stride: int,
    sites: int,
    count: int,
    rows: Ints,
    state: Floats,
) -> None:
    """Round some rows without bias. The total of each row, of each site in it and of all is kept.

    That is, it becomes one of the two nearest whole numbers.
    """
    carry = first_carry(luck)
    for k in range(count):
        for site in range(sites):
            for cell in range(rows[k] + site, rows[k] + groups * stride, stride):
                state[cell], carry = rounded(state[cell], carry)


@stage
def copy(count: int, source: Floats, target: Floats) -> None:
    """Fill one array from another."""
    for i in range(count):
        target[i] = source[i]


@stage
def save_totals(
    progress: Ints,
    rows: int,
    size: int,
    groups: int,
    stride: int,
    sites: int,
    districts: int,
    district_of: Ints,
    held: Floats,
    frames: Floats,
) -> None:
    """Write the next of `frames[frame, row, part]`. The parts are groups, then districts."""
    parts = groups + districts
    for row in range(rows):
        totals = shifted(frames, (progress[SAVED] * rows + row) * parts)
        for district in range(districts):
            totals[groups + district] = 0.0
        for group in range(groups):
            own = shifted(held, row * size + group * stride)
            people = 0.0
            for site in range(sites):
                people += own[site]
            totals[group] = people
            for site in range(sites if districts else 0):
                totals[groups + district_of[site]] += own[site]


@stage
def save_top(progress: Ints, frames: int, top: Floats, tops: Floats) -> None:
    """Write the value and the day in `tops[run]`, for the run whose frame is being saved."""
    own = shifted(tops, 2 * (progress[SAVED] // frames))
    own[0] = top[0]
    own[1] = top[1]
