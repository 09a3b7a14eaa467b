"""The observations that a scenario describes, from its own values or from a published file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from spatialsir.errors import InputError, finite
from spatialsir.inference.series import active_cases, daily_counts
from spatialsir.io.cases import read_cases
from spatialsir.models.calendar import When, as_date
from spatialsir.names import matching
from spatialsir.problem.description import build, list_of
from spatialsir.scenarios.definition import Definition
from spatialsir.scenarios.library import path_in, without


class Observations(NamedTuple):
    """The arguments `observed` and `error` of `fit` and `assimilate`, by quantity."""

    observed: dict[str, pd.Series | pd.DataFrame]
    error: dict[str, float | str]


class _Entry(NamedTuple):
    """One [[observed]] section, with its values read."""

    quantity: str
    values: pd.Series | pd.DataFrame
    error: float | str | None
    is_from_file: bool


class Counts:
    """The section [data], with the file that it describes. A `path` replaces the one it names."""

    def __init__(self, scenario: Definition, path: Path | None) -> None:
        section = scenario.sections.data
        self._scenario = scenario
        self._path_was_given = path is not None
        if path is None and section.get("file"):
            path = path_in(scenario.path.parent, section["file"], "data's file")
        self._path = path
        self._source = section.get("source")
        self._first = _timestamp(section.get("first"))
        self._last = _timestamp(section.get("last"))
        self._places_left_out = section.get("without", [])
        self._options = without(section, "source", "file", "first", "last", "without")

    def column(self, name: object) -> pd.Series | pd.DataFrame:
        """A series by date, or with `by` a table with a column for each place."""
        if not self._path:
            source = f" It is published by {self._source}" if self._source else ""
            raise InputError(
                f"{self._scenario.name} needs a file of counts. Give it with --data FILE.{source}"
            )
        where = str(self._path)
        if "by" not in self._options:
            table = build(read_cases, self._options, "[data]", path=self._path, column=None)
            return table[matching("column", name, table, where)]
        table = build(read_cases, self._options, "[data]", path=self._path, column=name)
        left_out = list_of(self._places_left_out, "[data]'s without")
        return table.drop(columns=[matching("place", each, table, where) for each in left_out])

    def observations(self) -> Observations:
        """Each [[observed]] quantity's values, and the errors of those that have one."""
        sections = self._scenario.sections.observed
        entries = [build(self._entry, each, "[[observed]]") for each in sections]
        if not entries:
            raise InputError(
                f"{self._scenario.name} does not say what is observed. Add [[observed]], with a "
                'quantity such as "I" and the column that holds it.'
            )
        observed = {entry.quantity: entry.values for entry in entries}
        if len(observed) < len(entries):
            raise InputError("Two [[observed]] sections have the same quantity. Keep one.")
        if self._path_was_given and not any(entry.is_from_file for entry in entries):
            raise InputError(
                f"{self._scenario.name} holds its own values, so {self._path} would go unused. "
                "Give [[observed]] a column."
            )
        error = {entry.quantity: entry.error for entry in entries if entry.error is not None}
        return Observations(observed, error)

    def _entry(
        self,
        quantity: str,
        column: str | None = None,
        minus: Sequence[str] = (),
        daily: bool = False,
        scale: float = 1.0,
        days: Sequence[When] = (),
        values: Sequence[float] = (),
        error: float | str | None = None,
    ) -> _Entry:
        """Read one [[observed]] section, whose keys are these arguments."""
        is_from_file = column is not None
        if is_from_file == bool(values) or len(days) != len(values):
            raise InputError(
                f"The observed {quantity!r} needs a column, or else equally many days and values."
            )
        if column is None:
            data = pd.Series(list(values), list(days))
        else:
            data = self._from_file(column, [minus] if isinstance(minus, str) else minus, daily)
        return _Entry(str(quantity), data * finite("The scale", scale), error, is_from_file)

    def _from_file(
        self, column: str, minus: Sequence[str], daily: bool
    ) -> pd.Series | pd.DataFrame:
        data = self.column(column)
        if minus:
            data = active_cases(data, *map(self.column, minus))
        if daily:
            data = daily_counts(data, corrections="backdate")
        # The dates are cut last, as the first daily count needs the total of the day before.
        return data.loc[self._first : self._last]


def _timestamp(date: object) -> pd.Timestamp | None:
    return pd.Timestamp(as_date("A date in [data]", date)) if date else None
