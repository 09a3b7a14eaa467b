"""Sorting all that a problem was given into constants, fields, schedules and definitions."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array, Number
from spatialsir.errors import InputError
from spatialsir.models import expression as ex
from spatialsir.models.event import Event, count_of
from spatialsir.models.expression import Node
from spatialsir.models.model import network_of
from spatialsir.models.parameters import Value, checked_name
from spatialsir.models.parser import parse_using
from spatialsir.models.schedule import Intervention, Schedule, Table, multiplier_table, table_of
from spatialsir.models.stages import as_wholes
from spatialsir.problem.boundary import count_of_crossing, imposed_by
from spatialsir.problem.equations import (
    RAMP,
    SHARE,
    Multiplier,
    Outline,
    effect_key,
    ramped_key,
)
from spatialsir.problem.inputs import Inputs
from spatialsir.problem.outbreak import LATER_COUNT
from spatialsir.space.sites import Sites


class Sorted:
    """The values by kind and by name, and the `outline` of the equations in those names.

    Diffusion coefficients, sides and interventions become parameters too, under names with a space
    in them, which no expression can spell.
    """

    def __init__(self, inputs: Inputs) -> None:
        model, sites = inputs.model, inputs.sites
        self.constants: dict[str, Number] = {}
        self.fields: dict[str, Array] = dict(sites.coordinates)
        self._start = inputs.start
        self.texts: dict[str, str] = {}
        self.tables: dict[str, Table] = {}
        for key, value in model.parameters.items():
            self._add(key, value)
        # One site has all the people, so a flow in all needs no sharing out there.
        self.has_flows_in_all = sites.size > 1 and any(flow.in_all for flow in model.flows)
        if self.has_flows_in_all:
            self.fields[SHARE] = np.full(sites.size, 1 / sites.mass.sum())
        infections = tuple(map(network_of(model).infects, model.flows))
        diffusion = self._add_diffusion(inputs)
        self.imposed = list(imposed_by(inputs.boundary, model, inputs.domain, inputs.diffusion))
        imposed = self._add_boundary(inputs)
        multipliers = self._add_interventions(inputs, any(infections))
        self.outline = Outline(
            compartments=model.compartments,
            people=model.people,
            flows=model.flows,
            infections=infections,
            counters=self._counters(inputs),
            sums=tuple(model.stages),
            definitions=tuple(self.texts.items()),
            schedules=tuple(self.tables),
            fields=tuple(self.fields),
            diffusion=diffusion,
            imposed=imposed,
            contact=tuple(multipliers["contact"]),
            mobility=tuple(multipliers["mobility"]),
        )

    def _counters(self, inputs: Inputs) -> tuple[str, ...]:
        """The names under which people are counted."""
        model = inputs.model
        own = [count_of(each) if isinstance(each, Event) else LATER_COUNT for each in inputs.later]
        crossing = as_wholes([each.compartment for each in self.imposed], model.stages)
        own += map(count_of_crossing, crossing)
        for name in own:
            taken = model.parameters.keys() - set(model.flow_names)
            checked_name("count", name, [*model.compartments, *taken])
        return tuple(dict.fromkeys([*model.flow_names, *own]))

    def _add(self, key: str, value: Value) -> None:
        if isinstance(value, str):
            self.texts[key] = value
        elif isinstance(value, Schedule):
            self.tables[key] = table_of(value, self._start)
        elif isinstance(value, float):
            self.constants[key] = value
        else:
            assert isinstance(value, np.ndarray), "functions are evaluated before"
            self.fields[key] = value

    def _add_diffusion(self, inputs: Inputs) -> tuple[tuple[str, Node], ...]:
        known = [*inputs.model.compartments, *inputs.model.parameters, "N", "t", *self.fields]
        trees = {}
        for compartment, value in inputs.diffusion.items():
            if isinstance(value, str):
                trees[compartment] = parse_using(value, known, f"the diffusion of {compartment}")
                continue
            # Compartments with equal coefficients share a factorisation, and a pass over it.
            first = next(each for each, other in inputs.diffusion.items() if _equal(other, value))
            key = f"diffusion of {first}"
            self._add(key, value)
            trees[compartment] = ex.name(key)
        return tuple(trees.items())

    def _add_boundary(self, inputs: Inputs) -> tuple[tuple[str, Node], ...]:
        if not self.imposed:
            return ()
        known = [*inputs.model.parameters, "t", *self.fields]
        trees: dict[str, Node] = {}
        # A corner that is held is held whatever flows in beside it.
        for each in sorted(self.imposed, key=lambda each: each.is_held):
            key = f"{each.compartment} on side {each.side + 1}"
            if isinstance(each.level, str):
                level = parse_using(each.level, known, f"the value of {key}")
            else:
                self._add(key, each.level)
                level = ex.name(key)
            self.fields[f"reach of {key}"] = each.reach
            reach, others = ex.name(f"reach of {key}"), trees.get(each.compartment, ex.ZERO)
            if each.is_held:
                trees[each.compartment] = ex.apply("where", reach, level, others)
            else:
                trees[each.compartment] = others + ex.apply("where", reach, reach * level, ex.ZERO)
        return tuple(trees.items())

    def _add_interventions(self, inputs: Inputs, infects: bool) -> dict[str, list[Multiplier]]:
        effects: dict[str, list[Multiplier]] = {"contact": [], "mobility": []}
        for number, measure in enumerate(inputs.interventions, start=1):
            mask = f"districts of intervention {number}" if measure.districts else None
            if mask:
                self.fields[mask] = inputs.sites.within(measure.districts).astype(float)
            for effect, level in [("contact", measure.contact), ("mobility", measure.mobility)]:
                key = effect_key(effect, number)
                if measure.when:
                    self._add_triggered(key, measure, inputs.sites)
                else:
                    self.tables[key] = multiplier_table(measure, level, self._start)
                if level != 1:
                    effects[effect].append(
                        Multiplier(key, mask, bool(measure.when and measure.ramp))
                    )
        if effects["contact"] and not infects:
            raise InputError(
                "An intervention changes contact, but the model has no flow of new infections. "
                "Give the model `infected=[...]`."
            )
        return effects

    def _add_triggered(self, key: str, measure: Intervention, sites: Sites) -> None:
        """Out of force, until `with_multipliers` says otherwise."""
        for each in (key, ramped_key(key)):
            self._add(each, np.ones(sites.size) if measure.by_district else 1.0)
        self.tables[RAMP] = [(-2.0, 0.0), (-1.0, 1.0)]


def _equal(one: Value, other: Value) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one is other or np.array_equal(one, other)
    return type(one) is type(other) and bool(one == other)
