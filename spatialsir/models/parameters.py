"""The forms that a parameter can take, and their checks."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Callable, Collection, Mapping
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
Parameter: TypeAlias = float | str | Schedule | ArrayLike | OfPosition  # As a user may give it.
Value: TypeAlias = float | str | Schedule | Array | OfPosition  # Once it is checked.
BUILT_IN = ("N", "t", "x", "y")
_RESERVED = frozenset([*BUILT_IN, *FUNCTIONS, "pi", "π"])
_LONGEST_NAME = 64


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
    """A float, text, a schedule, a function or a read-only array, whichever `value` amounts to."""
    if isinstance(value, str | Schedule) or callable(value):
        return value
    if isinstance(value, float | int):
        return finite(what, value)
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
