"""The state on day 0."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialsir.errors import InputError, not_negative, one_of, positive
from spatialsir.models.expression import evaluate
from spatialsir.models.model import Model
from spatialsir.models.roles import Roles
from spatialsir.solver.outbreak import Outbreak, seeded
from spatialsir.solver.system import System
from spatialsir.space.domain import Array, frozen

if TYPE_CHECKING:
    from spatialsir.solver.problem import Problem


class InitialState:
    """`values[compartment, node]`, and the names that went into it.

    `given` is the state before vaccination and outbreaks.
    Without a domain the second axis runs over the `members`, whose constants may be arrays.
    """

    def __init__(self, problem: Problem, system: System, members: int = 1) -> None:
        self.depends_on: set[str] = set()
        self._system, self._model, self._domain = system, problem.model, problem.domain
        size = problem.domain.size if problem.domain else members
        self.values = np.zeros((len(self._model.compartments), size))
        for compartment, value in problem.initial.items():
            self._row(compartment)[:] = self._amount(value, f"the initial value of {compartment}")
        self.given = self.values
        if problem.vaccinated or problem.outbreaks:
            self.given = frozen(self.values.copy())
            shares = {
                k: self._amount(v, "the share vaccinated") for k, v in problem.vaccinated.items()
            }
            self._vaccinate(shares, problem._roles)
            for outbreak in problem.outbreaks:
                self._seed(outbreak, problem._roles)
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

    def _move(self, amount: Any, source: str, target: str) -> None:
        amount = np.minimum(amount, self._row(source))
        self._row(source)[:] -= amount
        self._row(target)[:] += amount

    def _vaccinate(self, shares: dict[str, Any], roles: Roles) -> None:
        sources = {into: self._model._vaccinated_from(into, roles) for into in shares}
        for source in self._model.compartments:
            own = {into: share for into, share in shares.items() if source in sources[into]}
            if (most := np.max(sum(own.values()))) > 1 + 1e-12:
                raise InputError(
                    f"The share of {source} vaccinated is {most:g} in all. Give one from 0 to 1."
                )
            before = self._row(source).copy()
            for into, share in own.items():
                self._move(share * before, source, into)

    def _seed(self, outbreak: Outbreak, roles: Roles) -> None:
        model = self._model
        if not outbreak.into and not model.infected:
            raise InputError("The model lists nothing as `infected`. Give the outbreak an `into`.")
        into = one_of("compartment", outbreak.into or model._infected_people[0], model.compartments)
        sources = drawn_on(model, roles, into)
        if not sources:  # A reservoir is not filled with people.
            self._row(into)[:] += self._placed(outbreak, None)
            return
        susceptible = np.sum([self._row(source) for source in sources], axis=0)
        amount = self._placed(outbreak, susceptible)
        for source in sources:
            part = np.divide(
                self._row(source), susceptible, np.zeros_like(susceptible), where=susceptible > 0
            )
            self._move(amount * part, source, into)

    def _placed(self, outbreak: Outbreak, susceptible: Array | None) -> Any:
        """How many an outbreak takes at each node."""
        amount = self._amount(outbreak.people, "the outbreak's people", by_node=False)
        if self._domain:
            radius = self._amount(outbreak.radius, "the outbreak's radius", by_node=False)
            radius = positive("The outbreak's radius", float(radius))
            return seeded(outbreak, self._domain, susceptible, float(amount), radius)
        if susceptible is not None and np.any(amount > susceptible):
            raise InputError(
                f"The outbreak takes {np.max(amount):g} people, but only {susceptible.min():g} are "
                "susceptible. Take fewer."
            )
        return amount


def drawn_on(model: Model, roles: Roles, into: str) -> tuple[str, ...]:
    """Where the first cases in a compartment come from: its group, or the main one that has it."""
    origins = roles.origins[into]
    return (model.susceptible,) if model.susceptible in origins else origins
