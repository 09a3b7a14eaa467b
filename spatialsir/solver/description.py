"""A problem as plain data. Result files hold it as JSON, and scenario files spell it in TOML."""

from __future__ import annotations

import dataclasses
import datetime
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from spatialsir.errors import InputError, listed, one_of, shown
from spatialsir.models.flow import Flow
from spatialsir.models.model import Model
from spatialsir.models.schedule import Intervention, Schedule
from spatialsir.solver.outbreak import Outbreak
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array, Domain

Built = TypeVar("Built")
Lookup = Callable[[dict[str, Any]], Any]  # Turns a table that is not a schedule into a value.


def table_of(value: Any, where: str) -> dict[str, Any]:
    """The value, if it is a table of keys and values."""
    if not isinstance(value, Mapping):
        raise InputError(f"In {where}, found {shown(value)}. Give a table of keys and values.")
    return dict(value)


def list_of(value: Any, where: str) -> list[Any]:
    """The value, if it is a list."""
    if not isinstance(value, list):
        raise InputError(f"In {where}, found {shown(value)}. Give a list.")
    return value


def build(function: Callable[..., Built], table: Any, where: str, /, **fixed: Any) -> Built:
    """Call a function with a table's keys as its arguments, naming any that is wrong or missing."""
    table = table_of(table, where)
    parameters = {k: v for k, v in inspect.signature(function).parameters.items() if k not in fixed}
    for key in table:
        default = parameters[one_of("key", key, parameters, where)].default
        if isinstance(default, bool) and not isinstance(table[key], bool):
            raise InputError(f"In {where}, {key} is {shown(table[key])}. Write true or false.")
    if missing := [k for k, v in parameters.items() if v.default is v.empty and k not in table]:
        raise InputError(f"In {where}, {listed(missing)} is missing. Add it.")
    try:
        return function(**table, **fixed)
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"In {where}, a value is of the wrong kind ({error}). Check it."
        ) from error


def describe(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    """All but the domain as data for JSON, and the arrays that it refers to by name."""
    arrays: dict[str, Array] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := f"input_{len(arrays)}"] = value
            return {"array": key}
        if dataclasses.is_dataclass(value):
            return plain({key: each for key, each in vars(value).items() if _is_set(key, each)})
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, tuple):
            return [plain(each) for each in value]
        return value.isoformat() if isinstance(value, datetime.date) else value

    model = problem.model
    description: dict[str, dict[str, Any]] = {
        "model": {"compartments": model.compartments, "flows": model.flows}
    }
    description["model"] |= model._declared | {"parameters": model.parameters}
    keys_of_problem = [
        k for k in inspect.signature(Problem).parameters if k not in ("model", "domain")
    ]
    return plain(description | {key: getattr(problem, key) for key in keys_of_problem}), arrays


def _is_set(key: str, value: Any) -> bool:
    """A key that release 1 did not have is left out at its default, so that its files resume."""
    return value is not None and (key, value) != ("in_all", False)


def value_from(value: Any, where: str, lookup: Lookup) -> Any:
    """A parameter from plain data, in which a schedule is a table with `days`."""
    if not isinstance(value, Mapping):
        return value
    return build(Schedule, value, where) if "days" in value else lookup(dict(value))


def values_from(table: Any, where: str, lookup: Lookup) -> dict[str, Any]:
    """A table of parameters from plain data."""
    return {k: value_from(v, f"{where}.{k}", lookup) for k, v in table_of(table, where).items()}


def flows_from(flows: Any) -> list[Flow]:
    """Flows from plain data, in which an end that is left out is outside."""
    outside = {"source": None, "target": None}
    tables = [table_of(flow, "a flow") for flow in list_of(flows, "flows")]
    return [build(Flow, outside | table, "a flow") for table in tables]


def model_from(table: Any, lookup: Lookup) -> Model:
    """A model from plain data."""
    table = table_of(table, "model")
    table["flows"] = flows_from(table.get("flows", []))
    table["parameters"] = values_from(table.get("parameters", {}), "parameters", lookup)
    return build(Model, table, "model")


def problem_from(
    table: Mapping[str, Any], model: Model, domain: Domain | None, lookup: Lookup
) -> Problem:
    """A problem from plain data for its other arguments."""
    table = dict(table)
    for key in table.keys() & {"initial", "vaccinated"}:
        table[key] = values_from(table[key], key, lookup)
    if isinstance(diffusion := table.get("diffusion"), Mapping):
        convert = values_from if "days" not in diffusion else value_from
        table["diffusion"] = convert(diffusion, "diffusion", lookup)
    for key, kind in [("outbreaks", Outbreak), ("interventions", Intervention)]:
        table[key] = [build(kind, each, key) for each in list_of(table.get(key, []), key)]
    return build(Problem, table, "the problem", model=model, domain=domain)
