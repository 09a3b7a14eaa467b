"""The forms that a parameter can take, and their checks."""

from __future__ import annotations

import graphlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.arrays import Array, frozen
from spatialsir.errors import InputError, finite, shown
from spatialsir.models.expression import Node, substitute
from spatialsir.models.parser import FUNCTIONS, NAME
from spatialsir.models.schedule import Schedule

OfPosition: TypeAlias = Callable[[Array], ArrayLike] | Callable[[Array, Array], ArrayLike]
# As a user may give it, and once it is checked.
Parameter: TypeAlias = float | str | Schedule | ArrayLike | OfPosition | Mapping[str, "Parameter"]
Value: TypeAlias = "float | str | Schedule | Array | OfPosition | ByName"

REST = "*"  # In a mapping by group or district, the key for all that are not named.
BUILT_IN = ("N", "t", "x", "y")
_RESERVED = frozenset([*BUILT_IN, *FUNCTIONS, "pi", "π"])
_LONGEST_NAME = 64


class ByName(Mapping[str, Value]):
    """A value for each of some groups or districts. It never changes."""

    def __init__(self, values: Mapping[str, Value]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Value:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def by_name_in(value: object, *, any_labels: bool = False) -> dict[str, object] | None:
    """The entries of a mapping, or of a pandas object that is labelled with text."""
    if not hasattr(value, "items"):
        return None
    entries = list(value.items())
    is_named = isinstance(value, Mapping) or all(isinstance(key, str) for key, _ in entries)
    if not (is_named or any_labels):
        return None
    named = {str(key): each for key, each in entries}
    if len(named) < len(entries):
        (name, _), *_ = Counter(str(key) for key, _ in entries).most_common()
        raise InputError(f"There are several values for {shown(name)}. Give one.")
    return named


def leaves(value: Value) -> Iterator[Value]:
    """A value, or if it goes by name all of those in it."""
    if not isinstance(value, ByName):
        yield value
        return
    for each in value.values():
        yield from leaves(each)


def with_leaves(value: Value, change: Callable[[Value], Value]) -> Value:
    """The same value with each of those changed."""
    if not isinstance(value, ByName):
        return change(value)
    return ByName({name: with_leaves(each, change) for name, each in value.items()})


def checked_name(kind: str, text: object, taken: Collection[str] = ()) -> str:
    """A name that expressions can use, and that nothing else has."""
    if not isinstance(text, str) or len(text) > _LONGEST_NAME or not re.fullmatch(NAME, text):
        raise InputError(
            f"{shown(text)} cannot name a {kind}. "
            f"Use up to {_LONGEST_NAME} letters, digits and underscores, starting with a letter."
        )
    if text in _RESERVED or text in taken:
        cause = "is already in use" if text in taken else "has its own meaning in expressions"
        raise InputError(f"{text!r} cannot name a {kind}, because it {cause}. Choose another name.")
    return text


def checked_value(what: str, value: object) -> Value:
    """A float, text, a schedule, a function, a read-only array, or any of these by name."""
    if isinstance(value, str | Schedule | ByName) or callable(value):
        return value
    if isinstance(value, float | int):
        return finite(what, value)
    if (entries := by_name_in(value)) is not None:
        return ByName({k: checked_value(f"{what} for {k}", each) for k, each in entries.items()})
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} is {shown(value)}. Give a number, an expression or one number for each node."
        ) from None
    if array.ndim == 0:
        return finite(what, value.item() if isinstance(value, np.ndarray) else value)
    if not np.isfinite(array).all():
        node = int(np.flatnonzero(~np.isfinite(array))[0])
        raise InputError(f"{what} is {array.flat[node]} at index {node}. Give finite numbers.")
    return frozen(array)


def expanded(definitions: Mapping[str, Node]) -> dict[str, Node]:
    """Definitions that use each other, rewritten so that none does."""
    uses = {key: tree.names & definitions.keys() for key, tree in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"Parameters are defined by each other: {' -> '.join(error.args[1])}. "
            "Give one of them a number."
        ) from None
    result: dict[str, Node] = {}
    for key in order:
        result[key] = expand(definitions[key], result, key)
    return result


def expand(tree: Node, definitions: Mapping[str, Node], what: str) -> Node:
    """A tree with the definitions written out, unless that makes it unreasonably large."""
    tree = substitute(tree, definitions)
    remedy = "Simplify the parameters that it uses."
    limits.check(f"terms in {what}, written out", tree.terms, limits.EXPRESSION_TERMS, remedy)
    limits.check(f"levels in {what}, written out", tree.depth, 2 * limits.EXPRESSION_DEPTH, remedy)
    return tree
