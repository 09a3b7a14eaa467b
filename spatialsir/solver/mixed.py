"""Driving the compiled Runge-Kutta methods for well-mixed problems, one member or many."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialsir.errors import SolverError
from spatialsir.kernels import runge_kutta as rk
from spatialsir.kernels.lanes import WIDTH
from spatialsir.kernels.stage import aligned_zeros
from spatialsir.solver import reactions
from spatialsir.solver.stepper import not_finite
from spatialsir.solver.system import System
from spatialsir.solver.timeline import legs_between
from spatialsir.space.domain import Array

_WORK_BETWEEN_PAUSES = 100_000  # Steps times flows.
_MOST_STEPS = 50_000_000
_MOST_FORCED_STEPS = 100_000


class Method(NamedTuple):
    """A scheme with its settings.

    `dt` bounds the steps, and only the adaptive scheme has `rtol`.
    """

    scheme: str
    dt: float | None
    rtol: float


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


def _stops(system: System, times: Array, method: Method) -> tuple[Array, Array]:
    """The times that no step may cross, and for a fixed step its size on the way to each."""
    if method.scheme == "adaptive":
        first, last = float(times[0]), float(times[-1])
        stops = np.array([*(day for day in system.corners(last) if first < day < last), last])
        return stops, stops
    legs = legs_between(times, system, method.dt)
    return np.append(legs.starts[2:], times[-1]), legs.sizes[1:]


def integrate(
    system: System,
    state: Array,
    times: Array,
    method: Method,
    out: Array,
    first_member: int = 0,
    paused: Callable[[float], object] | None = None,
) -> int:
    """From `state[row, member]`, fill `out[row, first_member + member, frame]`. Return the steps.

    A failure stops all the members, and the steps are those of the last eight.
    """
    equations, members = system.equations, state.shape[1]
    rows, slots = len(equations.rows), system.slots()
    values = _in_blocks(slots, members, len(slots))
    work = aligned_zeros(rk.WORK_VECTORS, rows, WIDTH)
    derivative = reactions.derivative(equations).bind(0, 0, work[rk.TRIAL], values)
    stops, fixed_steps = _stops(system, times, method)
    # An expression of t can hold a pulse that a long step would pass over unseen.
    longest = method.dt or (1.0 if "t" in equations.used else np.inf)
    rtol = method.rtol if method.scheme == "adaptive" else 0.0
    clock = np.array([0.0, 0.0, rtol, 1e-13 * max(times[-1], 1.0), longest])
    cursor = np.zeros(rk.CURSOR_SIZE, np.int64)
    model = derivative, *_tableau(method.scheme), rows, len(equations.compartments)
    start = members, _in_blocks(state, members, rows), len(slots) * WIDTH, stops, fixed_steps
    target = len(times), times, out.reshape(-1)[first_member * len(times) :], out.shape[1]
    loop = rk.integrate.bind(*model, *start, *target, work, clock, cursor)
    while True:
        cursor[rk.BUDGET] = 1 + _WORK_BETWEEN_PAUSES // (1 + len(equations.transfers))
        status = loop()
        if status == rk.FINISHED:
            return int(cursor[rk.STEPS])
        if status == rk.NOT_FINITE or cursor[rk.FORCED] > _MOST_FORCED_STEPS:
            raise _failure(system, work, float(clock[rk.NOW]), status)
        if rtol:
            _check_progress(times, float(clock[rk.NOW]), int(cursor[rk.STEPS]))
        if paused:
            paused(float(clock[rk.NOW]))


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
