"""Interval arithmetic: the bounds of an expression, given those of its names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialsir.models.expression import OPERATIONS, Node

Floats: TypeAlias = NDArray[np.float64] | float
Interval: TypeAlias = tuple[Floats, Floats]


def enclose(tree: Node, bounds: Mapping[str, Interval]) -> Interval:
    """The least and the most that a tree can be. They may be wider apart than they need to be."""

    def visit(node: Node) -> Interval:
        if node.op == "name":
            return bounds[node.value]
        if not node.args:
            return node.value, node.value
        args = [visit(arg) for arg in node.args]
        if node.op == "*" and node.args[0] == node.args[1]:
            return _power(args[0], (2.0, 2.0))
        if node.op in _RULES:
            return _RULES[node.op](*args)
        lows, highs = zip(*args, strict=True)  # All the others rise with every argument.
        return OPERATIONS[node.op](*lows), OPERATIONS[node.op](*highs)

    with np.errstate(all="ignore"):
        return visit(tree)


def _at_corners(op: str, a: Interval, b: Interval) -> Interval:
    first, second, third, fourth = (OPERATIONS[op](x, y) for x in a for y in b)
    low = np.fmin(np.fmin(first, second), np.fmin(third, fourth))
    return low, np.fmax(np.fmax(first, second), np.fmax(third, fourth))


def _spans_zero(a: Interval) -> NDArray[np.bool_]:
    return np.logical_and(a[0] < 0, a[1] > 0)


def _quotient(a: Interval, b: Interval) -> Interval:
    low, high = _at_corners("/", a, b)
    return np.where(_spans_zero(b), -np.inf, low), np.where(_spans_zero(b), np.inf, high)


def _power(a: Interval, b: Interval) -> Interval:
    low, high = _at_corners("**", a, b)
    at_zero = np.where(_spans_zero(a), np.power(0.0, b[0]), low)
    return np.fmin(low, at_zero), np.fmax(high, at_zero)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _cosine(a: Interval) -> Interval:
    ends = np.cos(a[0]), np.cos(a[1])
    first, last = a[0] / (2 * np.pi), a[1] / (2 * np.pi)
    has_crest = np.floor(last) >= first
    has_trough = np.floor(last - 0.5) >= first - 0.5
    return np.where(has_trough, -1.0, np.minimum(*ends)), np.where(
        has_crest, 1.0, np.maximum(*ends)
    )


def _comparison(op: str) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: (OPERATIONS[op](a[1], b[0]), OPERATIONS[op](a[0], b[1]))


def _equality(a: Interval, b: Interval) -> Interval:
    surely = np.logical_and(a[1] <= b[0], b[1] <= a[0])
    perhaps = np.logical_and(a[0] <= b[1], b[0] <= a[1])
    return 1.0 * surely, 1.0 * perhaps


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    never = np.logical_and(condition[0] == 0, condition[1] == 0)
    always = np.logical_or(condition[0] > 0, condition[1] < 0)
    low = np.where(never, b[0], np.where(always, a[0], np.fmin(a[0], b[0])))
    return low, np.where(never, b[1], np.where(always, a[1], np.fmax(a[1], b[1])))


_RULES: dict[str, Callable[..., Interval]] = {
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "neg": lambda a: (-a[1], -a[0]),
    "*": lambda a, b: _at_corners("*", a, b),
    "/": _quotient,
    "**": _power,
    "abs": _absolute,
    "cos": _cosine,
    "sin": lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "<": _comparison("<"),
    "<=": _comparison("<="),
    "==": _equality,
    "where": _choice,
}
