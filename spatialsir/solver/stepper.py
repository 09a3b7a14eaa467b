"""Driving the compiled time loop on a domain."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from spatialsir.errors import SolverError
from spatialsir.kernels import march
from spatialsir.kernels.march import BUDGET, FINISHED, FRAME, LEG, NOT_FINITE, STEP
from spatialsir.solver.layout import Layout
from spatialsir.solver.problem import Problem
from spatialsir.solver.schemes import Scheme
from spatialsir.solver.timeline import Legs
from spatialsir.solver.workspace import Workspace, program
from spatialsir.space.domain import Array
from spatialsir.threads import interruptibly

_SECONDS_BETWEEN_PAUSES = 0.1
_NO_FIELDS = np.zeros(0)


def not_finite(compartment: str, day: float) -> SolverError:
    """The error for a state that has blown up."""
    return SolverError(
        f"{compartment} stopped being finite on day {day:.6g}. A flow grows without bound, divides "
        "by zero or takes the root or logarithm of a negative number, or a diffusion coefficient "
        "turned negative. Check the expressions, or try a shorter dt."
    )


class Stepper:
    """One scheme on one domain.

    It serves any problem with the same equations, keeping its factors.
    """

    def __init__(self, problem: Problem, scheme: Scheme, layout: Layout) -> None:
        self._space = space = Workspace(problem, layout, scheme.lumped)
        self._step = program(scheme.step(space))
        self._setup = program(space.setup + space.hold_boundary())
        self._rows = space.state[: len(space.equations.rows)]
        self._weighted_for: object = None
        self._budget = layout.steps_at_first

    def load(self, problem: Problem, state: Array | None = None) -> None:
        """Take a problem's numbers, and its initial state or another. Counts default to 0."""
        space, system, nodes = self._space, problem._system, self._space.layout.nodes
        state = problem._initial.values if state is None else state
        self._rows[: len(state)] = state[:, nodes]
        self._rows[len(state) :] = 0.0
        for row, key in enumerate(space.equations.fields, start=len(self._rows)):
            space.state[row] = system.fields[key][nodes]
        space.values.T[:] = system.slots()
        weighted_for = problem._initial if problem.mobility != "fickian" else problem.mobility
        if weighted_for != self._weighted_for:
            space.set_capacity(problem._capacity())
            self._weighted_for = weighted_for
        self._setup()

    def state(self) -> Array:
        """The compartments and counts as they now stand."""
        return self._rows[:, self._space.layout.slots]

    def advance(
        self, legs: Legs, totals: Array, fields: Array | None, paused: Callable[[float, int], int]
    ) -> None:
        """Go through the legs, saving into `totals[row, frame]` and `fields[row, frame, node]`.

        At each pause `paused` gets the day and how many frames the arrays hold. It returns how many
        they are to keep: 0 once it has taken them away.
        """
        layout, room, cursor = self._space.layout, totals.shape[1], np.zeros(4, np.int64)
        source = (
            layout.size,
            len(self._rows),
            self._rows,
            layout.weights,
            len(layout.slots),
            layout.order,
        )
        target = room, totals, fields is not None, _NO_FIELDS if fields is None else fields
        save = march.save_frame.bind(*source, *target, cursor)
        loop = march.march.bind(self._step, save, len(legs.starts), *legs, room, cursor)
        status = None
        while status != FINISHED:
            before, began = (
                (self._rows.copy(), int(cursor[LEG]), int(cursor[STEP])),
                time.perf_counter(),
            )
            cursor[BUDGET] = self._budget
            status = interruptibly(loop, layout.size)
            self._pace(self._budget - cursor[BUDGET], time.perf_counter() - began)
            leg = min(cursor[LEG], len(legs.starts) - 1)
            step = legs.counts[leg] if status == FINISHED else cursor[STEP]
            cursor[FRAME] = paused(legs.starts[leg] + step * legs.sizes[leg], int(cursor[FRAME]))
            if status == NOT_FINITE or (status != FINISHED and not np.isfinite(self._rows.sum())):
                raise self._first_failure(legs, *before, last_leg=int(leg))

    def _pace(self, steps: int, seconds: float) -> None:
        if steps:
            self._budget = (
                int(min(steps * _SECONDS_BETWEEN_PAUSES / (seconds + 1e-9), 50 * self._budget)) + 1
            )

    def _first_failure(
        self, legs: Legs, rows: Array, leg: int, step: int, last_leg: int
    ) -> SolverError:
        """Replay from the last pause, a step at a time, to see what failed first."""
        self._rows[:] = rows
        day = legs.starts[leg]
        while np.abs(self._rows).max() < 1e300 and leg <= last_leg:
            if step == legs.counts[leg]:
                leg, step = leg + 1, 0
                continue
            self._step(legs.starts[leg] + step * legs.sizes[leg], legs.sizes[leg])
            step += 1
            day = legs.starts[leg] + step * legs.sizes[leg]
        wrong = (~(np.abs(self._rows) < 1e300)).sum(axis=1)
        return not_finite(self._space.equations.rows[int(wrong.argmax())], day)
