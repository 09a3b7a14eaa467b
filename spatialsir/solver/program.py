"""Lists of calls that the compiled loop runs as one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialsir.kernels import march
from spatialsir.kernels.stage import Call


class Op(NamedTuple):
    """A call, made at a fraction of the step and given a fraction of its length.

    The next `guards` ops run only if it returns true.
    """

    call: Call
    at: float = 0.5
    length: float = 1.0
    guards: int = 0


def only_if(test: Op, ops: list[Op]) -> list[Op]:
    """Ops that run when a test passes."""
    return [test._replace(guards=len(ops)), *ops]


def program(ops: list[Op]) -> Call:
    """One call that runs all the ops."""
    calls = np.array([(op.call.address, op.guards) for op in ops], np.int64)
    timing = np.array([(op.at, op.length) for op in ops], float)
    return march.run_table.bind(count=len(ops), calls=calls, timing=timing).keeping(ops)
