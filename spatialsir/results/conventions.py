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
from spatialsir.results import restart, spells
from spatialsir.results.domains import StoredDomain, stored_form
from spatialsir.results.frames import Frames
from spatialsir.results.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

RUN_VERSION = 3
ENSEMBLE_VERSION = 2
# From version 3 on, the variables for the two rows of a run's effort.
EFFORT = {
    "solver_steps": {"long_name": "steps taken since day 0", "units": "1"},
    "solver_longest_step": {"long_name": "longest step since day 0", "units": "day"},
}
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
            "spatialsir_format": latest_version(self.contents),
            "spatialsir": json.dumps(self.contents),
        }

    def _conventions(self) -> dict[str, str]:
        """CF is claimed only where its checker agrees."""
        if "mesh" in self.variables:
            # CF 1.11 takes in UGRID, but the IOOS checker 6.1 refuses the `cf_role` of any mesh.
            return {"Conventions": "UGRID-1.0"}
        distinct = len({name.lower() for name in self.variables}) == len(self.variables)
        return {"Conventions": "CF-1.11"} if distinct else {}  # CF §2.3 is against `T` beside `t`.


def latest_version(contents: Mapping[str, object]) -> int:
    """The version that is written today, of the format that has such contents."""
    return ENSEMBLE_VERSION if "ensemble" in contents else RUN_VERSION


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


def run_header(problem: Problem, layout: Layout) -> Header:
    """The same, with an empty variable for each series, and room for a state to resume from."""
    setup = setup_of(problem)
    slots = {} if layout.is_exact else restart.variables(layout.names, setup.sites.size)
    slots |= spells.variables(setup)
    domain = stored_form(problem.domain)
    return _with_series(problem, domain, layout, domain.frame_dimension, slots)


def _with_series(
    problem: Problem,
    domain: StoredDomain,
    layout: Layout,
    dimension: str,
    others: Mapping[str, Variable],
) -> Header:
    """The problem's header with some other variables, and the series along a dimension."""
    setup = setup_of(problem)
    on_sites = domain.field_attributes
    contents, variables = problem_header(problem, domain)
    variables |= others
    variables |= _times(dimension, problem.start)
    if on_sites:
        variables |= {key: _by_frame(about, dimension) for key, about in EFFORT.items()}
    dimensions = {each for variable in variables.values() for each in variable.dimensions}
    keys = variable_names(layout.names, taken={*variables, *dimensions})
    blank = np.zeros((0, setup.sites.size), np.float32 if layout.single else np.float64)
    for name, key in zip(layout.names, keys, strict=True):
        label = f"{name}, counted from day 0" if name in setup.equations.counters else name
        if on_sites and name in layout.kept:
            about = _about_field(label, dimension, on_sites)
            variables[key] = Variable((dimension, "node"), blank, about)
        variables[f"total_{key}" if on_sites else key] = _total(label, dimension)
    return Header({**contents, **layout.stored(), "variables": keys}, variables)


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


def _about_field(label: str, dimension: str, on_sites: Mapping[str, str]) -> dict[str, str]:
    attributes = {"long_name": label, **on_sites}
    if dimension != "t":
        attributes["coordinates"] = f"t {on_sites['coordinates']}"
    return attributes


def _total(label: str, dimension: str) -> Variable:
    return _by_frame({"long_name": label, "units": "1"}, dimension)


def _by_frame(attributes: Mapping[str, str], dimension: str) -> Variable:
    coordinates = {} if dimension == "t" else {"coordinates": "t"}
    return Variable((dimension,), np.zeros(0), {**attributes, **coordinates})


def records(
    keys: Sequence[str],
    t: Array,
    totals: Array,
    fields: Mapping[int, Array] | None = None,
    effort: Array | None = None,
) -> dict[str, Array]:
    """Values for the series in `keys`, from `totals[row, frame]` and any fields by their rows."""
    # A file that lacks one of these variables may have a series of its name, so the series go last.
    values = {"t": t, "date": t, "time": t}
    if effort is not None:
        values.update(zip(EFFORT, effort, strict=True))
    by_row = dict(enumerate(totals)) if fields is None else fields
    values.update({keys[row]: series for row, series in by_row.items()})
    values.update(zip([f"total_{key}" for key in keys], totals, strict=True))
    return values


def as_dataset(problem: Problem, frames: Frames) -> xr.Dataset:
    """What xarray would read of a run's frames in its file, but along `t` on every domain."""
    import xarray as xr

    layout = Layout(frames.names, frames.kept)
    in_force = spells.variables(setup_of(problem), frames.spells)
    header = _with_series(problem, stored_form(problem.domain), layout, "t", in_force)
    fields = None
    if problem.domain:
        fields = {frames.row(name): frames.field(name, slice(None)) for name in frames.kept}
    keys = series_variables(header.contents)
    series = records(keys, frames.t, frames.totals, fields, frames.effort)
    data = {
        key: (each.dimensions, series[key] if each.is_record else each.values, each.attributes)
        for key, each in header.variables.items()
        if key in series or not each.is_record
    }
    return xr.decode_cf(xr.Dataset(data, attrs=header.attributes), decode_timedelta=False)
