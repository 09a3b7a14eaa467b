"""Expression trees, and what can be done to them: evaluate, substitute, differentiate, factor."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialsir.arrays import Number


@dataclass(frozen=True, slots=True)
class Node:
    """A number, a name, or an operation on other nodes. Arithmetic on nodes drops 0s and 1s."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None
    names: frozenset[str] = field(init=False, compare=False, repr=False)
    depth: int = field(init=False, compare=False, repr=False)
    terms: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        own = frozenset([self.value] if self.op == "name" else [])
        object.__setattr__(self, "names", own.union(*(arg.names for arg in self.args)))
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in self.args), default=0))
        object.__setattr__(self, "terms", 1 + sum(arg.terms for arg in self.args))

    def __add__(self, other: Node) -> Node:
        return other if self == ZERO else self if other == ZERO else apply("+", self, other)

    def __sub__(self, other: Node) -> Node:
        return self if other == ZERO else -other if self == ZERO else apply("-", self, other)

    def __neg__(self) -> Node:
        return self if self == ZERO else apply("neg", self)

    def __mul__(self, other: Node) -> Node:
        if ZERO in (self, other):
            return ZERO
        return other if self == ONE else self if other == ONE else apply("*", self, other)

    def __truediv__(self, other: Node) -> Node:
        return self if self == ZERO or other == ONE else apply("/", self, other)


def number(value: float) -> Node:
    """The tree of a number."""
    return Node("number", value=float(value))


def name(text: str) -> Node:
    """The tree of a name."""
    return Node("name", value=text)


def apply(op: str, *args: Node) -> Node:
    """The tree of an operator or function applied to others."""
    return Node(op, args)


ZERO, ONE = number(0), number(1)


def sum_of(terms: Sequence[Node]) -> Node:
    """A sum, nested no deeper than it must be."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    half = (len(terms) + 1) // 2
    return sum_of(terms[:half]) + sum_of(terms[half:])


def _ratio(top: Any, bottom: Any) -> Any:
    """Division in which 0/0 is 0: where nobody lives, βSI/N is no flow."""
    return np.where(top == 0, 0.0, np.divide(top, bottom))


def _indicator(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: 1.0 * compare(left, right)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": _ratio,
    "**": np.power,
    "neg": np.negative,
    "<": _indicator(np.less),
    "<=": _indicator(np.less_equal),
    "==": _indicator(np.equal),
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "where": np.where,
}


def evaluate(tree: Node, values: Mapping[str, Number]) -> Number:
    """The value of a tree, given numbers or arrays for its names."""

    def visit(node: Node) -> Any:
        if node.args:
            return OPERATIONS[node.op](*map(visit, node.args))
        return values[node.value] if node.op == "name" else node.value

    if not tree.args:
        return visit(tree)
    with np.errstate(all="ignore"):
        return visit(tree)


def substitute(tree: Node, replacements: Mapping[str, Node]) -> Node:
    """The tree with some of its names replaced by other trees."""
    if not any(each in replacements for each in tree.names):
        return tree
    if tree.op == "name":
        return replacements[tree.value]
    return apply(tree.op, *(substitute(arg, replacements) for arg in tree.args))


def cancelled(tree: Node) -> Node:
    """The tree without terms that a sum both adds and takes off.

    With N written out, N - S - R is I. Left as it stands, it would be round-off while I is tiny.
    """
    if tree.op not in ("+", "-"):
        return Node(tree.op, tuple(map(cancelled, tree.args)), tree.value) if tree.args else tree
    added, taken = terms_of(tree)
    common = Counter(added) & Counter(taken)
    if not common:
        return apply(tree.op, *map(cancelled, tree.args))
    added, taken = ([*(Counter(terms) - common).elements()] for terms in (added, taken))
    return sum_of([*map(cancelled, added)]) - sum_of([*map(cancelled, taken)])


def terms_of(tree: Node) -> tuple[list[Node], list[Node]]:
    """What a sum adds, and what it takes off."""
    if tree.op not in ("+", "-"):
        return [tree], []
    (added, taken), right = terms_of(tree.args[0]), terms_of(tree.args[1])
    more, less = right if tree.op == "+" else right[::-1]
    return added + more, taken + less


def _power_rule(tree: Node, base: Node, exponent: Node, d_base: Node, d_exponent: Node) -> Node:
    along_base = exponent * apply("**", base, exponent - ONE) * d_base
    return along_base + tree * apply("log", base) * d_exponent


# Each rule takes the tree, its arguments and then their derivatives.
_RULES: dict[str, Callable[..., Node]] = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: (da - f * db) / b,
    "**": _power_rule,
    "neg": lambda f, a, da: -da,
    "abs": lambda f, a, da: apply("where", apply("<", a, ZERO), -da, da),
    "cos": lambda f, a, da: -(apply("sin", a) * da),
    "exp": lambda f, a, da: f * da,
    "log": lambda f, a, da: da / a,
    "sin": lambda f, a, da: apply("cos", a) * da,
    "sqrt": lambda f, a, da: da / (f + f),
    "tanh": lambda f, a, da: (ONE - f * f) * da,
    "max": lambda f, a, b, da, db: _one_sided("max", a, b, da, db, apply("<", b, a)),
    "min": lambda f, a, b, da, db: _one_sided("min", a, b, da, db, apply("<", a, b)),
    "where": lambda f, c, a, b, dc, da, db: apply("where", c, da, db),
}


def _one_sided(op: str, a: Node, b: Node, da: Node, db: Node, first_wins: Node) -> Node:
    """At a tie, the slope as the variable grows: an empty compartment can do nothing else."""
    return apply("where", apply("==", a, b), apply(op, da, db), apply("where", first_wins, da, db))


def derivative(tree: Node, variable: str) -> Node:
    """The derivative of a tree with respect to a name. Jumps count as flat."""
    if tree.op == "name":
        return ONE if tree.value == variable else ZERO
    if variable not in tree.names or tree.op not in _RULES:
        return ZERO
    return _RULES[tree.op](tree, *tree.args, *(derivative(arg, variable) for arg in tree.args))


def without_factor(tree: Node, factor: str) -> Node | None:
    """The tree divided by a name, or None unless it is plainly a multiple of that name."""
    if tree.op == "name":
        return ONE if tree.value == factor else None
    if factor not in tree.names or tree.op not in ("+", "-", "*", "/"):
        return None
    left, right = tree.args
    first, second = without_factor(left, factor), without_factor(right, factor)
    if tree.op in ("+", "-"):
        return apply(tree.op, first, second) if first and second else None
    if tree.op == "/":
        return first / right if first else None
    return first * right if first else left * second if second else None


def factors(tree: Node) -> frozenset[str]:
    """The names that multiply or divide the whole tree, and so set its sign."""
    if tree.op in ("*", "/", "where"):
        return factors(tree.args[-2]) | factors(tree.args[-1])
    return tree.names if tree.op == "name" else frozenset()


def never_negative(tree: Node, known: frozenset[str]) -> bool:
    """Whether a tree plainly cannot be negative, given that the `known` names cannot."""
    if not tree.args:
        return bool(tree.value in known if tree.op == "name" else tree.value >= 0)
    if tree.op in ("+", "*", "/", "min", "where"):
        return all(never_negative(arg, known) for arg in tree.args[-2:])
    if tree.op == "max":
        return any(never_negative(arg, known) for arg in tree.args)
    if tree.op == "**":
        return never_negative(tree.args[0], known)
    return tree.op in ("abs", "exp", "sqrt", "<", "<=", "==")
