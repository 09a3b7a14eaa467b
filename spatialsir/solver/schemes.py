"""The schemes on a domain. Each is the list of calls that makes one step."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from spatialsir.kernels import diffusion
from spatialsir.models.expression import Node
from spatialsir.solver import reactions
from spatialsir.solver.workspace import Matrix, Op, Workspace, only_if


class Scheme(NamedTuple):
    """How to build a step, and what the tests hold the scheme to."""

    step: Callable[[Workspace], list[Op]]
    order: int
    lumped: bool
    repairs_mesh: bool
    step_times_rate: float  # The default step, as a fraction of the model's shortest time scale.


def _semi_implicit(space: Workspace, *, lumped: bool) -> list[Op]:
    """Ferragut's scheme: the infected compartments first and then the rest, each implicitly."""
    equations, ops = space.equations, []
    order = tuple(sorted(equations.compartments, key=lambda each: each not in space.infected))
    for segment in reactions.semi_implicit(equations, order, space.free_row):
        ops += space.pointwise(segment.stage)
        if segment.compartment is None:
            break
        matrix, row = (
            Matrix(space, segment.row, segment.compartment),
            space.row_of(segment.compartment),
        )
        if segment.varies:
            ops.append(matrix.watch())
        else:
            coefficient = equations.diffusion[segment.compartment]
            fill = reactions.coefficients(equations, segment.row, (coefficient, segment.loss))
            space.setup += [*space.pointwise(fill), matrix.watch()]
        if not lumped:
            edges = len(space.overlap), space.layout.ends, space.overlap
            nodes = (
                space.layout.mass,
                space.capacity_for(segment.compartment),
                space.state[row],
                space.sums,
            )
            ops.append(Op(diffusion.unlump.bind(space.size, *edges, *nodes)))
        ops += matrix.solve([(row, row)])
    return ops


class _Group:
    """Compartments that move alike, which share their factors and pass over them once."""

    def __init__(self, space: Workspace, members: list[str]) -> None:
        self.space = space
        self.members = members
        self.coefficient = space.equations.diffusion[members[0]]
        self.rows = [space.row_of(each) for each in self.members]
        self.coefficient_row = space.reserve(2)
        self.matrix = Matrix(space, self.coefficient_row, members[0], profile=True)
        self.once, self.twice, self.predicted = (self._reserve() for _ in range(3))

    def _reserve(self) -> range:
        first = self.space.reserve(len(self.rows))
        return range(first, first + len(self.rows))

    def _solve(
        self, sources: list[int] | range, targets: range, length: float, factor: int
    ) -> list[Op]:
        return self.matrix.solve(list(zip(sources, targets, strict=True)), length, factor)

    def evaluate(self, reading: tuple[tuple[str, int], ...] = ()) -> list[Op]:
        equations = self.space.equations
        profile, rest = equations.separated(self.coefficient)
        fill = reactions.coefficients(equations, self.coefficient_row, (rest, profile), reading)
        return [*self.space.pointwise(fill), self.matrix.watch()]

    def predict(self) -> list[Op]:
        """Estimate the state half way through the diffusion step."""
        return self._solve(self.rows, self.predicted, 0.5, 0)

    def diffuse(self) -> list[Op]:
        """Two-stage SDIRK, blended towards backward Euler only as far as positivity needs."""
        state, size, fraction = self.space.state, self.space.size, diffusion.SDIRK_FRACTION
        both = len(self.rows) * size, state[self.once.start :], state[self.twice.start :]
        safeguard = [*self._solve(self.rows, self.once, 1.0, 1), Op(diffusion.blend.bind(*both))]
        results = zip(self.twice, self.rows, strict=True)
        return [
            *self._solve(self.rows, self.once, fraction, 0),
            *self._solve(self.once, self.twice, fraction, 0),
            *only_if(Op(diffusion.extrapolate.bind(*both)), safeguard),
            *(Op(diffusion.copy.bind(size, state[source], state[row])) for source, row in results),
        ]


def _split_diffusion(space: Workspace) -> list[Op]:
    equations, ops = space.equations, list[Op]()
    alike: dict[tuple[Node, bool], list[str]] = {}
    for compartment, tree in equations.diffusion.items():
        alike.setdefault((tree, compartment in equations.people), []).append(compartment)
    groups = [_Group(space, members) for members in alike.values()]
    for group in groups:
        varies = not equations.changing.isdisjoint(group.coefficient.names)
        (ops if varies else space.setup).extend(group.evaluate())
    # A coefficient that depends on what diffuses is taken at the middle of the step.
    needed = {name for group in groups for name in group.coefficient.names} & {*equations.diffusion}
    predicted = [group for group in groups if needed.intersection(group.members)]
    reading = tuple(pair for g in predicted for pair in zip(g.members, g.predicted, strict=True))
    ops += [op for group in predicted for op in group.predict()]
    ops += [op for g in groups if needed & g.coefficient.names for op in g.evaluate(reading)]
    return ops + [op for group in groups for op in group.diffuse()]


def _split(space: Workspace) -> list[Op]:
    """Strang splitting: half a step of reaction, a step of diffusion, half a step of reaction."""
    reaction = reactions.heun(space.equations)
    return [
        *space.pointwise(reaction, at=0.25, length=0.5),
        *_split_diffusion(space),
        *space.pointwise(reaction, at=0.75, length=0.5),
        *space.hold_boundary(),
    ]


SCHEMES = {
    "split": Scheme(_split, order=2, lumped=True, repairs_mesh=True, step_times_rate=0.1),
    **{
        name: Scheme(functools.partial(_semi_implicit, lumped=lumped), 1, lumped, False, 0.02)
        for name, lumped in [("semi-implicit", True), ("semi-implicit-consistent", False)]
    },
}
