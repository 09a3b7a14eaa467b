"""The schemes on a grid. Each is the list of calls that makes one step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spatialsir.codegen import reactions
from spatialsir.kernels import diffusion
from spatialsir.models.expression import Node
from spatialsir.solver.pde.matrix import MAIN, SAFEGUARD, Matrix
from spatialsir.solver.pde.program import Op, only_if
from spatialsir.solver.pde.sides import FIRST, SECOND, SPARE, Sides
from spatialsir.solver.pde.workspace import Workspace


class Scheme(NamedTuple):
    """How to build a step, and what the tests hold the scheme to."""

    step: Callable[[Workspace], list[Op]]
    order: int
    lumped: bool
    repairs_mesh: bool
    step_times_rate: float  # The default step, as a fraction of the model's shortest time scale.


def _semi_implicit(space: Workspace, *, lumped: bool) -> list[Op]:
    """Ferragut's scheme: the infected compartments first and then the rest, each implicitly."""
    equations = space.equations
    order = tuple(sorted(equations.compartments, key=lambda each: each not in space.infected))
    ops: list[Op] = []
    for segment in reactions.semi_implicit(equations, order, space.free_row):
        ops += space.pointwise(segment.stage)
        if segment.compartment is None:
            break
        matrix = Matrix(space, segment.row, segment.compartment)
        if segment.varies:
            ops += matrix.watch()
        else:
            trees = equations.diffusion[segment.compartment], segment.loss
            fill = reactions.coefficients(equations, segment.row, trees)
            space.preparation += [*space.pointwise(fill), *matrix.watch()]
        row = space.row_of(segment.compartment)
        if not lumped:
            ops.append(matrix.unlump(row))
        ops += _backward_euler(space, matrix, segment.compartment)
    return ops


def _backward_euler(space: Workspace, matrix: Matrix, compartment: str) -> list[Op]:
    row = space.row_of(compartment)
    solve = matrix.solve([row], [row])
    if compartment not in space.sides:
        return solve
    sides = Sides(space, compartment, matrix)
    return [
        *sides.before(FIRST, row, at=1.0, length=1.0),
        *solve,
        *sides.after(FIRST, row, row, length=1.0),
        sides.count([1.0, 0.0], np.zeros(1)),
    ]


class _Movers:
    """Compartments that move alike, which share their factors and pass over them once."""

    def __init__(self, space: Workspace, compartments: list[str]) -> None:
        self.compartments = compartments
        self.coefficient = space.equations.diffusion[compartments[0]]
        self._space = space
        self._rows = [space.row_of(each) for each in compartments]
        self._coefficient_row = space.reserve(2).start
        self._matrix = Matrix(space, self._coefficient_row, compartments[0], profile=True)
        self._once = space.reserve(len(compartments))
        self._twice = space.reserve(len(compartments))
        self.predicted = space.reserve(len(compartments))
        self.sides = [Sides(space, c, self._matrix) for c in compartments if c in space.sides]
        self._blended = np.zeros(1)

    def evaluate(self, reading: tuple[tuple[str, int], ...] = ()) -> list[Op]:
        """Find the coefficient at the nodes, `reading` some compartments from other rows."""
        equations = self._space.equations
        profile, rest = equations.separated(self.coefficient)
        fill = reactions.coefficients(equations, self._coefficient_row, (rest, profile), reading)
        return [*self._space.pointwise(fill), *self._matrix.watch()]

    def predict(self) -> list[Op]:
        """Estimate the state half way through the diffusion step."""
        return self._solve(SPARE, self._rows, self.predicted, at=0.5, length=0.5)

    def diffuse(self) -> list[Op]:
        """Two-stage SDIRK, blended towards backward Euler only as far as positivity needs.

        It is L-stable, so a narrow outbreak does not ring, and both stages share one factor. No
        linear method of second order is positive at every step, and clipping would create people.
        """
        space = self._space
        state = space.state
        negative = np.zeros(1)
        extrapolations = [
            diffusion.extrapolate.bind(
                once=state[once], twice=state[twice], values=state[row], negative=negative
            )
            for once, twice, row in zip(self._once, self._twice, self._rows, strict=True)
        ]
        return [
            *self._two_stages(),
            *map(space.over_nodes, extrapolations),
            *only_if(Op(diffusion.take_flag.bind(flag=negative)), self._safeguard()),
            *self._count(),
        ]

    def _two_stages(self) -> list[Op]:
        """Two backward Euler steps in a row, of which the result is a weighted sum."""
        length = diffusion.SDIRK_FRACTION
        if not self.sides:
            return self._matrix.solve(self._rows, self._once, self._twice, length=length)
        return [
            *self._solve(FIRST, self._rows, self._once, at=length, length=length),
            *self._solve(SECOND, self._once, self._twice, at=2 * length, length=length),
        ]

    def _solve(
        self,
        solve: int,
        sources: Sequence[int],
        targets: Sequence[int],
        at: float,
        length: float,
        purpose: int = MAIN,
    ) -> list[Op]:
        ops = self._matrix.solve(sources, targets, length=length, purpose=purpose)
        for sides in self.sides:
            own = self.compartments.index(sides.compartment)
            before = sides.before(solve, sources[own], at, length)
            ops = [*before, *ops, *sides.after(solve, sources[own], targets[own], length)]
        return ops

    def _count(self) -> list[Op]:
        weights = [1.0, 1 / diffusion.SDIRK_FRACTION - 1]
        counts = [sides.count(weights, self._blended) for sides in self.sides]
        return [*counts, Op(diffusion.take_flag.bind(flag=self._blended))] if counts else []

    def _safeguard(self) -> list[Op]:
        space = self._space
        blend = diffusion.blend.bind(
            size=space.size,
            count=len(self._rows),
            rows=np.array(self._rows, np.int64),
            state=space.state,
            safe=space.state[self._once.start :],
            blended=self._blended,
        )
        return [*self._solve(SPARE, self._twice, self._once, 1.0, 1.0, SAFEGUARD), Op(blend)]


def _all_movers(space: Workspace) -> list[_Movers]:
    equations = space.equations
    alike: dict[tuple[Node, bool, bytes], list[str]] = {}
    for compartment, tree in equations.diffusion.items():
        key = tree, compartment in equations.people, space.held_slots(compartment).tobytes()
        alike.setdefault(key, []).append(compartment)
    return [_Movers(space, compartments) for compartments in alike.values()]


def _split_diffusion(space: Workspace, all_movers: list[_Movers]) -> list[Op]:
    equations = space.equations
    ops: list[Op] = []
    for movers in all_movers:
        if equations.changing.isdisjoint(movers.coefficient.names):
            space.preparation += movers.evaluate()
        else:
            ops += movers.evaluate()
    ops += _at_midpoint(all_movers)
    for movers in all_movers:
        ops += movers.diffuse()
    return ops


def _at_midpoint(all_movers: list[_Movers]) -> list[Op]:
    """Second order needs a coefficient that depends on what diffuses at the middle of the step."""
    moving = {each for movers in all_movers for each in movers.compartments}
    needed = moving.intersection(name for movers in all_movers for name in movers.coefficient.names)
    ops: list[Op] = []
    reading: list[tuple[str, int]] = []
    for movers in all_movers:
        if needed.intersection(movers.compartments):
            ops += movers.predict()
            reading += zip(movers.compartments, movers.predicted, strict=True)
    for movers in all_movers:
        if needed & movers.coefficient.names:
            ops += movers.evaluate(tuple(reading))
    return ops


def _split(space: Workspace) -> list[Op]:
    """Strang splitting: half a step of reaction, a step of diffusion, half a step of reaction."""
    reaction = reactions.heun(space.equations)
    all_movers = _all_movers(space)
    return [
        *space.pointwise(reaction, at=0.25, length=0.5),
        *_split_diffusion(space, all_movers),
        *space.pointwise(reaction, at=0.75, length=0.5),
        *space.hold_boundary(),
        *(op for movers in all_movers for sides in movers.sides for op in sides.hold()),
    ]


def _published(lumped: bool) -> Scheme:
    step = functools.partial(_semi_implicit, lumped=lumped)
    return Scheme(step, order=1, lumped=lumped, repairs_mesh=False, step_times_rate=0.02)


SCHEMES = {
    "split": Scheme(_split, order=2, lumped=True, repairs_mesh=True, step_times_rate=0.1),
    "semi-implicit": _published(lumped=True),
    "semi-implicit-consistent": _published(lumped=False),
}
