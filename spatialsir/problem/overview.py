"""What a problem assumes, in a few rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spatialsir.errors import listed
from spatialsir.markup import Row, figure
from spatialsir.models.display import described
from spatialsir.models.event import Event
from spatialsir.models.parameters import Value
from spatialsir.models.schedule import Intervention
from spatialsir.problem.groups import Groups, meet_alike
from spatialsir.problem.outbreak import Outbreak
from spatialsir.problem.setup import Setup
from spatialsir.problem.travel import Travel, plan_of

_MOST_OF_A_KIND = 8
_MOST_GROUPS = 20


def overview(setup: Setup) -> Iterator[Row]:
    """The disease, the people, their place, and what happens to them."""
    inputs, model = setup.inputs, setup.model
    for flow in model.flows[: 3 * _MOST_OF_A_KIND]:
        yield str(flow), str(flow.rate)
    if (more := len(model.flows) - 3 * _MOST_OF_A_KIND) > 0:
        yield "Further flows", f"{more:,}"
    yield from ((name, described(value)) for name, value in model.parameters.items())
    yield "People", figure(float(np.sum(setup.sites.integrate(setup.people()))))
    yield "On day 0", _first_totals(setup)
    yield "Domain", _plain(inputs.domain) if inputs.domain else "well mixed"
    if setup.is_on_grid:
        yield "Diffusion, km² a day", f"{_diffusion(inputs.diffusion)}, {inputs.mobility}"
    if inputs.groups:
        yield from _of_groups(setup, inputs.groups)
    if inputs.travel:
        yield from _of_travel(setup, inputs.travel)
    if inputs.start:
        yield "Day 0", str(inputs.start)
    yield from _numbered("Outbreak", inputs.outbreaks)
    yield from _numbered("Intervention", inputs.interventions)
    yield from _numbered("Event", inputs.events)


def _first_totals(setup: Setup) -> str:
    """With any outbreaks and vaccination."""
    totals = setup.sites.integrate(setup.initial.state).sum(axis=1)
    pairs = zip(setup.model.compartments, totals.tolist(), strict=True)
    return listed([f"{name} = {figure(total)}" for name, total in pairs if total], _MOST_GROUPS)


def _of_groups(setup: Setup, groups: Groups) -> Iterator[Row]:
    people = setup.sites.integrate(setup.people_by_group())
    pairs = zip(groups.names, people / (people.sum() or 1.0), strict=True)
    yield "Groups", listed([f"{name} ({share:.1%})" for name, share in pairs], _MOST_GROUPS)
    if meet_alike(groups):
        yield "Contacts", "everyone meets everyone alike"
    else:
        for setting, matrix in list(groups.contacts.items())[:_MOST_OF_A_KIND]:
            daily = listed([f"{each:.3g}" for each in matrix.sum(axis=1)], _MOST_GROUPS)
            yield "Contacts a day" + f", {setting}" * (len(groups.contacts) > 1), daily
    if groups.ageing:
        yield "Years in each group", listed(map(figure, groups.ageing.values()), _MOST_GROUPS)


def _of_travel(setup: Setup, travel: Travel) -> Iterator[Row]:
    assert setup.journeys
    yield "Travel", _plain(travel)
    if not plan_of(travel).law:
        residents = setup.journeys.residents
        shares = [
            1 - each.diagonal() @ residents / residents.sum() for each in setup.journeys.flows
        ]
        yield "People who travel", listed([f"{each:.1%}" for each in shares], _MOST_OF_A_KIND)
    yield "Their share of contacts away", described(travel.away)


def _plain(thing: object) -> str:
    return repr(thing).removeprefix("<").removesuffix(">")


def _diffusion(by_compartment: Mapping[str, Value]) -> str:
    values = {name: described(value) for name, value in by_compartment.items()}
    if len(set(values.values())) == 1:
        return f"{next(iter(values.values()))} for {listed(values)}"
    return ", ".join(f"{value} for {name}" for name, value in values.items()) or "none"


def _numbered(kind: str, things: Sequence[Outbreak | Intervention | Event]) -> Iterator[Row]:
    for number, thing in enumerate(things[:_MOST_OF_A_KIND], start=1):
        yield f"{kind} {number}", ", ".join(_settings(thing))
    if (more := len(things) - _MOST_OF_A_KIND) > 0:
        yield f"Further {kind.lower()}s", f"{more:,}"


def _settings(thing: Outbreak | Intervention | Event) -> Iterator[str]:
    """Those that are not at their default."""
    for field in dataclasses.fields(thing):
        value = getattr(thing, field.name)
        if value is not None and value != field.default:
            text = listed(value) if isinstance(value, tuple) else described(value)
            yield f"{field.name} = {text}"
