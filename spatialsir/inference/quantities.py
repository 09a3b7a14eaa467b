"""What is observed: expressions of a run's totals. And the parameters that can be learnt."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spatialsir.arrays import Array, Number
from spatialsir.errors import InputError, listed, unknown
from spatialsir.models.expression import Node, evaluate
from spatialsir.models.parameters import expand
from spatialsir.models.parser import parse_using
from spatialsir.problem.setup import Setup, is_of_people
from spatialsir.problem.system import System
from spatialsir.remedies import in_python, option


@dataclass(frozen=True)
class Quantity:
    """An expression of totals, in which `new(flow)` is that flow's count over an interval."""

    tree: Node

    @classmethod
    def of(cls, key: str, setup: Setup) -> Quantity:
        """Read the expression."""
        fields = setup.system.fields
        counts = [f"new({flow})" for flow in setup.equations.counters]
        scalars = [name for name in setup.model.parameters if name not in fields]
        known = [*setup.equations.rows, *counts, "N", "t", *scalars]
        tree = parse_using(str(key), known, "the observed quantity", counted=True)
        tree = expand(tree, setup.equations.definitions, key)
        if varying := tree.names & fields.keys():
            raise InputError(
                f"The observed {key!r} depends on {listed(varying)}, which varies by node. "
                "Use totals."
            )
        return cls(tree)

    @property
    def is_count(self) -> bool:
        """Whether it is counted over an interval."""
        return any(name.startswith("new(") for name in self.tree.names)

    def check_is_of_people(self, key: str, setup: Setup) -> None:
        """Refuse to take it by group if it has anything but people in it."""
        rows = setup.equations.rows
        used = [row for row in rows if not self.tree.names.isdisjoint([row, f"new({row})"])]
        if others := [row for row in used if not is_of_people(setup, row)]:
            raise InputError(
                f"{key!r} is observed by group, but {listed(others)} is not of people, and only "
                "they have groups. Give one series for it."
            )

    def predicted(self, system: System, days: Array, now: Array, new: Array) -> Array:
        """The value by [point, member], from totals and their increases by [row, point, member]."""
        values: dict[str, Number] = {**system.constants, "t": days[:, None]}
        for key in self.tree.names & system.tables.keys():
            levels = [np.broadcast_to(system.values(day)[key], now.shape[2:]) for day in days]
            values[key] = np.array(levels)
        for row, name in enumerate(system.equations.rows):
            values[name] = now[row]
            values[f"new({name})"] = new[row]
        return np.broadcast_to(evaluate(self.tree, values), now.shape[1:])


def constants_among(setup: Setup, names: Iterable[str], purpose: str) -> dict[str, float]:
    """The present values of parameters that are to be learnt, which must be plain numbers."""
    parameters = setup.model.parameters
    values = {}
    for name in names:
        if name not in parameters:
            message = str(unknown("parameter", name, parameters))
            if name in setup.model.compartments:
                example = f"initial={{{name!r}: '{name}0'}}"
                example = example if in_python() else option(name, f"{name}0", section="initial")
                message += f" To {purpose} an initial value, name it: {example}."
            raise InputError(message)
        value = parameters[name]
        if not isinstance(value, float):
            example = "Schedule([0, 50], ['before', 'after'])"
            example = example if in_python() else '{ days = [0, 50], values = ["before", "after"] }'
            raise InputError(
                f"Cannot {purpose} {name}, which is not a plain number. Name the numbers in it as "
                f"parameters, as in {example}, and {purpose} those."
            )
        values[name] = value
    return values
