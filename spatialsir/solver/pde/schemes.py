"""The schemes on a grid. Each is the list of calls that makes one step."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialsir.codegen import reactions
from spatialsir.kernels import diffusion
from spatialsir.models.expression import Node
from spatialsir.solver.pde.matrix import SAFEGUARD, Matrix
from spatialsir.solver.pde.program import Op, only_if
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
        ops += matrix.solve([row], [row])
    return ops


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

    def evaluate(self, reading: tuple[tuple[str, int], ...] = ()) -> list[Op]:
        """Find the coefficient at the nodes, `reading` some compartments from other rows."""
        equations = self._space.equations
        profile, rest = equations.separated(self.coefficient)
        fill = reactions.coefficients(equations, self._coefficient_row, (rest, profile), reading)
        return [*self._space.pointwise(fill), *self._matrix.watch()]

    def predict(self) -> list[Op]:
        """Estimate the state half way through the diffusion step."""
        return self._matrix.solve(self._rows, self.predicted, length=0.5)

    def diffuse(self) -> list[Op]:
        """Two-stage SDIRK, blended towards backward Euler only as far as positivity needs.

        It is L-stable, so a narrow outbreak does not ring, and both stages share one factor. No
        linear method of second order is positive at every step, and clipping would create people.
        """
        space, matrix = self._space, self._matrix
        state = space.state
        negative = np.zeros(1)
        extrapolations = [
            diffusion.extrapolate.bind(
                once=state[once], twice=state[twice], values=state[row], negative=negative
            )
            for once, twice, row in zip(self._once, self._twice, self._rows, strict=True)
        ]
        return [
            *matrix.solve(self._rows, self._once, self._twice, length=diffusion.SDIRK_FRACTION),
            *map(space.over_nodes, extrapolations),
            *only_if(Op(diffusion.take_flag.bind(flag=negative)), self._safeguard()),
        ]

    def _safeguard(self) -> list[Op]:
        space = self._space
        blend = diffusion.blend.bind(
            size=space.size,
            count=len(self._rows),
            rows=np.array(self._rows, np.int64),
            state=space.state,
            safe=space.state[self._once.start :],
        )
        return [*self._matrix.solve(self._twice, self._once, purpose=SAFEGUARD), Op(blend)]


def _split_diffusion(space: Workspace) -> list[Op]:
    equations = space.equations
    alike: dict[tuple[Node, bool], list[str]] = {}
    for compartment, tree in equations.diffusion.items():
        alike.setdefault((tree, compartment in equations.people), []).append(compartment)
    all_movers = [_Movers(space, compartments) for compartments in alike.values()]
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
    return [
        *space.pointwise(reaction, at=0.25, length=0.5),
        *_split_diffusion(space),
        *space.pointwise(reaction, at=0.75, length=0.5),
        *space.hold_boundary(),
    ]


def _published(lumped: bool) -> Scheme:
    step = functools.partial(_semi_implicit, lumped=lumped)
    return Scheme(step, order=1, lumped=lumped, repairs_mesh=False, step_times_rate=0.02)


SCHEMES = {
    "split": Scheme(_split, order=2, lumped=True, repairs_mesh=True, step_times_rate=0.1),
    "semi-implicit": _published(lumped=True),
    "semi-implicit-consistent": _published(lumped=False),
}
