"""Telling the user of a switch on the state that holds the state at its threshold."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from spatialsir.arrays import Array, Number
from spatialsir.models.expression import Node, evaluate
from spatialsir.models.printing import as_text
from spatialsir.problem.system import System
from spatialsir.remedies import option

_CLOSE = 1e-5  # Far above the solver's error, and far below any gap that a model means.


def sliding_switch(system: System, day: float, state: Array) -> str | None:
    """For a run that has stalled, the message about a comparison whose sides are equal, if any."""
    equations, values = system.equations, system.values(day, state)
    for flow, rate in zip(equations.flows, equations.rates, strict=True):
        for comparison in _comparisons(rate, equations.compartments):
            involved = comparison.names.intersection(equations.compartments)
            nudged = values | {each: values[each] * (1 + _CLOSE) for each in involved}
            sides = _sides(comparison, values)
            moved = np.abs(_sides(comparison, nudged) - sides)
            reach = (_CLOSE * np.abs(sides) + moved).sum(axis=0)
            if np.any(np.abs(sides[1] - sides[0]) < reach):
                return _message(str(flow), comparison, day, float(np.max(reach)) / _CLOSE)
    return None


def _sides(comparison: Node, values: Mapping[str, Number]) -> Array:
    left, right = (evaluate(side, values) for side in comparison.args)
    return np.array(np.broadcast_arrays(left, right), float)


def _comparisons(tree: Node, state: Collection[str]) -> Iterator[Node]:
    if tree.op in ("<", "<=") and not tree.names.isdisjoint(state):
        yield tree
    for arg in tree.args:
        yield from _comparisons(arg, state)


def _message(flow: str, comparison: Node, day: float, size: float) -> str:
    low, high = comparison.args
    condition = as_text(comparison)
    if low.op == "number":  # As it was most likely written.
        condition = f"{as_text(high)} {comparison.op.replace('<', '>')} {as_text(low)}"
    smooth = f"(1 + tanh(({as_text(high - low)}) / {size / 3000:.1g})) / 2"
    return (
        f"From day {day:.6g} the switch {condition}, in the flow {flow}, turns on and off without "
        "end, because each side of it drives the state back to the other. Use "
        f"{option('scheme', 'rk4', section='solve')} with a short step such as "
        f"{option('dt', 0.01, section='solve')}, or blend the two rates by the share {smooth}."
    )
