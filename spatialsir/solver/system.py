"""A problem's equations together with its numbers."""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialsir.errors import InputError, listed, shown
from spatialsir.models import expression as ex
from spatialsir.models.expression import Node
from spatialsir.models.parameters import expand
from spatialsir.models.parser import parse, parse_using
from spatialsir.models.schedule import Schedule, Table
from spatialsir.solver.equations import SHARE, Multiplier, Outline, equations_for
from spatialsir.space.domain import Array, Domain

if TYPE_CHECKING:
    from spatialsir.solver.problem import Problem


class System:
    """Sorts every parameter into a constant, a field over the nodes, a schedule or a definition.

    Diffusion coefficients and interventions become parameters too, under names with a space in
    them, which no expression can spell.
    """

    def __init__(self, problem: Problem) -> None:
        self.constants: dict[str, Any] = {}
        self.fields: dict[str, Array] = dict(problem.domain._coordinates) if problem.domain else {}
        self._start = problem.start
        self._texts: dict[str, str] = {}
        self._raw_tables: dict[str, Table] = {}
        model = problem.model
        for key, value in model.parameters.items():
            self._add(key, value)
        if problem.domain and any(flow.in_all for flow in model.flows):
            self.fields[SHARE] = np.full(problem.domain.size, 1 / problem.domain.mass.sum())
        diffusion = self._add_diffusion(problem)
        contact, mobility = self._add_interventions(problem)
        infections = tuple(map(model._infects, model.flows))
        names = tuple(self._texts.items()), tuple(self._raw_tables), tuple(self.fields)
        flows = model.flows, infections, model.flow_names
        self.equations = equations_for(
            Outline(model.compartments, model.people, *flows, *names, diffusion, contact, mobility)
        )
        self._check_coordinates(self.equations.used)
        self.tables = {key: self._levels(key) for key in self._raw_tables}

    def _add(self, key: str, value: Any) -> None:
        if isinstance(value, str):
            self._texts[key] = value
        elif isinstance(value, Schedule):
            self._raw_tables[key] = value._table(self._start)
        else:
            (self.constants if isinstance(value, float) else self.fields)[key] = value

    def _add_diffusion(self, problem: Problem) -> tuple[tuple[str, Node], ...]:
        model, trees = problem.model, {}
        known = [*model.compartments, *model.parameters, "N", "t", *self.fields]
        first_with: dict[int, str] = {}
        for compartment, value in problem.diffusion.items():
            if isinstance(value, str):
                trees[compartment] = parse_using(value, known, f"the diffusion of {compartment}")
                continue
            # Compartments that were given one coefficient share a factorisation.
            key = first_with.setdefault(id(value), f"diffusion of {compartment}")
            self._add(key, value)
            trees[compartment] = ex.name(key)
        return tuple(trees.items())

    def _add_interventions(self, problem: Problem) -> list[tuple[Multiplier, ...]]:
        effects: dict[str, list[Multiplier]] = {"contact": [], "mobility": []}
        for number, measure in enumerate(problem.interventions, start=1):
            mask = f"districts of intervention {number}" if measure.districts else None
            if mask and problem.domain:
                self.fields[mask] = problem.domain._within(measure.districts).astype(float)
            for effect, multipliers in effects.items():
                key = f"{effect} of intervention {number}"
                self._raw_tables[key] = measure._table(getattr(measure, effect), self._start)
                if getattr(measure, effect) != 1:
                    _check_has_effect(effect, problem)
                    multipliers.append(Multiplier(key, mask))
        return [tuple(multipliers) for multipliers in effects.values()]

    def _check_coordinates(self, used: frozenset[str]) -> None:
        if missing := sorted((used & {"x", "y"}) - self.fields.keys()):
            domain = "a Mesh" if "y" in missing else "a Line or a Mesh"
            raise InputError(
                f"An expression uses the position {missing[-1]}, which this problem does not have. "
                f"Give it {domain} as its domain."
            )

    def _levels(self, key: str) -> tuple[list[float], list[Node]]:
        days, levels = zip(*self._raw_tables[key], strict=True)
        return list(days), [self.fixed_tree(level, f"a level of {key}") for level in levels]

    def fixed_tree(self, value: float | str, what: str, also: tuple[str, ...] = ()) -> Node:
        """The tree of a number, or of an expression of constants and the names in `also`."""
        if not isinstance(value, str):
            return ex.number(value)
        self._check_coordinates(parse(value).names)
        known = [*self.constants, *self._texts, *self._raw_tables, *self.fields, *also]
        tree = expand(parse_using(value, known, what), self.equations.definitions, what)
        if varying := tree.names - {*self.constants, *also}:
            raise InputError(
                f"The expression {shown(value)}, {what}, depends on {listed(sorted(varying))}. "
                "Use parameters that are plain numbers there."
            )
        return tree

    def check_signs(self) -> None:
        """Refuse a negative rate, diffusion coefficient or level of a schedule for either."""
        for key in self.equations.signs:
            if key in self.tables:
                values = [ex.evaluate(level, self.constants) for level in self.tables[key][1]]
            else:
                values = [self.fields[key] if key in self.fields else self.constants[key]]
            for value in values:
                if not (lowest := value if isinstance(value, float) else value.min()) >= 0:
                    raise InputError(
                        f"The value of {key} is {lowest:g}, but a rate or a diffusion coefficient "
                        "cannot be negative. Give 0 or more."
                    )

    def with_constants(self, values: Mapping[str, Any]) -> System:
        """The system with some constants changed, each to a number or to one for each member.

        Their signs are not checked.
        """
        changed = object.__new__(System)
        changed.__dict__ = {**self.__dict__, "constants": {**self.constants, **values}}
        return changed

    def with_people(self, density: Array, domain: Domain) -> System:
        """The system with its flows in all shared out as these people are."""
        if SHARE not in self.fields or not density.any():
            return self
        changed = self.with_constants({})
        changed.fields = self.fields | {SHARE: density / domain.integrate(density)}
        return changed

    def values(
        self, t: float | Array, state: Array | None = None, nodes: Any = ...
    ) -> dict[str, Any]:
        """What every name stands for at a time and a state, at all the nodes or at some."""
        values = {**self.constants, "t": t}
        values |= {key: field[nodes] for key, field in self.fields.items()}
        values |= {key: self._scheduled(key, t) for key in self.tables}
        if state is not None:
            values.update(zip(self.equations.compartments, state, strict=False))
        return values

    def _scheduled(self, key: str, t: float | Array) -> Any:
        """A schedule on many days, or on one for members that may differ in its levels."""
        days, levels = self.tables[key]
        if isinstance(t, np.ndarray):
            return np.interp(t, days, [ex.evaluate(level, self.constants) for level in levels])
        after = bisect.bisect_right(days, t)
        if after in (0, len(days)):
            return ex.evaluate(levels[-1 if after else 0], self.constants)
        low, high = (ex.evaluate(level, self.constants) for level in levels[after - 1 : after + 1])
        return low + (high - low) * (t - days[after - 1]) / (days[after] - days[after - 1])

    def check_start(self, state: Array) -> None:
        """Refuse a flow or a diffusion coefficient that is negative on day 0."""
        for what, tree in self.equations.doubtful.items():
            lowest = np.min(ex.evaluate(tree, self.values(0.0, state)))
            if lowest < -1e-12 * state.max():
                raise InputError(
                    f"{what} is {lowest:g} on day 0, but cannot start negative. Check the signs "
                    "in it; a flow's direction is given by its source and target."
                )

    def slots(self) -> list[Any]:
        """The constants, then where each schedule's table starts, then those tables."""
        equations = self.equations
        slots = [self.constants[key] for key in equations.constants]
        tables: list[Any] = []
        for key in equations.schedules:
            slots.append(len(equations.constants) + len(equations.schedules) + len(tables))
            days, levels = self.tables[key]
            tables.append(len(days))
            for day, level in zip(days, levels, strict=True):
                tables += [day, ex.evaluate(level, self.constants)]
        return slots + tables

    def rates(self, t: float, state: Array, nodes: Any = ...) -> Array:
        """The rate of each flow, along the first axis."""
        values = self.values(t, state, nodes)
        rates = np.zeros((len(self.equations.rates), *state.shape[1:]))
        for index, rate in enumerate(self.equations.rates):
            rates[index] = ex.evaluate(rate, values)
        return rates

    def slopes(self, t: float, state: Array, nodes: Any = ...) -> Array:
        """The derivative of each flow's rate by each compartment, along the first two axes."""
        equations, values = self.equations, self.values(t, state, nodes)
        slopes = np.zeros((len(equations.rates), *state.shape))
        for index, by_compartment in enumerate(equations.slopes):
            for compartment, tree in by_compartment.items():
                slopes[index, equations.compartments.index(compartment)] = ex.evaluate(tree, values)
        return slopes

    def diffusivities(self, t: float | Array, state: Array, nodes: Any = ...) -> Array:
        """Each compartment's diffusion coefficient, shaped like the state."""
        values, result = self.values(t, state, nodes), np.zeros(state.shape)
        for compartment, tree in self.equations.diffusion.items():
            result[self.equations.compartments.index(compartment)] = ex.evaluate(tree, values)
        return result

    def stoichiometry(self) -> Array:
        """What each flow, in columns, does to each compartment: -1, 0 or 1."""
        equations = self.equations
        effects = [
            [(f.target == c) - (f.source == c) for f in equations.flows]
            for c in equations.compartments
        ]
        return np.array(effects, dtype=float)


def _check_has_effect(effect: str, problem: Problem) -> None:
    if effect == "contact" and not any(map(problem.model._infects, problem.model.flows)):
        raise InputError(
            "An intervention changes contact, but the model has no flow of new infections. "
            "Give the model `infected=[...]`."
        )
