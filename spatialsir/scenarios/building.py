"""From a scenario's sections to a model, a domain and a population."""

from __future__ import annotations

import inspect
import os
from pathlib import Path
from typing import Any

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of, shown
from spatialsir.io.files import is_island, located
from spatialsir.io.meshes import read_mesh
from spatialsir.models import catalogue
from spatialsir.models.model import Model
from spatialsir.problem.description import build, flows_from, list_of
from spatialsir.scenarios.library import Table
from spatialsir.space.domain import Domain
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh

_CATALOGUE = ("sir", "sirs", "seir", "seirs", "seirq", "seirqs", "carriers")
# Each addition, with the parameter that it needs and how it is made.
_ADDITIONS: dict[str, tuple[str, Any]] = {
    "births": ("birth_rate", lambda model, share: model.with_births(0, vaccinated=share)),
    "constant-births": (
        "birth_rate",
        lambda model, share: model.with_births(0, per_head=False, vaccinated=share),
    ),
    "deaths": ("death_rate", lambda model, _: model.with_deaths(0)),
    "disease-deaths": ("disease_death_rate", lambda model, _: model.with_disease_deaths(0)),
    "vaccination": ("vaccination_rate", lambda model, _: model.with_vaccination(0)),
}


def model_of(section: Table, parameters: Table) -> Model:
    """The model of [model].

    Parameters can refer to each other, so at first any that is not a number stands as 1.
    """
    section = dict(section)
    additions = [
        _ADDITIONS[one_of("addition", each, _ADDITIONS, "[model]")]
        for each in list_of(section.pop("add", []), "add")
    ]
    at_birth = 0.0 if "vaccinated_at_birth" in parameters else None
    later = {name for name, _ in additions} | ({"vaccinated_at_birth"} if additions else set())
    blanks = {
        key: value if isinstance(value, float | int) else 1.0
        for key, value in parameters.items()
        if key not in later
    }
    flows = flows_from(section.pop("flows", []))
    if "name" in section:
        function = getattr(catalogue, one_of("model", section.pop("name"), _CATALOGUE, "[model]"))
        arguments = inspect.signature(function).parameters
        for key in (key for key, each in arguments.items() if each.default is each.empty):
            _require(key, parameters)
        rates = {
            key: blanks.pop(key)
            for key, each in arguments.items()
            if key in blanks and each.annotation == "Parameter"
        }
        model = build(function, section, "[model]", parameters=blanks, **rates).with_flows(flows)
    else:
        model = build(Model, section, "[model]", flows=flows, parameters=blanks)
    for name, add in additions:
        _require(name, parameters)
        model = add(model, at_birth)
    return model.with_parameters(**parameters)


def _require(name: str, parameters: Table) -> None:
    if name not in parameters:
        raise InputError(
            f"The model needs {name} in [parameters], which has "
            f"{', '.join(parameters) or 'nothing'}. Add it."
        )


def path_in(folder: Path, value: Any, what: str) -> Path:
    """A file that a scenario names."""
    if not isinstance(value, str):
        raise InputError(f"The {what} is {shown(value)}. Give a file name in quotation marks.")
    return located(folder / os.path.expanduser(value))


def region_of(
    domain: Table | None, population: Table | None, folder: Path
) -> tuple[Domain | None, Array | None]:
    """The domain of [domain], and the density of [population] on it."""
    region = None if domain is None else _domain(dict(domain), population, folder)
    if population is None:
        return region, None
    if not isinstance(region, Mesh):
        raise InputError("A population file needs a mesh. Give [domain] a mesh or an outline.")
    return region, _density(region, dict(population), folder)


def _flag(section: Table, key: str) -> bool:
    if not isinstance(value := section.pop(key, False), bool):
        raise InputError(f"{key} is {shown(value)}. Write true or false, without quotation marks.")
    return value


def _domain(section: Table, population: Table | None, folder: Path) -> Domain:
    if "mesh" in section:
        name = section.pop("mesh")
        path = name if is_island(name) else path_in(folder, name, "mesh")
        return build(read_mesh, section, "[domain]", path=path)
    if "outline" not in section:
        for key in section:
            one_of("key", key, ["mesh", "outline", "start", "stop", "spacing"], "[domain]")
        return build(Line, section, "[domain]")
    from spatialsir.geo.meshing import mesh_outline

    outline = path_in(folder, section.pop("outline"), "outline")
    finer = _flag(section, "finer_in_towns")
    if finer and population is None:
        raise InputError("finer_in_towns needs to know where the people are. Add [population].")
    density = (lambda mesh: _density(mesh, dict(population or {}), folder)) if finer else None
    return build(mesh_outline, section, "[domain]", path_or_polygon=outline, population=density)


def _density(mesh: Mesh, section: Table, folder: Path) -> Array:
    from spatialsir.geo.population import read_population, read_towns

    name, relative = section.pop("file", None), _flag(section, "relative")
    path = name if is_island(name) else path_in(folder, name, "population's file")
    density = build(read_population, section, "[population]", path=path, mesh=mesh)
    mesh.towns = mesh.towns or read_towns(path, mesh, section)
    return density / density.max() if relative else density
