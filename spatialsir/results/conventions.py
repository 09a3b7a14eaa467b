"""The variables of a result file. docs/results.md describes them."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.io.netcdf import Variable
from spatialsir.problem.description import Data, describe, list_of
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.results.domains import StoredDomain, stored_form
from spatialsir.results.frames import Frames

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
# Version 1 of the format names its variables by this rule, so it must never change.
_OURS = re.compile(r"t|date|crs|mesh|node|face|corner|district|(node|face|total|input|series)_.*")
_PORTABLE = re.compile("[A-Za-z][A-Za-z0-9_]*")
# QGIS reads a time that is not counted from a date as hours, whatever its unit.
_NOMINAL_START = datetime.date(1970, 1, 1)


class Header(NamedTuple):
    """All of a file but its frames: `contents` for JSON, and the variables."""

    contents: dict[str, Data]
    variables: dict[str, Variable]

    @property
    def attributes(self) -> dict[str, str | int]:
        """The attributes of the whole file."""
        return {
            **self._conventions(),
            "title": "A simulated epidemic",
            "source": "spatialsir",
            "history": "Simulated by spatialsir",
            "spatialsir_format": FORMAT_VERSION,
            "spatialsir": json.dumps(self.contents),
        }

    def _conventions(self) -> dict[str, str]:
        """CF is claimed only where its checker agrees."""
        if "mesh" in self.variables:
            # CF 1.11 takes in UGRID, but the IOOS checker 6.1 refuses the `cf_role` of any mesh.
            return {"Conventions": "UGRID-1.0"}
        distinct = len({name.lower() for name in self.variables}) == len(self.variables)
        return {"Conventions": "CF-1.11"} if distinct else {}  # CF §2.3 is against `T` beside `t`.


def variable_names(names: Iterable[str], taken: Collection[str] = ()) -> list[str]:
    """Each name itself if it is free and all readers take it, and otherwise a numbered stand-in."""

    def usable(name: str) -> bool:
        return bool(_PORTABLE.fullmatch(name)) and not _OURS.fullmatch(name) and name not in taken

    return [name if usable(name) else f"series_{index}" for index, name in enumerate(names)]


def series_variables(contents: Mapping[str, object]) -> list[str]:
    """The variable that holds each of a file's series. Version 1 does not list them."""
    if "variables" in contents:
        return [str(key) for key in list_of(contents["variables"], "the stored variables")]
    return variable_names(map(str, list_of(contents["names"], "the stored names")))


def problem_header(problem: Problem, domain: StoredDomain | None = None) -> Header:
    """The problem as data, and the variables that do not change in time."""
    domain = domain or stored_form(problem.domain)
    description, arrays = describe(problem)
    variables = dict(domain.variables)
    for index, (key, values) in enumerate(arrays.items()):
        # QGIS lists a variable under its long name, and shows only one of each name.
        variables[key] = Variable(("node",), values, {"long_name": f"input {index} of the problem"})
    return Header({"problem": description, "domain": domain.description}, variables)


def run_header(problem: Problem, dimension: str | None = None) -> Header:
    """The same, with an empty variable for each series, along the domain's or this `dimension`."""
    setup = setup_of(problem)
    domain = stored_form(problem.domain)
    dimension = dimension or domain.frame_dimension
    contents, variables = problem_header(problem, domain)
    variables |= _times(dimension, problem.start)
    names = setup.equations.rows
    dimensions = {each for variable in variables.values() for each in variable.dimensions}
    keys = variable_names(names, taken={*variables, *dimensions})
    for name, key in zip(names, keys, strict=True):
        label = f"{name}, counted from day 0" if name in setup.equations.counters else name
        if domain.field_attributes:
            variables[key] = _field(label, dimension, setup.sites.size, domain.field_attributes)
        variables[f"total_{key}" if domain.field_attributes else key] = _total(label, dimension)
    return Header(contents | {"names": names, "variables": keys}, variables)


def curves_header(names: Sequence[str]) -> Header:
    """The header of a file that holds totals only."""
    keys = variable_names(names)
    totals = {key: _total(name, "t") for name, key in zip(names, keys, strict=True)}
    return Header({"names": names, "variables": keys}, _times("t", None) | totals)


def _times(dimension: str, start: datetime.date | None) -> dict[str, Variable]:
    """`t` has no `axis`, because CF's axis of time must be counted from a date."""
    attributes = {"t": {"long_name": "time since day 0", "units": "day"}}
    if start:
        attributes["date"] = _since(start)
    if dimension != "t":
        attributes[dimension] = _since(start or _NOMINAL_START) | {"axis": "T"}
        if not start:
            attributes[dimension]["comment"] = "The run has no start, so these dates are nominal."
    return {key: Variable((dimension,), np.zeros(0), each) for key, each in attributes.items()}


def _since(start: datetime.date) -> dict[str, str]:
    return {
        "standard_name": "time",
        "units": f"days since {start}",
        "units_metadata": "leap_seconds: none",
        "calendar": "proleptic_gregorian",
    }


def _field(label: str, dimension: str, sites: int, on_sites: Mapping[str, str]) -> Variable:
    attributes = {"long_name": label, **on_sites}
    if dimension != "t":
        attributes["coordinates"] = f"t {on_sites['coordinates']}"
    return Variable((dimension, "node"), np.zeros((0, sites)), attributes)


def _total(label: str, dimension: str) -> Variable:
    attributes = {"long_name": label, "units": "1"}
    if dimension != "t":
        attributes["coordinates"] = "t"
    return Variable((dimension,), np.zeros(0), attributes)


def records(
    keys: Collection[str], t: Array, totals: Array, fields: Iterable[Array] | None
) -> dict[str, Array]:
    """Values for the series in `keys`, from `totals[row, frame]` and any fields by row."""
    values = {"t": t, "date": t, "time": t}  # In a file with no such axis, `time` may be a series.
    values.update(zip(keys, totals if fields is None else fields, strict=True))
    values.update(zip([f"total_{key}" for key in keys], totals, strict=True))
    return values


def as_dataset(problem: Problem, frames: Frames) -> xr.Dataset:
    """What xarray would read from a run's result file, but along `t` on every domain."""
    import xarray as xr

    header = run_header(problem, "t")
    fields = [frames.field(name, slice(None)) for name in frames.names] if problem.domain else None
    series = records(series_variables(header.contents), frames.t, frames.totals, fields)
    data = {
        key: (each.dimensions, series[key] if each.is_record else each.values, each.attributes)
        for key, each in header.variables.items()
    }
    return xr.decode_cf(xr.Dataset(data, attrs=header.attributes), decode_timedelta=False)
