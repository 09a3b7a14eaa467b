"""The observations that a scenario describes, from its own values or from a published file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from spatialsir.errors import InputError, finite
from spatialsir.inference.series import active_cases, daily_counts
from spatialsir.io.cases import read_cases
from spatialsir.models.calendar import as_date
from spatialsir.names import matching
from spatialsir.problem.description import build
from spatialsir.scenarios.building import path_in
from spatialsir.scenarios.scenario import Scenario


class Counts:
    """The section [data], with the file that it describes."""

    def __init__(self, scenario: Scenario, path: Path | None) -> None:
        self._scenario, self._options = scenario, dict(scenario._table.get("data", {}))
        self._source, named = self._options.pop("source", None), self._options.pop("file", None)
        self._path = path or (named and path_in(scenario._path.parent, named, "data's file"))
        ends = (self._options.pop(key, None) for key in ("first", "last"))
        self._dates = slice(
            *(each and pd.Timestamp(as_date("A date in [data]", each)) for each in ends)
        )
        self._without = self._options.pop("without", [])
        self._given = path is not None

    def column(self, name: str) -> Any:
        """A series by date, or with `by` a table with a column for each place."""
        if not self._path:
            source = f" It is published by {self._source}" if self._source else ""
            raise InputError(
                f"{self._scenario.name} needs a file of counts. Give it with --data FILE.{source}"
            )
        self._given = False
        if "by" in self._options:
            table = build(read_cases, self._options, "[data]", path=self._path, column=name)
            return table.drop(
                columns=[matching("place", each, table, str(self._path)) for each in self._without]
            )
        table = build(read_cases, self._options, "[data]", path=self._path, column=None)
        return table[matching("column", name, table, str(self._path))]

    def observed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each [[observed]] quantity's values, and the errors of those that have one."""
        entries = [
            build(self._entry, each, "[[observed]]")
            for each in self._scenario._table.get("observed", [])
        ]
        if not entries:
            raise InputError(
                f"{self._scenario.name} does not say what is observed. Add [[observed]], with a "
                'quantity such as "I" and the column that holds it.'
            )
        if len({key for key, _, _ in entries}) < len(entries):
            raise InputError("Two [[observed]] sections have the same quantity. Keep one.")
        if self._given:
            raise InputError(
                f"{self._scenario.name} holds its own values, so {self._path} would go unused. "
                f"Give [[observed]] a column."
            )
        return {key: data for key, data, _ in entries}, {
            key: error for key, _, error in entries if error is not None
        }

    def _entry(
        self,
        quantity: str,
        column: str | None = None,
        minus: Sequence[str] = (),
        daily: bool = False,
        scale: float = 1.0,
        days: Sequence[Any] = (),
        values: Sequence[float] = (),
        error: float | str | None = None,
    ) -> tuple[str, Any, Any]:
        if (column is None) == (not values) or len(days) != len(values):
            raise InputError(
                f"The observed {quantity!r} needs a column, or else equally many days and values."
            )
        quantity, minus = str(quantity), [minus] if isinstance(minus, str) else minus
        if column is None:
            return quantity, pd.Series(list(values), list(days)) * finite("The scale", scale), error
        data = (
            active_cases(self.column(column), *map(self.column, minus))
            if minus
            else self.column(column)
        )
        data = (daily_counts(data, corrections="backdate") if daily else data).loc[self._dates]
        return quantity, data * finite("The scale", scale), error
