"""Splitting a diffusion coefficient into the part that the ground sets, and the rest.

The two take different means on an edge; see `kernels.diffusion.edge_weights`.
"""

from __future__ import annotations

from collections.abc import Collection

from spatialsir.models.expression import ONE, ZERO, Node, apply


def separated(
    coefficient: Node, state: Collection[str], place: Collection[str]
) -> tuple[Node, Node]:
    """The profile, which does not depend on the state, and what it is multiplied by."""
    if coefficient.names.isdisjoint(place):
        return ONE, coefficient
    if coefficient.names.isdisjoint(state):
        return coefficient, ONE
    profile = _profile(coefficient, state)
    return profile, coefficient / profile


def _profile(tree: Node, state: Collection[str]) -> Node:
    """A tree without the state, which is 0 only where `tree` is 0 in every state.

    If `tree` is a function of position times one of the state, it is a multiple of the first.
    """
    if tree.names.isdisjoint(state):
        return apply("abs", tree)
    parts = [_profile(arg, state) for arg in tree.args]
    match tree.op:
        case "*":
            return parts[0] * parts[1]
        case "/":
            # On empty land I / population is 0/0, which is 0, and its profile must stay finite.
            return parts[0] / apply("where", apply("<", ZERO, parts[1]), parts[1], ONE)
        case "where" if tree.args[0].names.isdisjoint(state):
            return apply("where", tree.args[0], parts[1], parts[2])
        case "+" | "-" | "max" | "where":
            return parts[-2] + parts[-1]
        case "min" | "sqrt":
            return apply(tree.op, *parts)
        case "**" if tree.args[1].names.isdisjoint(state):
            return apply("**", parts[0], tree.args[1])
        case "neg" | "abs" | "tanh":
            return parts[0]
    return ONE
