"""Driving the compiled Runge-Kutta methods for well-mixed problems, one member or many."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from spatialsir.errors import SolverError
from spatialsir.kernels import runge_kutta as rk
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import aligned_zeros
from spatialsir.solver.derivative import bound_derivative
from spatialsir.solver.sliding import sliding_switch
from spatialsir.solver.stepper import not_finite
from spatialsir.solver.stops import stops
from spatialsir.solver.system import System
from spatialsir.solver.timeline import Legs, Method
from spatialsir.space.domain import Array

_WORK_BETWEEN_PAUSES = 100_000  # Steps times flows.
_MOST_STEPS = 50_000_000
_MOST_FORCED_STEPS = 100_000


@functools.cache
def _tableau(scheme: str) -> tuple[Array, int]:
    table = np.zeros((rk.TABLEAU_ROWS, rk.SLOPES))
    if scheme == "rk4":
        table[[1, 2, 3], [0, 1, 2]] = 0.5, 0.5, 1.0
        table[4, :4] = np.array([1, 2, 2, 1]) / 6
        table[rk.TIMES, :5] = 0.0, 0.5, 0.5, 1.0, 1.0
        return table, 4
    from scipy.integrate import DOP853

    table[:12, :12], table[12, :12], table[13:16] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    table[rk.TIMES] = *DOP853.C, 1.0, *DOP853.C_EXTRA
    table[rk.FIFTH_ORDER, :13], table[rk.THIRD_ORDER, :13] = DOP853.E5, DOP853.E3
    table[rk.INTERPOLANT :] = DOP853.D
    return table, 12


def _in_blocks(rows: list[float | Array] | Array, members: int, height: int) -> Array:
    """Values as [block, row, lane]. The last member also fills the spare lanes."""
    flat = np.zeros((height, -(-members // WIDTH) * WIDTH))
    if isinstance(rows, np.ndarray):
        flat[: len(rows), :members] = rows
    else:
        for row, value in enumerate(rows):
            flat[row, :members] = value
    flat[:, members:] = flat[:, members - 1 : members]
    if members <= WIDTH:
        return flat[None]
    return np.ascontiguousarray(flat.reshape(height, flat.shape[1] // WIDTH, WIDTH).swapaxes(0, 1))


def _stops(system: System, times: Array, legs: Legs | None) -> tuple[Array, Array]:
    """The times that no step may cross, and for a fixed step its size on the way to each."""
    if legs:
        return np.append(legs.starts[2:], times[-1]), legs.sizes[1:]
    days = stops(system, times[-1])
    days = np.append(days[days > times[0]], times[-1])
    return days, days


def integrate(
    system: System,
    state: Array,
    times: Array,
    method: Method,
    out: Array,
    first_member: int = 0,
    paused: Callable[[float], object] | None = None,
    legs: Legs | None = None,
) -> int:
    """From `state[row, member]`, fill `out[row, first_member + member, frame]`. Return the steps.

    A fixed step needs its `legs`. A failure stops all the members, and the steps are those of the
    last eight.
    """
    equations, members = system.equations, state.shape[1]
    rows, slots = len(equations.rows), system.slots()
    values = _in_blocks(slots, members, len(slots))
    work = aligned_zeros(rk.WORK_VECTORS, rows, WIDTH)
    derivative = bound_derivative(equations, work[rk.TRIAL], values)
    ends, fixed_steps = _stops(system, times, legs)
    # An expression of t can hold a pulse that a long step would pass over unseen.
    longest = method.dt or (1.0 if "t" in equations.used else np.inf)
    rtol = method.rtol if method.scheme == "adaptive" else 0.0
    clock = np.array([0.0, 0.0, rtol, 1e-13 * max(times[-1], 1.0), longest])
    cursor = np.zeros(rk.CURSOR_SIZE, np.int64)
    model = derivative, *_tableau(method.scheme), rows, len(equations.compartments)
    start = members, _in_blocks(state, members, rows), len(slots) * WIDTH, ends, fixed_steps
    target = len(times), times, out.reshape(-1)[first_member * len(times) :], out.shape[1]
    loop = rk.integrate.bind(*model, *start, *target, work, clock, cursor)
    budget = 1 + _WORK_BETWEEN_PAUSES // (1 + len(equations.transfers))
    least_progress = (times[-1] - times[0]) * budget / _MOST_STEPS
    while True:
        before = float(clock[rk.NOW]), int(cursor[rk.BLOCK])
        cursor[rk.BUDGET] = budget
        status = loop()
        day, block = float(clock[rk.NOW]), int(cursor[rk.BLOCK])
        if status == rk.FINISHED:
            return int(cursor[rk.STEPS])
        stalled = block == before[1] and 0 <= day - before[0] < least_progress
        if rtol and stalled and status == rk.PAUSED:
            _check_not_sliding(system, work[0], block, members, day)
        if status == rk.NOT_FINITE or cursor[rk.FORCED] > _MOST_FORCED_STEPS:
            raise _failure(system, work, day, status)
        if rtol:
            _check_progress(times, day, int(cursor[rk.STEPS]))
        if paused:
            paused(day)


def _check_not_sliding(system: System, state: Array, block: int, members: int, day: float) -> None:
    lanes = np.minimum(block * WIDTH + np.arange(WIDTH), members - 1)
    own = {key: value[lanes] for key, value in system.constants.items() if np.ndim(value)}
    if switch := sliding_switch(system.with_constants(own), day, state):
        raise SolverError(switch)


def _failure(system: System, work: Array, day: float, status: int) -> SolverError:
    names = system.equations.compartments
    slopes = np.nan_to_num(
        np.abs(work[rk.SLOPE : rk.SLOPE + 12, : len(names)]), nan=np.inf, posinf=np.inf
    )
    broken = np.isinf(slopes).any(axis=(1, 2))
    name = names[int(slopes[broken.argmax()].max(axis=1).argmax())]
    if status == rk.NOT_FINITE:
        return not_finite(name, day)
    return SolverError(
        f"{name} changes faster than any step can follow on day {day:.6g}. It may be growing "
        "without bound, or a rate may be switching on and off for ever: smooth the switch with "
        "tanh, or use scheme='rk4'."
    )


def _check_progress(times: Array, day: float, steps: int) -> None:
    done = (day - times[0]) / (times[-1] - times[0])
    if steps > 1_000_000 and steps > done * _MOST_STEPS:
        raise SolverError(
            f"The model is too stiff: {steps:,} steps reached only day {day:.6g}. One rate is far "
            "faster than the rest, or switches on and off for ever. Slow it to a thousand times "
            "the others, which hardly changes the result, or merge the compartments that it joins."
        )
