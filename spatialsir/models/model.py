"""A disease, as flows between compartments."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, listed, not_negative, one_of, share, shown, warn
from spatialsir.models.expression import ZERO, Node, factors
from spatialsir.models.flow import Flow
from spatialsir.models.links import unlisted_carriers
from spatialsir.models.network import Network, adding_up
from spatialsir.models.parameters import (
    BUILT_IN,
    Parameter,
    Value,
    checked_name,
    checked_value,
    expanded,
)
from spatialsir.models.parser import parse, parse_using
from spatialsir.models.printing import as_latex, as_text, latex_name
from spatialsir.models.roles import Declared
from spatialsir.models.schedule import Schedule

Susceptible: TypeAlias = str | Sequence[str] | Mapping[str, Sequence[str]]


def _as_tuple(what: str, items: Any) -> tuple[Any, ...]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"`{what}` is {shown(items)}. Give a list.")
    return tuple(items)


class Model:
    """Compartments, the flows between them, and the parameters that the flows use.

    infected: the compartments that carry the disease. A flow from any other compartment into one
        of them is a new infection.
    people: the compartments that hold people, by default all. Only they count in `N`, attack rates,
        incidence and the weights of mobility. Leave out mosquitoes, larvae and reservoirs.
    susceptible: the compartment that births enter, by default the first. Those of other groups are
        found from the flows. Where that is in doubt, list them all, or map each to the compartments
        whose people belong to it, as in {"S1": ["V1"], "S2": ["V2"]}.

    A model never changes: each `with_` method returns a new one.
    """

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Sequence[Flow],
        *,
        infected: Sequence[str] = (),
        parameters: Mapping[str, Parameter] | None = None,
        susceptible: Susceptible | None = None,
        people: Sequence[str] | None = None,
    ) -> None:
        self._compartments = _checked_compartments(compartments)
        if not isinstance(parameters, Mapping | None):
            raise InputError(f"`parameters` is {shown(parameters)}. Give values by name.")
        self._infected = self._compartments_in("infected", infected or ())
        self._people = None if people is None else self._checked_people(people)
        groups = self._checked_groups(susceptible)
        self._susceptible = self._main_susceptible(susceptible)
        self._parameters = {
            checked_name("parameter", key, self._compartments): checked_value(key, value)
            for key, value in (parameters or {}).items()
        }
        declared = Declared(
            compartments=self._compartments,
            infected=self._infected,
            people=self._people,
            main=self._susceptible,
            susceptible=tuple(groups.items()),
        )
        self._flows = self._checked_flows(_as_tuple("flows", flows), declared)
        self._network = Network(declared, self._flows, self._parameters)
        self._rates = frozenset().union(*(factors(parse(flow.rate)) for flow in self._flows))
        self._check_parameters(self._parameters)
        self._warn_of_unlisted_carriers()

    @property
    def compartments(self) -> tuple[str, ...]:
        """The compartments, in order."""
        return self._compartments

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The flows, in order."""
        return self._flows

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that carry the disease."""
        return self._infected

    @property
    def susceptible(self) -> str:
        """The susceptible compartment that births enter: with several groups, the first's."""
        return self._susceptible

    @property
    def people(self) -> tuple[str, ...]:
        """The compartments that hold people."""
        return self._people or self._compartments

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The parameters by name."""
        return MappingProxyType(self._parameters)

    @property
    def flow_names(self) -> tuple[str, ...]:
        """The names under which flows are counted."""
        return tuple(dict.fromkeys(name for flow in self._flows for name in flow.names))

    def with_parameters(self, /, **values: Parameter) -> Model:
        """The model with some parameters changed."""
        parameters = dict(self._parameters)
        for key, value in values.items():
            parameters[one_of("parameter", key, parameters)] = checked_value(key, value)
        self._check_parameters(parameters)
        network = Network(self._network.declared, self._flows, parameters)
        changed = copy.copy(self)
        vars(changed).update(_parameters=parameters, _network=network)
        return changed

    def with_flows(
        self, flows: Sequence[Flow], parameters: Mapping[str, Parameter] | None = None
    ) -> Model:
        """The model with further flows, and the parameters that they need."""
        for key in parameters or {}:
            checked_name("new parameter", key, self._parameters)
        return Model(
            self._compartments,
            [*self._flows, *_as_tuple("flows", flows)],
            parameters={**self._parameters, **(parameters or {})},
            **self._network.declared.arguments,
        )

    def with_births(
        self,
        rate: Parameter,
        *,
        per_head: bool = True,
        vaccinated: Parameter | None = None,
        into: str = "R",
    ) -> Model:
        """Add `birth_rate`·N births a day, or `birth_rate` in all if not `per_head`.

        On a domain, births in all are shared out as the people are on day 0. The share
        `vaccinated_at_birth` of newborns goes `into` an immune compartment.
        """
        births = "birth_rate * N" if per_head else "birth_rate"
        born = functools.partial(Flow, None, in_all=not per_head)
        if vaccinated is None:
            return self.with_flows(
                [born(self._susceptible, births, "births")], {"birth_rate": rate}
            )
        if isinstance(vaccinated, float | int):
            share("The share vaccinated at birth", vaccinated)
        flows = [
            born(self._susceptible, f"(1 - vaccinated_at_birth) * {births}", "births"),
            born(into, f"vaccinated_at_birth * {births}", ("births", "vaccination")),
        ]
        return self.with_flows(flows, {"birth_rate": rate, "vaccinated_at_birth": vaccinated})

    def with_deaths(self, rate: Parameter) -> Model:
        """Add natural deaths from every compartment of people, at `death_rate` per head."""
        flows = [Flow(c, None, f"death_rate * {c}", "natural_deaths") for c in self.people]
        return self.with_flows(flows, {"death_rate": rate})

    def with_disease_deaths(self, rate: Parameter, *, among: Sequence[str] | None = None) -> Model:
        """Add deaths at `disease_death_rate` per head `among` I, or else all infected people."""
        infected = self._network.infected_people
        among = among or ("I" if "I" in infected else infected)
        flows = [
            Flow(c, None, f"disease_death_rate * {c}", "disease_deaths")
            for c in self._compartments_in("among", among)
        ]
        return self.with_flows(flows, {"disease_death_rate": rate})

    def with_vaccination(self, rate: Parameter, *, into: str = "R") -> Model:
        """Move the susceptible `into` an immune compartment at `vaccination_rate` per head.

        They come from the group that it belongs to, or from every group that shares it.
        """
        roles = self._network.roles([self._compartment(into, "`into`")])
        sources = self._network.vaccinated_from(into, roles)
        flows = [Flow(c, into, f"vaccination_rate * {c}", "vaccination") for c in sources]
        return self.with_flows(flows, {"vaccination_rate": rate})

    def __repr__(self) -> str:
        return f"<Model {', '.join(self._compartments)}: {len(self._flows)} flows>"

    def __str__(self) -> str:
        flows = [
            f"{flow}: {flow.rate}"
            + " in all" * flow.in_all
            + (f"  ({', '.join(flow.names)})" if flow.names else "")
            for flow in self._flows
        ]
        equations = self._equations(lambda c, tree: f"d{c}/dt = {as_text(tree)}")
        values = [f"{key} = {_described(value)}" for key, value in self._parameters.items()]
        sections = {"Flows": flows, "Equations": equations, "Parameters": values}
        return "\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)

    def _repr_latex_(self) -> str:
        rows = self._equations(
            lambda c, tree: rf"\frac{{d{latex_name(c)}}}{{dt}} &= {as_latex(tree)}"
        )
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"

    def _equations(self, line: Callable[[str, Node], str]) -> list[str]:
        change = dict.fromkeys([*self._compartments, None], ZERO)
        for flow in self._flows:
            change[flow.target] += parse(flow.rate)
        for flow in self._flows:
            change[flow.source] -= parse(flow.rate)
        return [line(each, change[each]) for each in self._compartments]

    def _compartment(self, text: Any, where: str = "") -> str:
        return one_of("compartment", text, self._compartments, where)

    def _compartments_in(self, argument: str, names: Any) -> tuple[str, ...]:
        names = [names] if isinstance(names, str) else _as_tuple(argument, names)
        return tuple(dict.fromkeys(self._compartment(each, f"`{argument}`") for each in names))

    def _checked_people(self, people: Any) -> tuple[str, ...]:
        if not (names := self._compartments_in("people", people)):
            raise InputError("`people` is empty. List the compartments that hold people.")
        return tuple(each for each in self._compartments if each in names)

    def _checked_groups(self, susceptible: Any) -> dict[str, tuple[str, ...]]:
        """The susceptible compartments that were listed, each with those put under it."""
        if susceptible is None or isinstance(susceptible, str):
            return {}
        homes = self._compartments_in("susceptible", susceptible)
        members = susceptible if isinstance(susceptible, Mapping) else {}
        groups = {
            home: self._compartments_in("susceptible", members.get(home, ())) for home in homes
        }
        named = [*groups, *(each for own in groups.values() for each in own)]
        for home, own in groups.items():
            if home in self._infected:
                raise InputError(f"{home} is both `susceptible` and `infected`. Choose one.")
            for each in own:
                if named.count(each) > 1:
                    raise InputError(f"`susceptible` names {each} twice. Give it one place.")
                if (each in self.people) != (home in self.people):
                    raise InputError(
                        f"`susceptible` puts {each} under {home}, but only one of them holds "
                        "people. Leave it out, or correct `people`."
                    )
        return groups

    def _main_susceptible(self, susceptible: Any) -> str:
        if not susceptible:
            return self.people[0]
        named = self._compartments_in("susceptible", susceptible)
        if not (of_people := [each for each in named if each in self.people]):
            raise InputError(
                f"`susceptible` is {listed(named)}, which is not among `people`. "
                f"Name one of {listed(self.people)}."
            )
        return of_people[0]

    def _warn_of_unlisted_carriers(self) -> None:
        if carriers := self._infected and unlisted_carriers(self._network.links, self._infected):
            ours = [each for each in self._compartments if each in carriers]
            warn(
                f"The disease passes through {listed(ours)}, which `infected` leaves out, so r0, "
                "the count of infections and interventions on contact will be wrong. "
                f"Give infected={[c for c in self._compartments if c in {*ours, *self._infected}]}."
            )

    def _known(self) -> list[str]:
        return [*self._compartments, *self._parameters, *BUILT_IN]

    def _checked_flows(self, flows: tuple[Flow, ...], declared: Declared) -> tuple[Flow, ...]:
        limits.check("flows", len(flows), limits.FLOWS, "Merge flows with the same ends.")
        known = self._known()
        for flow in flows:
            if not isinstance(flow, Flow):
                raise InputError(f"{shown(flow)} is not a flow. Use Flow(source, target, rate).")
            for end in (flow.source, flow.target):
                if end is not None:
                    self._compartment(end, f"the flow {flow}")
            for text in flow.names:
                checked_name("flow", text, self._compartments)
            parse_using(str(flow.rate), known, f"the rate of {flow}")
        # The attack rate needs every new infection to be counted, and only once.
        infects = list(map(Network(declared, flows, {}).infects_people, flows))
        for extra, to_all in [("infection", False), ("all_infections", True)]:
            if any(infects) and not adding_up(flows, infects):
                flows = tuple(
                    dataclasses.replace(f, name=(*f.names, extra) if f.names else extra)
                    if new and (to_all or not f.names)
                    else f
                    for f, new in zip(flows, infects, strict=True)
                )
        return flows

    def _check_parameters(self, parameters: Mapping[str, Value]) -> None:
        known, definitions = self._known(), {}
        for key, value in parameters.items():
            if isinstance(value, str):
                definitions[key] = parse_using(value, known, f"the parameter {key}")
            for level in value.values if isinstance(value, Schedule) else [value]:
                if isinstance(level, str):
                    parse_using(level, known, f"the parameter {key}")
                elif key in self._rates and not callable(level):
                    lowest = level if isinstance(level, float) else np.min(level, initial=0)
                    not_negative(f"The rate {key}", lowest)
        if definitions:
            expanded(definitions)


def network_of(model: Model) -> Network:
    """A model's inner side."""
    return model._network  # noqa: SLF001


def _checked_compartments(compartments: Any) -> tuple[str, ...]:
    names = _as_tuple("compartments", compartments)
    if not names:
        raise InputError("A model has no compartments. Give at least one, such as ['S', 'I'].")
    limits.check("compartments", len(names), limits.COMPARTMENTS, "Merge some.")
    return tuple(checked_name("compartment", each, names[:i]) for i, each in enumerate(names))


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"one value for each of {value.size} nodes"
    return f"{value:g}" if isinstance(value, float) else str(value)
