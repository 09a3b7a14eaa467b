"""Driving the compiled time loop on a grid."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import NDArray

from spatialsir.arrays import Array
from spatialsir.errors import SolverError
from spatialsir.kernels import march
from spatialsir.kernels.march import BUDGET, FINISHED, FRAME, LEG, NOT_FINITE, STEP
from spatialsir.kernels.stage import Call
from spatialsir.problem.setup import Setup
from spatialsir.problem.state import single_group
from spatialsir.solver.pde.layout import Layout
from spatialsir.solver.pde.schemes import Scheme
from spatialsir.solver.pde.workspace import Workspace, program
from spatialsir.solver.protocol import Output, not_finite
from spatialsir.threads import interruptibly
from spatialsir.timing.timeline import Legs

_SECONDS_BETWEEN_PAUSES = 0.1
_MOST_GROWTH_OF_BUDGET = 50  # The first steps may be quick only because little is under way.
_HUGE = 1e300


class Stepper:
    """One scheme on one grid. It serves any problem with the same equations, and keeps factors."""

    def __init__(self, setup: Setup, scheme: Scheme, layout: Layout) -> None:
        space = Workspace(setup, layout, scheme.lumped)
        self._space = space
        self._layout = layout
        self._step = program(scheme.step(space))
        self._prepare = program(space.preparation + space.hold_boundary())
        self._rows = space.state[: len(space.equations.rows)]
        self._weighted_for: object = None
        self._budget = layout.steps_at_first

    def load(self, setup: Setup, state: Array | None = None) -> None:
        """Take a problem's numbers, and its initial state or another. Counts default to 0."""
        space, nodes = self._space, self._layout.nodes
        state = single_group(setup.initial.state if state is None else state)
        self._rows[: len(state)] = state[:, nodes]
        self._rows[len(state) :] = 0.0
        for row, key in enumerate(space.equations.fields, start=len(self._rows)):
            space.state[row] = setup.system.fields[key][nodes]
        space.values.T[:] = setup.system.slots()
        # New weights void the factors, and they follow from the initial state alone.
        weighted_for = "nobody" if setup.inputs.mobility == "fickian" else setup.initial
        if weighted_for != self._weighted_for:
            space.set_capacity(setup.capacity())
            self._weighted_for = weighted_for
        self._prepare()

    def state(self) -> Array:
        """The compartments and counts as they now stand, by [row, group, site]."""
        return self._rows[:, None, self._layout.slots]

    def advance(self, legs: Legs, output: Output) -> None:
        """Go through the legs, saving frames and pausing as the output asks."""
        cursor = np.zeros(march.CURSOR_SIZE, np.int64)
        loop = self._loop(legs, output, cursor)
        status = None
        while status != FINISHED:
            rows_before, cursor_before = self._rows.copy(), cursor.copy()
            status = self._until_pause(loop, cursor)
            leg = min(int(cursor[LEG]), len(legs.starts) - 1)
            step = legs.counts[leg] if status == FINISHED else cursor[STEP]
            day = legs.starts[leg] + step * legs.sizes[leg]
            cursor[FRAME] = output.paused(day, int(cursor[FRAME]))
            # Saving a frame checks the state, but a long run between frames must not go on as NaN.
            if status == NOT_FINITE or (status != FINISHED and not np.isfinite(self._rows.sum())):
                self._rows[:] = rows_before
                raise self._first_failure(legs, cursor_before, leg)

    def _loop(self, legs: Legs, output: Output, cursor: NDArray[np.int64]) -> Call:
        layout = self._layout
        _, _, members, room = output.totals.shape
        field_of = np.full(len(self._rows), -1)
        if output.fields is not None:
            kept = range(len(self._rows)) if output.kept is None else output.kept
            field_of[list(kept)] = np.arange(len(kept))
        save = march.save_frame.bind(
            size=layout.size,
            rows=len(self._rows),
            state=self._rows,
            weights=layout.weights,
            nodes=len(layout.slots),
            node_at=layout.order,
            room=room,
            totals=output.totals.reshape(-1)[output.first_member * room :],
            totals_stride=members * room,
            field_of=field_of,
            fields=np.zeros(0) if output.fields is None else output.fields,
            cursor=cursor,
        )
        return march.march.bind(
            step=self._step,
            save=save,
            legs=len(legs.starts),
            starts=legs.starts,
            sizes=legs.sizes,
            counts=legs.counts,
            saves=legs.saves,
            room=room,
            cursor=cursor,
        )

    def _until_pause(self, loop: Call, cursor: NDArray[np.int64]) -> int:
        """Run for one budget of steps, and size the next to take about as long as wanted."""
        began = time.perf_counter()
        cursor[BUDGET] = self._budget
        status = interruptibly(loop, self._layout.size)
        if steps := self._budget - int(cursor[BUDGET]):
            wanted = steps * _SECONDS_BETWEEN_PAUSES / (time.perf_counter() - began + 1e-9)
            self._budget = 1 + int(min(wanted, _MOST_GROWTH_OF_BUDGET * self._budget))
        return status

    def _first_failure(self, legs: Legs, cursor: NDArray[np.int64], last_leg: int) -> SolverError:
        """Replay from the last pause, a step at a time, to see what failed first."""
        leg, step = int(cursor[LEG]), int(cursor[STEP])
        day = legs.starts[leg]
        while np.abs(self._rows).max() < _HUGE and leg <= last_leg:
            if step == legs.counts[leg]:
                leg += 1
                step = 0
                continue
            self._step(legs.starts[leg] + step * legs.sizes[leg], legs.sizes[leg])
            step += 1
            day = legs.starts[leg] + step * legs.sizes[leg]
        wrong = (~(np.abs(self._rows) < _HUGE)).sum(axis=1)
        return not_finite(self._space.equations.rows[int(wrong.argmax())], day)
