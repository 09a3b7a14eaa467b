"""A disease, as flows between compartments."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, not_negative, one_of, share, shown
from spatialsir.models.expression import ZERO, Node, factors
from spatialsir.models.parameters import BUILT_IN, Parameter, checked_name, checked_value, expanded
from spatialsir.models.parser import parse, parse_using
from spatialsir.models.printing import as_latex, as_text, latex_name
from spatialsir.models.schedule import Schedule


@dataclass(frozen=True)
class Flow:
    """People per day from one compartment to another. `None` is outside the population.

    Flows that share a `name` are counted together. A flow may have several names.
    """

    source: str | None
    target: str | None
    rate: str | float
    name: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.source == self.target:
            raise InputError(f"A flow goes from {self.source} to itself. Give two different ends.")
        if not isinstance(self.rate, str):
            object.__setattr__(self, "rate", repr(not_negative(f"The rate of {self}", self.rate)))
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))
        parse(self.rate)

    @property
    def names(self) -> tuple[str, ...]:
        """Every name under which the flow is counted."""
        if self.name is None:
            return ()
        return self.name if isinstance(self.name, tuple) else (self.name,)

    def __str__(self) -> str:
        return f"{self.source or 'outside'} -> {self.target or 'outside'}"


def _as_tuple(what: str, items: Any) -> tuple[Any, ...]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"`{what}` is {shown(items)}. Give a list.")
    return tuple(items)


class Model:
    """Compartments, the flows between them, and the parameters that the flows use.

    `infected` lists the compartments that carry the disease; a flow from any other compartment into
    one of them is a new infection. `susceptible` defaults to the first compartment. A model never
    changes: each `with_` method returns a new one.
    """

    def __init__(
        self,
        compartments: Sequence[str],
        flows: Sequence[Flow],
        *,
        infected: Sequence[str] = (),
        parameters: Mapping[str, Parameter] | None = None,
        susceptible: str | None = None,
    ) -> None:
        self._compartments = _checked_compartments(compartments)
        infected = (
            [infected] if isinstance(infected, str) else _as_tuple("infected", infected or ())
        )
        if not isinstance(parameters, Mapping | None):
            raise InputError(f"`parameters` is {shown(parameters)}. Give values by name.")
        self._infected = tuple(dict.fromkeys(self._compartment(each) for each in infected))
        self._susceptible = self._compartment(susceptible or self._compartments[0])
        self._parameters = {
            checked_name("parameter", key, self._compartments): checked_value(key, value)
            for key, value in (parameters or {}).items()
        }
        self._flows = self._checked_flows(_as_tuple("flows", flows))
        self._rates = frozenset().union(*(factors(parse(flow.rate)) for flow in self._flows))
        self._check_parameters()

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
        """The compartment that outbreaks and vaccination draw on."""
        return self._susceptible

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters by name."""
        return MappingProxyType(self._parameters)

    @property
    def flow_names(self) -> tuple[str, ...]:
        """The names under which flows are counted."""
        return tuple(dict.fromkeys(name for flow in self._flows for name in flow.names))

    @property
    def _infection_counts(self) -> tuple[str, ...]:
        """The flow names whose counts add up to all the new infections, or () if none do."""
        return _adding_up(self._flows, [self._infects(flow) for flow in self._flows])

    def _infects(self, flow: Flow) -> bool:
        """Whether a flow is one of new infections."""
        return flow.target in self._infected and flow.source not in (None, *self._infected)

    def with_parameters(self, /, **values: Parameter) -> Model:
        """The model with some parameters changed."""
        changed = copy.copy(self)
        changed._parameters = dict(self._parameters)
        for key, value in values.items():
            one_of("parameter", key, self._parameters)
            changed._parameters[key] = checked_value(key, value)
        changed._check_parameters()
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
            infected=self._infected,
            parameters={**self._parameters, **(parameters or {})},
            susceptible=self._susceptible,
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

        The share `vaccinated_at_birth` of newborns goes `into` an immune compartment.
        """
        births = "birth_rate * N" if per_head else "birth_rate"
        if vaccinated is None:
            flow = Flow(None, self._susceptible, births, "births")
            return self.with_flows([flow], {"birth_rate": rate})
        if isinstance(vaccinated, float | int):
            share("The share vaccinated at birth", vaccinated)
        flows = [
            Flow(None, self._susceptible, f"(1 - vaccinated_at_birth) * {births}", "births"),
            Flow(None, into, f"vaccinated_at_birth * {births}", ("births", "vaccination")),
        ]
        return self.with_flows(flows, {"birth_rate": rate, "vaccinated_at_birth": vaccinated})

    def with_deaths(self, rate: Parameter) -> Model:
        """Add natural deaths from every compartment, at `death_rate` per head."""
        flows = [Flow(c, None, f"death_rate * {c}", "natural_deaths") for c in self._compartments]
        return self.with_flows(flows, {"death_rate": rate})

    def with_disease_deaths(self, rate: Parameter, *, among: Sequence[str] | None = None) -> Model:
        """Add deaths at `disease_death_rate` per head `among` I, or else all the infected."""
        among = (
            [among]
            if isinstance(among, str)
            else among or (["I"] if "I" in self._infected else self._infected)
        )
        flows = [Flow(c, None, f"disease_death_rate * {c}", "disease_deaths") for c in among]
        return self.with_flows(flows, {"disease_death_rate": rate})

    def with_vaccination(self, rate: Parameter, *, into: str = "R") -> Model:
        """Move the susceptible `into` an immune compartment at `vaccination_rate` per head."""
        flow = Flow(
            self._susceptible, into, f"vaccination_rate * {self._susceptible}", "vaccination"
        )
        return self.with_flows([flow], {"vaccination_rate": rate})

    def __repr__(self) -> str:
        return f"<Model {', '.join(self._compartments)}: {len(self._flows)} flows>"

    def __str__(self) -> str:
        flows = [
            f"{flow}: {flow.rate}" + (f"  ({', '.join(flow.names)})" if flow.names else "")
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

    def _known(self) -> list[str]:
        return [*self._compartments, *self._parameters, *BUILT_IN]

    def _checked_flows(self, flows: tuple[Flow, ...]) -> tuple[Flow, ...]:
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
        infects = [self._infects(flow) for flow in flows]
        for extra, to_all in [("infection", False), ("all_infections", True)]:
            if any(infects) and not _adding_up(flows, infects):
                flows = tuple(
                    dataclasses.replace(f, name=(*f.names, extra) if f.names else extra)
                    if new and (to_all or not f.names)
                    else f
                    for f, new in zip(flows, infects, strict=True)
                )
        return flows

    def _check_parameters(self) -> None:
        known, definitions = self._known(), {}
        for key, value in self._parameters.items():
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


def _adding_up(flows: Sequence[Flow], chosen: Sequence[bool]) -> tuple[str, ...]:
    """Names under which each of the chosen flows is counted once, and no other flow at all."""
    own = [flow.names for flow, wanted in zip(flows, chosen, strict=True) if wanted]
    firsts = tuple(dict.fromkeys(names[0] for names in own if names))
    for names in [*((name,) for name in (own[0] if own else ())), firsts]:
        if [sum(name in flow.names for name in names) for flow in flows] == list(chosen):
            return names
    return ()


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
