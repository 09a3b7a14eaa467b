"""Interval arithmetic: the bounds of an expression, given those of its names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Mask, Number
from spatialsir.models.expression import OPERATIONS, Node


class Interval(NamedTuple):
    """The least and the most that something can be."""

    low: Number
    high: Number


_TWO = Interval(2.0, 2.0)


def enclose(tree: Node, bounds: Mapping[str, tuple[Number, Number]]) -> Interval:
    """The least and the most that a tree can be. They may be wider apart than they need to be."""

    def visit(node: Node) -> Interval:
        if node.op == "name":
            low, high = bounds[node.name]
            return Interval(low, high)
        if node.op == "number":
            return Interval(node.number, node.number)
        args = [visit(arg) for arg in node.args]
        # As a product of two independent factors, a square could seem to be negative.
        if node.op == "*" and node.args[0] == node.args[1]:
            return _power(args[0], _TWO)
        return _applied(node.op, args)

    with np.errstate(all="ignore"):
        return visit(tree)


def _applied(op: str, args: Sequence[Interval]) -> Interval:
    if op in _UNARY:
        return _UNARY[op](args[0])
    if op in _BINARY:
        return _BINARY[op](args[0], args[1])
    if op == "where":
        return _choice(args[0], args[1], args[2])
    lows, highs = zip(*args, strict=True)  # All the others rise with every argument.
    return Interval(OPERATIONS[op](*lows), OPERATIONS[op](*highs))


def _at_corners(op: str, a: Interval, b: Interval) -> Interval:
    """The extremes among the four pairs of ends. `fmin` passes over the NaN of 0 times infinity."""
    first, second, third, fourth = (OPERATIONS[op](x, y) for x in a for y in b)
    low = np.fmin(np.fmin(first, second), np.fmin(third, fourth))
    high = np.fmax(np.fmax(first, second), np.fmax(third, fourth))
    return Interval(low, high)


def _spans_zero(a: Interval) -> Mask:
    return np.logical_and(a.low < 0, a.high > 0)


def _quotient(a: Interval, b: Interval) -> Interval:
    low, high = _at_corners("/", a, b)
    has_pole = _spans_zero(b)
    return Interval(np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high))


def _power(a: Interval, b: Interval) -> Interval:
    low, high = _at_corners("**", a, b)
    at_zero = np.where(_spans_zero(a), np.power(0.0, b.low), low)
    return Interval(np.fmin(low, at_zero), np.fmax(high, at_zero))


def _absolute(a: Interval) -> Interval:
    low = np.maximum(np.maximum(a.low, -a.high), 0.0)
    return Interval(low, np.maximum(-a.low, a.high))


def _cosine(a: Interval) -> Interval:
    at_low = np.cos(a.low)
    at_high = np.cos(a.high)
    first_turn = a.low / (2 * np.pi)
    last_turn = a.high / (2 * np.pi)
    has_crest = np.floor(last_turn) >= first_turn
    has_trough = np.floor(last_turn - 0.5) >= first_turn - 0.5
    low = np.where(has_trough, -1.0, np.minimum(at_low, at_high))
    high = np.where(has_crest, 1.0, np.maximum(at_low, at_high))
    return Interval(low, high)


def _sine(a: Interval) -> Interval:
    return _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2))


def _comparison(op: str, a: Interval, b: Interval) -> Interval:
    surely = OPERATIONS[op](a.high, b.low)
    perhaps = OPERATIONS[op](a.low, b.high)
    return Interval(surely, perhaps)


def _equality(a: Interval, b: Interval) -> Interval:
    surely = np.logical_and(a.high <= b.low, b.high <= a.low)
    perhaps = np.logical_and(a.low <= b.high, b.low <= a.high)
    return Interval(1.0 * surely, 1.0 * perhaps)


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    never = np.logical_and(condition.low == 0, condition.high == 0)
    always = np.logical_or(condition.low > 0, condition.high < 0)
    low = np.where(always, a.low, np.fmin(a.low, b.low))
    high = np.where(always, a.high, np.fmax(a.high, b.high))
    return Interval(np.where(never, b.low, low), np.where(never, b.high, high))


_UNARY: dict[str, Callable[[Interval], Interval]] = {
    "neg": lambda a: Interval(-a.high, -a.low),
    "abs": _absolute,
    "cos": _cosine,
    "sin": _sine,
}
_BINARY: dict[str, Callable[[Interval, Interval], Interval]] = {
    "-": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "*": lambda a, b: _at_corners("*", a, b),
    "/": _quotient,
    "**": _power,
    "<": lambda a, b: _comparison("<", a, b),
    "<=": lambda a, b: _comparison("<=", a, b),
    "==": _equality,
}
