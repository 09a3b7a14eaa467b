"""Conditions: comparisons, joined by `and` and `or`."""

from __future__ import annotations

import functools
import re

from spatialsir.errors import InputError, shown
from spatialsir.models.expression import COMPARISONS, Node, apply
from spatialsir.models.parser import parse

_WORDS = {"or": "max", "and": "min"}  # The one that binds less tightly first.
_MOST_LENGTH = 500


def condition(text: object) -> Node:
    """The tree that is 1 where a condition holds, and else 0."""
    if not isinstance(text, str) or len(text) > _MOST_LENGTH:
        raise InputError(f"The condition is {shown(text)}. Give a short text, such as 'I > 500'.")
    tree = _joined(text)
    if not _compares(tree):
        raise InputError(f"{shown(text)} is not a condition. Compare it, as in 'I > 500'.")
    return tree


def _joined(text: str) -> Node:
    text = text.strip()
    for word, operation in _WORDS.items():
        if len(parts := _split(text, word)) > 1:
            return functools.reduce(functools.partial(apply, operation), map(_joined, parts))
    if re.search(r"\b(and|or)\b", text) and text.startswith("(") and text.endswith(")"):
        return _joined(text[1:-1])
    return parse(text)


def _split(text: str, word: str) -> list[str]:
    """At each use of a word that is outside all brackets."""
    parts, start = [], 0
    for match in re.finditer(rf"\b{word}\b", text):
        before = text[: match.start()]
        if before.count("(") == before.count(")"):
            parts.append(before[start:])
            start = match.end()
    return [*parts, text[start:]]


def _compares(tree: Node) -> bool:
    if tree.op in ("*", "+", "-", "min", "max"):
        return all(_compares(arg) or arg.op == "number" for arg in tree.args)
    return tree.op in COMPARISONS
