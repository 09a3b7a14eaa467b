"""The call that saves a frame of a run on a grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.kernels import march
from spatialsir.kernels.stage import Call, aligned_zeros
from spatialsir.solver.pde.crew import pieces
from spatialsir.solver.pde.workspace import Workspace
from spatialsir.solver.program import Op, program
from spatialsir.solver.protocol import Output


def saving(space: Workspace, output: Output, cursor: Integers, tally: Array) -> Call:
    """The call that writes whatever the output has room for, as the frame at the cursor."""
    calls = [_totals(space, output, cursor)]
    if output.fields is not None:
        calls += _fields(space, output.fields, output.kept, cursor)
    if output.effort is not None:
        room = output.effort.shape[-1]
        calls.append(
            march.save_tally.bind(tally=tally, room=room, effort=output.effort, cursor=cursor)
        )
    return program(list(map(Op, calls)))


def _totals(space: Workspace, output: Output, cursor: Integers) -> Call:
    """Threads take whole rows, so that each sum is in one order."""
    names, groups, members, room = output.totals.shape
    rows = names * groups
    call = march.save_totals.bind(
        size=space.size,
        state=space.state,
        weights=space.layout.weights,
        totals=output.totals.reshape(-1)[output.first_member * room :],
        stride=members * room,
        cursor=cursor,
    )
    return space.crew.share(call, pieces(rows, min(rows, space.layout.parts)))


def _fields(
    space: Workspace, fields: Array, kept: tuple[int, ...] | None, cursor: Integers
) -> list[Call]:
    count, groups, room, nodes = fields.shape
    rows: Sequence[int] = range(count) if kept is None else kept
    if groups == space.groups:
        state, adding = space.state, []
        rows = [space.at(row, group) for row in rows for group in range(groups)]
    else:
        state = aligned_zeros(count, space.size)
        adding = [space.added(row, target).call for row, target in zip(rows, state, strict=True)]
        rows = range(count)
    call = march.save_fields.bind(
        count=len(rows),
        kept=space.size * np.array(rows, np.int64),
        state=state,
        nodes=nodes,
        slots=space.layout.slots,
        room=room,
        fields=fields,
        cursor=cursor,
    )
    return [*adding, space.crew.share(call, pieces(nodes, space.layout.parts))]
