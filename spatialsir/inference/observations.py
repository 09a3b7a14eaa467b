"""Observed series, and what a model predicts for them."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, listed, shown, unknown
from spatialsir.inference import counting
from spatialsir.models import expression as ex
from spatialsir.models.calendar import as_day
from spatialsir.models.parameters import expand
from spatialsir.models.parser import parse_using
from spatialsir.solver.problem import Problem
from spatialsir.solver.system import System
from spatialsir.solver.timeline import saved_times
from spatialsir.space.domain import Array, matching


@dataclass(frozen=True)
class Quantity:
    """An expression of totals, in which `new(flow)` is that flow's count over an interval."""

    key: str
    tree: ex.Node

    @classmethod
    def of(cls, key: str, problem: Problem) -> Quantity:
        """Read the expression."""
        system, model = problem._system, problem.model
        scalars = [name for name in model.parameters if name not in system.fields]
        known = [
            *system.equations.rows,
            *(f"new({flow})" for flow in model.flow_names),
            "N",
            "t",
            *scalars,
        ]
        tree = expand(
            parse_using(str(key), known, "the observed quantity", True),
            system.equations.definitions,
            key,
        )
        if varying := tree.names & system.fields.keys():
            raise InputError(
                f"The observed {key!r} depends on {listed(varying)}, which varies by node. "
                f"Use totals."
            )
        return cls(key, tree)

    @property
    def is_count(self) -> bool:
        """Whether it is counted over an interval."""
        return any(name.startswith("new(") for name in self.tree.names)

    def predicted(self, system: System, days: Array, now: Array, new: Array) -> Array:
        """The value by [point, member], from totals and their increases by [row, point, member]."""
        values: dict[str, Any] = {**system.constants, "t": days[:, None]}
        for key in self.tree.names & system.tables.keys():
            values[key] = np.array(
                [np.broadcast_to(system.values(day)[key], now.shape[2:]) for day in days]
            )
        for row, name in enumerate(system.equations.rows):
            values[name], values[f"new({name})"] = now[row], new[row]
        return np.broadcast_to(ex.evaluate(self.tree, values), now.shape[1:])


class _Rows(NamedTuple):
    keys: Array
    districts: Array
    days: Array
    since: Array
    values: Array


Earlier: TypeAlias = Mapping[tuple[str, int], pd.Series]  # By quantity and district, with gaps.


class Observations:
    """Every observed number, in parallel arrays. A district of -1 is the whole population.

    A count is of the days after `since`; see `counting`. `row_days` has the days of each
    quantity's rows, gaps included. The rows of an `earlier` call go before those now given.
    """

    keys: Array
    districts: Array
    days: Array
    since: Array
    values: Array

    def __init__(
        self, problem: Problem, observed: Mapping[str, Any], earlier: Earlier | None = None
    ) -> None:
        if not isinstance(observed, Mapping) or not observed:
            raise InputError(f"`observed` is {shown(observed)}. Give, say, {{'I': series}}.")
        self.problem = problem
        self.dated = False
        self.quantities = {key: Quantity.of(key, problem) for key in observed}
        self.row_days: dict[str, Array] = {}
        self._earlier = earlier or {}
        parts = [part for key, data in observed.items() for part in self._rows(key, data)]
        if not sum(len(part.values) for part in parts):
            raise InputError(
                f"There are no observations in {listed(observed)}, only gaps. Give some numbers."
            )
        self._keep(parts)
        self.by_district = bool((self.districts >= 0).any())

    @property
    def count_days(self) -> dict[str, Array]:
        """The days of the rows of each count."""
        return {key: days for key, days in self.row_days.items() if self.quantities[key].is_count}

    def times(self, after: float = 0.0) -> Array:
        """A day, and all later ones on which totals are needed, now or for a row still to come."""
        rows = np.concatenate([np.zeros(0), *self.count_days.values()])
        days = np.unique(
            np.concatenate([self.days, self.since, rows[rows <= self.days.max(initial=0)]])
        )
        return np.append(after, days[days > after])

    def without(self, unwanted: Array) -> Observations:
        """The observations less some rows."""
        other = copy.copy(self)
        columns = self.keys, self.districts, self.days, self.since, self.values
        other._keep([_Rows(*(column[~unwanted] for column in columns))])
        return other

    def predicted(self, system: System, chosen: Array, now: Array, new: Array) -> Array:
        """The chosen rows by [point, member], from arrays by [row, point, member]."""
        result = np.empty(now.shape[1:])
        for key, quantity in self.quantities.items():
            own = self.keys[chosen] == key
            result[own] = quantity.predicted(
                system, self.days[chosen][own], now[:, own], new[:, own]
            )
        return result

    def gather(self, totals: Array, frames: Array, chosen: Array) -> Array:
        """The chosen rows' own districts of `totals[row, member, frame(, district)]`."""
        if totals.ndim == 3:
            return totals[:, :, frames].swapaxes(1, 2)
        with_whole = np.concatenate([totals, totals.sum(axis=3, keepdims=True)], axis=3)
        return with_whole[:, :, frames, self.districts[chosen]].swapaxes(1, 2)

    def ahead(self, until: float, every: float | None) -> Observations:
        """The same quantities and districts to a day, with nothing observed.

        By default a count keeps step with its own rows, and anything else is daily.
        """
        parts = []
        for key, district in dict.fromkeys(zip(self.keys, self.districts.tolist(), strict=True)):
            days = since = saved_times(until, every or min(1.0, self.days.max()))
            if self.quantities[key].is_count and every:
                days, since = counting.evenly(days, every)
            elif self.quantities[key].is_count:
                days, since = counting.extended(self.row_days[key], until, self.problem.start)
            parts.append(_labelled(key, district, days, since, np.zeros(len(days))))
        other = copy.copy(self)
        other._keep(parts)
        if not len(other.days):
            raise InputError(
                f"Day {until:g} is too early for a whole count. Give a later `until` or a shorter "
                "`every`."
            )
        return other

    def _keep(self, parts: list[_Rows]) -> None:
        columns = map(np.concatenate, zip(*parts, strict=True))
        self.keys, self.districts, self.days, self.since, self.values = columns

    def table(self) -> pd.DataFrame:
        """The rows, for people to read."""
        table = pd.DataFrame({"quantity": self.keys, "t": self.days, "observed": self.values})
        if self.by_district and self.problem.domain:
            table.insert(
                1, "district", np.array([*self.problem.domain.districts, ""])[self.districts]
            )
        return table

    def _rows(self, key: str, data: Any) -> Iterator[_Rows]:
        domain = self.problem.domain
        districts = domain.districts if domain else ()
        if isinstance(data, pd.DataFrame) and not districts:
            if data.shape[1] != 1:
                raise InputError(
                    f"The table for {key!r} has the columns {listed(data)}, but the problem has no "
                    "districts. Pick one column."
                )
            data = data.iloc[:, 0]
        if not isinstance(data, pd.DataFrame):
            yield self._series_rows(key, -1, data)
            return
        places = [
            districts.index(matching("district", name, districts, f"the table for {key!r}"))
            for name in data
        ]
        if len(set(places)) < len(places):
            raise InputError(
                f"The table for {key!r} has two columns for one district. Add them up."
            )
        for place, name in zip(places, data, strict=True):
            yield self._series_rows(key, place, data[name])

    def _series_rows(self, key: str, district: int, data: Any) -> _Rows:
        days, values = self._by_day(key, data)
        if (earlier := self._earlier.get((key, district))) is not None:
            earlier = earlier[earlier.index < days.min(initial=np.inf)]
            days, values = np.append(earlier.index, days), np.append(earlier, values)
        self.row_days[key] = days
        since, keep = days, ~np.isnan(values)
        if self.quantities[key].is_count and len(days):
            since = counting.interval_starts(days, self.problem.start)
            counting.warn_of_missing_rows(key, days)
            whole = counting.within_run(days, since)
            if keep[0] and not whole[0] and values[0]:
                counting.warn_of_early_row(key, days[0], since[0] if days[0] else 0.0)
            keep &= whole
        return _labelled(key, district, days[keep], since[keep], values[keep])

    def _by_day(self, key: str, data: Any) -> tuple[Array, Array]:
        if not isinstance(data, pd.Series | Mapping):
            raise InputError(
                f"The observed {key!r} is {shown(data)}. Give a pandas Series indexed by day "
                f"or date."
            )
        labels = list(data.keys())
        days = np.array([as_day(f"A day of {key!r}", when, self.problem.start) for when in labels])
        self.dated |= any(isinstance(when, str | datetime.date) for when in labels)
        values = _numbers(key, data)[np.argsort(days)]
        days = np.sort(days)
        if len(days) and days[0] < 0:
            first = self.problem.start or "day 0"
            raise InputError(
                f"{key!r} is observed {-days[0]:g} days before the run starts, on {first}. "
                f"Use observations from {first} on, or move `start`."
            )
        if (np.diff(days) == 0).any():
            raise InputError(
                f"{key!r} has several values for day {days[np.diff(days).argmin()]:g}. Keep one."
            )
        return days, values


def _labelled(key: str, district: int, days: Array, since: Array, values: Array) -> _Rows:
    return _Rows(np.full(len(days), key, object), np.full(len(days), district), days, since, values)


def _numbers(key: str, data: Any) -> Array:
    try:
        values = pd.Series(list(data.values()) if isinstance(data, Mapping) else data).to_numpy(
            float, na_value=np.nan
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The observed {key!r} are not all numbers ({error}). Use NaN for a gap."
        ) from None
    if np.isinf(values).any():
        raise InputError(f"The observed {key!r} hold an infinite value. Use NaN for a gap.")
    return np.asarray(values)


def constants_among(problem: Problem, names: Any, purpose: str) -> dict[str, float]:
    """The present values of parameters that are to be learnt, which must be plain numbers."""
    values = {}
    for name in names:
        parameters = problem.model.parameters
        if name not in parameters:
            hint = f" To {purpose} an initial value, name it: initial={{{name!r}: '{name}0'}}."
            raise InputError(
                str(unknown("parameter", name, parameters))
                + hint * (name in problem.model.compartments)
            )
        if not isinstance(parameters[name], float):
            raise InputError(
                f"Cannot {purpose} {name}, which is not a plain number. Name the numbers in it as "
                f"parameters, as in Schedule([0, 50], ['before', 'after']), and {purpose} those."
            )
        values[name] = parameters[name]
    return values
