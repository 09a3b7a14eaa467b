"""Checking the arguments of a problem against its model and its sites."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import TypeVar

import numpy as np

from spatialsir.errors import InputError, one_of, shown
from spatialsir.models.event import Event
from spatialsir.models.model import Model
from spatialsir.models.parameters import (
    ByName,
    Parameter,
    Value,
    checked_value,
    leaves,
    with_leaves,
)
from spatialsir.models.schedule import Intervention, Schedule
from spatialsir.models.stages import first_part
from spatialsir.names import plain
from spatialsir.problem.functions import sampled
from spatialsir.problem.groups import Groups
from spatialsir.problem.inputs import Inputs
from spatialsir.space.sites import Grid, Sites

_Item = TypeVar("_Item")


def check_type(argument: str, value: object, kind: type | UnionType, wanted: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):
        raise InputError(f"`{argument}` is {shown(value)}. Give {wanted}.")


def all_of_type(argument: str, values: Sequence[_Item] | _Item, kind: type) -> tuple[_Item, ...]:
    """A list of things of one type, or just one of them."""
    items = tuple(values) if isinstance(values, Sequence) else (values,)
    for each in items:
        check_type(argument, each, kind, f"a list of {kind.__name__}")
    return items


def placed(model: Model, sites: Sites) -> Model:
    """The model with its functions of position evaluated, and its arrays checked."""
    values = {
        key: _at_sites(f"The parameter {key}", value, sites, may_change=True)
        for key, value in model.parameters.items()
        if callable(value) or isinstance(value, np.ndarray | ByName)
    }
    return model.with_parameters(**values) if values else model


def by_compartment(
    argument: str, values: Mapping[str, Parameter], model: Model, sites: Sites
) -> dict[str, Value]:
    """A value for each of some compartments."""
    check_type(argument, values, Mapping, "a mapping from compartment to value")
    may_change = argument == "diffusion"
    result = {}
    # Compartments that were given one object keep one, by which they share a factorisation.
    checked: dict[int, Value] = {}
    given = dict(values)
    for key, value in given.items():
        one_of("compartment", key, model.compartments, f"`{argument}`")
        if id(value) not in checked:
            checked[id(value)] = _at_sites(f"`{argument}` of {key}", value, sites, may_change)
        if not may_change and any(isinstance(v, Schedule) for v in leaves(checked[id(value)])):
            raise InputError(f"`{argument}` has a schedule for {key}. Give the value on day 0.")
        result[key] = checked[id(value)]
    return result


def of_compartments(
    diffusion: Parameter | None, model: Model, groups: Groups | None, sites: Sites
) -> Mapping[str, Parameter]:
    """Diffusion by compartment. One value, or a mapping by group or district, is for all people."""
    if diffusion is None:
        return {}
    if isinstance(diffusion, Mapping):
        names = [*(groups.names if groups else ()), *sites.district_names]
        is_own = not diffusion.keys().isdisjoint([*model.compartments, *model.stages])
        if is_own or not any(plain(key) in map(plain, names) for key in diffusion):
            return diffusion
    return dict.fromkeys(model.people, diffusion)


def check_domain(inputs: Inputs) -> None:
    """Refuse what needs another kind of domain than a problem has."""
    confined: list[Intervention | Event] = [*inputs.interventions, *inputs.events]
    needs_space = inputs.diffusion or any(each.districts for each in confined)
    if not inputs.domain and (needs_space or any(m.by_district for m in inputs.interventions)):
        raise InputError("Diffusion and districts need a domain. Give a Line or a Mesh.")
    if inputs.diffusion:
        inputs.sites.as_grid("Diffusion")
    if inputs.travel and not inputs.sites.district_names:
        raise InputError(
            "Travel is between districts, and the problem has none. Give it Places, or a Mesh "
            "with districts."
        )


def at_first_stages(values: Mapping[str, Parameter], model: Model) -> Mapping[str, Parameter]:
    """People who are put into a staged compartment have just entered it."""
    if not model.stages or not isinstance(values, Mapping):
        return values
    entered = {first_part(name, model.stages): value for name, value in values.items()}
    if len(entered) < len(values):
        raise InputError("A compartment has a value, and so has its first stage. Give one of them.")
    return entered


def at_every_stage(values: Mapping[str, Parameter], model: Model) -> dict[str, Parameter]:
    """The stages of a compartment move as it does, but for any that has a value of its own."""
    shared = {part: v for name, v in values.items() for part in model.stages.get(name, ())}
    return shared | {name: value for name, value in values.items() if name not in model.stages}


def _at_sites(what: str, given: Parameter, sites: Sites, may_change: bool) -> Value:
    value = checked_value(
        what, sampled(what, given, sites.coordinates, may_change) if callable(given) else given
    )
    if isinstance(value, ByName):
        return with_leaves(value, lambda each: _at_sites(what, each, sites, may_change))
    if isinstance(value, np.ndarray) and value.shape != sites.shape:
        kind = "nodes" if isinstance(sites, Grid) else "places"
        nodes = f"{sites.size} {kind}" if sites.shape else "no domain"
        raise InputError(
            f"{what} has shape {value.shape}, and the problem has {nodes}. "
            "Give one number, one for each node of a domain, a mapping by group or district, or "
            "for time a Schedule."
        )
    return value
