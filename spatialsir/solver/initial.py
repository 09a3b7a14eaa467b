"""The state on day 0."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialsir.errors import InputError, not_negative, one_of, positive
from spatialsir.models.expression import evaluate
from spatialsir.solver.outbreak import Outbreak, seeded
from spatialsir.solver.system import System
from spatialsir.space.domain import Array, frozen

if TYPE_CHECKING:
    from spatialsir.solver.problem import Problem


class InitialState:
    """`values[compartment, node]`, and the names that went into it.

    Without a domain the second axis runs over the `members`, whose constants may be arrays.
    """

    def __init__(self, problem: Problem, system: System, members: int = 1) -> None:
        self.depends_on: set[str] = set()
        self._system, self._model, self._domain = system, problem.model, problem.domain
        size = problem.domain.size if problem.domain else members
        self.values = np.zeros((len(self._model.compartments), size))
        for compartment, value in problem.initial.items():
            self._row(compartment)[:] = self._amount(value, f"the initial value of {compartment}")
        self._vaccinate(
            {k: self._amount(v, "the share vaccinated") for k, v in problem.vaccinated.items()}
        )
        for outbreak in problem.outbreaks:
            self._seed(outbreak)
        frozen(self.values)

    def _row(self, compartment: str) -> Array:
        return np.asarray(self.values[self._model.compartments.index(compartment)])

    def _amount(self, value: Any, what: str, by_node: bool = True) -> Any:
        if isinstance(value, str):
            also = ("t", *self._system.tables, *(self._system.fields if by_node else ()))
            tree = self._system.fixed_tree(value, what, also)
            self.depends_on |= tree.names
            if tree.names & self._system.tables.keys():
                self.depends_on |= self._system.constants.keys()
            value = evaluate(tree, self._system.values(0.0))
        if isinstance(value, float) and 0 <= value < np.inf:
            return value
        if (wrong := np.flatnonzero(~(np.isfinite(value) & (value >= 0)))).size:
            where = f" at index {wrong[0]}" if np.size(value) > 1 else ""
            not_negative(what[0].upper() + what[1:] + where, np.ravel(value)[wrong[0]])
        return value

    def _move(self, amount: Any, into: str) -> None:
        self._row(self._model.susceptible)[:] -= amount
        self._row(into)[:] += amount

    def _vaccinate(self, shares: dict[str, Any]) -> None:
        if not shares:
            return
        if (most := np.max(sum(shares.values()))) > 1 + 1e-12:
            raise InputError(f"The share vaccinated is {most:g} in all. Give one from 0 to 1.")
        susceptible = self._row(self._model.susceptible)
        for into, amount in {key: share * susceptible for key, share in shares.items()}.items():
            self._move(np.minimum(amount, susceptible), into)

    def _seed(self, outbreak: Outbreak) -> None:
        model, susceptible = self._model, self._row(self._model.susceptible)
        if not outbreak.into and not model.infected:
            raise InputError("The model lists nothing as `infected`. Give the outbreak an `into`.")
        into = one_of("compartment", outbreak.into or model.infected[0], model.compartments)
        amount = self._amount(outbreak.people, "the outbreak's people", by_node=False)
        if self._domain:
            radius = self._amount(outbreak.radius, "the outbreak's radius", by_node=False)
            radius = positive("The outbreak's radius", float(radius))
            amount = seeded(outbreak, self._domain, susceptible, float(amount), radius)
        elif np.any(amount > susceptible):
            raise InputError(
                f"The outbreak takes {np.max(amount):g} people, but only {susceptible.min():g} are "
                "susceptible. Take fewer."
            )
        self._move(np.minimum(amount, susceptible), into)
