"""The split scheme: the reaction and the diffusion in turn, each of second order and positive."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialsir.codegen import reactions
from spatialsir.kernels import diffusion
from spatialsir.models.expression import Node
from spatialsir.solver.pde.matrix import MAIN, SAFEGUARD, Matrix
from spatialsir.solver.pde.program import Op, only_if
from spatialsir.solver.pde.sides import FIRST, SECOND, SPARE, Sides
from spatialsir.solver.pde.workspace import Workspace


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


def split(space: Workspace) -> list[Op]:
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
