"""From a scenario's [model] and [parameters] to a `Model`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NamedTuple

from spatialsir.errors import InputError, one_of, whole
from spatialsir.models import catalogue
from spatialsir.models.model import Model
from spatialsir.problem.description import build, flows_from, list_of, table_of
from spatialsir.scenarios.library import Table, without


class _Addition(NamedTuple):
    """Something that `add` can name."""

    parameter: str  # The one that it brings into the model.
    apply: Callable[[Model, float | None], Model]  # Also takes the share vaccinated at birth.


_CATALOGUE = ("sir", "sirs", "seir", "seirs", "seirq", "seirqs", "carriers")
_ADDITIONS = {
    "births": _Addition("birth_rate", lambda model, share: model.with_births(0, vaccinated=share)),
    "constant-births": _Addition(
        "birth_rate", lambda model, share: model.with_births(0, per_head=False, vaccinated=share)
    ),
    "deaths": _Addition("death_rate", lambda model, _: model.with_deaths(0)),
    "disease-deaths": _Addition(
        "disease_death_rate", lambda model, _: model.with_disease_deaths(0)
    ),
    "vaccination": _Addition("vaccination_rate", lambda model, _: model.with_vaccination(0)),
}


def model_of(section: Table, parameters: Table) -> Model:
    """The model of [model].

    Parameters can refer to each other, and to those of the additions. So the model is put together
    with placeholders, and gets the true values all at once at the end.
    """
    names = list_of(section.get("add", []), "add")
    additions = [_ADDITIONS[one_of("addition", name, _ADDITIONS, "[model]")] for name in names]
    added_later = [addition.parameter for addition in additions]
    if additions:
        added_later.append("vaccinated_at_birth")
    placeholders = _placeholders(without(parameters, *added_later))

    flows = flows_from(section.get("flows", []))
    stages = table_of(section.get("stages", {}), "stages")
    counts = {name: count for name, count in stages.items() if not isinstance(count, list)}
    arguments = without(section, "add", "flows", "stages")
    if listed := without(stages, *counts):
        arguments["stages"] = listed
    if "name" in arguments:
        model = _from_catalogue(arguments, parameters, placeholders).with_flows(flows)
    else:
        model = build(Model, arguments, "[model]", flows=flows, parameters=placeholders)

    vaccinated_at_birth = 0.0 if "vaccinated_at_birth" in parameters else None
    for addition in additions:
        _require(addition.parameter, parameters)
        model = addition.apply(model, vaccinated_at_birth)
    for name, count in counts.items():
        model = model.with_stages(name, whole(f"The stages of {name}", count))
    # The model checks the values itself, as it does a user's.
    return model.with_parameters(**parameters)  # type: ignore[arg-type]


def _placeholders(parameters: Table) -> Table:
    return {
        key: value if isinstance(value, float | int) else 1.0 for key, value in parameters.items()
    }


def _from_catalogue(section: Table, parameters: Table, placeholders: Table) -> Model:
    function = getattr(catalogue, one_of("model", section["name"], _CATALOGUE, "[model]"))
    rates: Table = {}
    for key, argument in inspect.signature(function).parameters.items():
        if argument.default is argument.empty:
            _require(key, parameters)
        # The annotation tells a rate from an option, such as `incidence`, which is in [model].
        if key in placeholders and argument.annotation == "Parameter":
            rates[key] = placeholders[key]
    others = without(placeholders, *rates)
    return build(function, without(section, "name"), "[model]", parameters=others, **rates)


def _require(name: str, parameters: Table) -> None:
    if name not in parameters:
        raise InputError(
            f"The model needs {name} in [parameters], which has "
            f"{', '.join(parameters) or 'nothing'}. Add it."
        )
