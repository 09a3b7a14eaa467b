"""The variables of a result file. docs/formats.md describes them."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.io.netcdf import Variable
from spatialsir.problem.description import Data, describe
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.results.domains import StoredDomain, stored_form
from spatialsir.results.frames import Frames

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_OURS = re.compile(r"t|date|crs|mesh|node|face|corner|district|(node|face|total|input|series)_.*")
_PORTABLE = re.compile("[A-Za-z][A-Za-z0-9_]*")


class Header(NamedTuple):
    """All of a file but its frames: `contents` for JSON, and the variables."""

    contents: dict[str, Data]
    variables: dict[str, Variable]

    @property
    def attributes(self) -> dict[str, str | int]:
        """The attributes of the whole file."""
        return {
            "Conventions": "CF-1.11 UGRID-1.0",
            "title": "A simulated epidemic",
            "source": "spatialsir",
            "spatialsir_format": FORMAT_VERSION,
            "spatialsir": json.dumps(self.contents),
        }


def variable_names(names: Iterable[str]) -> list[str]:
    """Each name itself if every NetCDF reader takes it, and otherwise a numbered stand-in."""
    return [
        name if _PORTABLE.fullmatch(name) and not _OURS.fullmatch(name) else f"series_{index}"
        for index, name in enumerate(names)
    ]


def problem_header(problem: Problem, domain: StoredDomain | None = None) -> Header:
    """The problem as data, and the variables that do not change in time."""
    domain = domain or stored_form(problem.domain)
    description, arrays = describe(problem)
    variables = dict(domain.variables)
    for key, values in arrays.items():
        variables[key] = Variable(("node",), values, {"long_name": "an input of the problem"})
    return Header({"problem": description, "domain": domain.description}, variables)


def run_header(problem: Problem) -> Header:
    """The same, with an empty variable of the right shape for each series."""
    setup = setup_of(problem)
    domain = stored_form(problem.domain)
    contents, variables = problem_header(problem, domain)
    names, counts = setup.equations.rows, setup.equations.counters
    variables |= _time(problem.start)
    variables |= _series(names, counts, domain.field_attributes, setup.sites.size)
    return Header(contents | {"names": names}, variables)


def curves_header(names: Sequence[str]) -> Header:
    """The header of a file that holds totals only."""
    return Header({"names": names}, _time(None) | _series(names, (), None, 1))


def _time(start: datetime.date | None) -> dict[str, Variable]:
    days = {"long_name": "time since day 0", "units": "day", "axis": "T"}
    variables = {"t": Variable(("t",), np.zeros(0), days)}
    if start:
        dates = {
            "standard_name": "time",
            "units": f"days since {start}",
            "calendar": "proleptic_gregorian",
        }
        variables["date"] = Variable(("t",), np.zeros(0), dates)
    return variables


def _series(
    names: Sequence[str], counts: Collection[str], on_sites: Mapping[str, str] | None, sites: int
) -> dict[str, Variable]:
    variables = {}
    for name, key in zip(names, variable_names(names), strict=True):
        label = {"long_name": f"{name}, counted from day 0" if name in counts else name}
        if on_sites:
            variables[key] = Variable(("t", "node"), np.zeros((0, sites)), {**label, **on_sites})
        total = Variable(("t",), np.zeros(0), label | {"units": "1"})
        variables[f"total_{key}" if on_sites else key] = total
    return variables


def records(
    names: Collection[str], t: Array, totals: Array, fields: Iterable[Array] | None
) -> dict[str, Array]:
    """Values for the series of a header, from `totals[row, frame]` and any fields by row."""
    keys = variable_names(names)
    values = {"t": t, "date": t}
    values.update(zip(keys, totals if fields is None else fields, strict=True))
    values.update(zip([f"total_{key}" for key in keys], totals, strict=True))
    return values


def as_dataset(problem: Problem, frames: Frames) -> xr.Dataset:
    """What xarray would read from a run's result file."""
    import xarray as xr

    header = run_header(problem)
    fields = [frames.field(name, slice(None)) for name in frames.names] if problem.domain else None
    series = records(frames.names, frames.t, frames.totals, fields)
    data = {
        key: (
            each.dimensions,
            series[key] if "t" in each.dimensions else each.values,
            each.attributes,
        )
        for key, each in header.variables.items()
    }
    return xr.decode_cf(xr.Dataset(data, attrs=header.attributes), decode_timedelta=False)
