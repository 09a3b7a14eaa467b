"""A rate for each infected person: the slope of its secant from the disease-free state.

Where hardly anyone is infected that is the derivative. Elsewhere it gives the familiar βS/N for
βSI/N, however the rate is written, and cases from outside are left over instead of being credited
to the infected. This is Krawczyk and Neumaier's slope arithmetic, which subtracts nothing that the
expression itself does not.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Number
from spatialsir.models.expression import OPERATIONS, Node, derivative, evaluate

_TOO_CLOSE = 1e-7  # Below this relative change a difference has fewer digits than the derivative.
_SIGNS = {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}


class Secant(NamedTuple):
    """`value` is `base`, its value with the variables at 0, plus each variable times its slope."""

    value: Number
    base: Number
    slopes: dict[str, Number]


def secant(tree: Node, variables: Sequence[str], values: Mapping[str, Number]) -> Secant:
    """The secant of a tree, from where the variables are 0 to where they have their values."""

    def visit(node: Node) -> Secant:
        if node.names.isdisjoint(variables):
            value = evaluate(node, values)
            return Secant(value, value, {})
        if node.op == "name":
            return Secant(values[node.name], 0.0, {node.name: 1.0})
        args = [visit(arg) for arg in node.args]
        value = OPERATIONS[node.op](*(arg.value for arg in args))
        if node.op == "where":  # A switch is taken to stay as it is.
            return _chosen(value, args[0].value, args[1], args[2])
        base = OPERATIONS[node.op](*(arg.base for arg in args))
        if node.op in (*_SIGNS, "*", "/"):
            return Secant(value, base, _combined(args, _weights(node.op, args)))
        return Secant(value, base, _through_function(node, args, value, base, values))

    with np.errstate(all="ignore"):
        return visit(tree)


def _combined(args: Sequence[Secant], weights: Sequence[Number]) -> dict[str, Number]:
    slopes: dict[str, Number] = {}
    for arg, weight in zip(args, weights, strict=True):
        for name, slope in arg.slopes.items():
            # Nothing times anything is nothing, as on empty land.
            term = np.where(np.equal(weight, 0) | np.equal(slope, 0), 0.0, weight * slope)
            slopes[name] = slopes.get(name, 0.0) + term
    return slopes


def _product(a: Secant, b: Secant) -> tuple[Number, Number]:
    """Either way is exact. The factor that is more nearly in proportion to the variables leads."""
    b_leads = np.abs(b.base * a.value) <= np.abs(a.base * b.value)
    b_leads = np.where(np.equal(a.value, 0) & np.not_equal(b.base, 0), False, b_leads)
    return np.where(b_leads, b.base, b.value), np.where(b_leads, a.value, a.base)


def _quotient(a: Secant, b: Secant) -> tuple[Number, Number]:
    divide = OPERATIONS["/"]
    return np.divide(1.0, b.value), -divide(divide(a.base, b.base), b.value)


def _weights(op: str, args: Sequence[Secant]) -> Sequence[Number]:
    """What each argument's slopes are multiplied by, in an arithmetic operation."""
    if op in _SIGNS:
        return _SIGNS[op]
    return _product(*args) if op == "*" else _quotient(*args)


def _chosen(value: Number, condition: Number, a: Secant, b: Secant) -> Secant:
    taken = 1.0 * np.not_equal(condition, 0)
    return Secant(value, np.where(condition, a.base, b.base), _combined([a, b], [taken, 1 - taken]))


def _through_function(
    node: Node, args: Sequence[Secant], value: Number, base: Number, values: Mapping[str, Number]
) -> dict[str, Number]:
    """The function's change, shared among the variables as the change of its arguments is."""
    inner = _combined(args, [1.0] * len(args))
    inner_change = sum(slope * values[name] for name, slope in inner.items())
    close = (np.abs(value - base) <= _TOO_CLOSE * np.abs(base)) | np.equal(inner_change, 0)
    gain = np.divide(value - base, inner_change)
    return {
        name: np.where(close, evaluate(derivative(node, name), values), gain * slope)
        for name, slope in inner.items()
    }
