"""The table of counts that a scenario's [data] describes."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from spatialsir.errors import InputError
from spatialsir.inference.series import active_cases, daily_counts
from spatialsir.io.cases import read_cases
from spatialsir.models.calendar import as_date
from spatialsir.names import matching
from spatialsir.problem.description import build
from spatialsir.remedies import as_keys_of
from spatialsir.scenarios.library import Table, without

_OWN_KEYS = ("source", "file", "first", "last", "column")


def takes_absent_for_zero(section: Table) -> bool:
    """Whether [data] says that a time without a row had no cases."""
    return str(section.get("absent")).lower() == "zero"


class CaseFile:
    """A file, with the section that says how to read it."""

    def __init__(self, path: Path, section: Table) -> None:
        self.path = path
        self._section = section
        self._options = without(section, *_OWN_KEYS)
        self._read: dict[str | None, pd.DataFrame] = {}

    def column(self, name: object) -> pd.Series | pd.DataFrame:
        """A series by date, or a table with a column for each place.

        Without a name it is the `column` of [data], or else every column of the file.
        """
        name = name or self._section.get("column")
        if name and "by" not in self._options:
            table = self._table(None)
            return table[matching("column", name, table, str(self.path))]
        return self._table(str(name) if name else None)

    def observed(
        self, column: str | None, minus: Sequence[str] = (), daily: bool = False
    ) -> pd.Series | pd.DataFrame:
        """A column less some others, perhaps as its changes, from the first date to the last."""
        data = self._net(column, minus, are_totals=daily)
        if daily:
            with as_keys_of("data"):
                data = daily_counts(data, corrections="backdate")
        # The dates are cut last, as the first daily count needs the total of the day before.
        return data.loc[self._limit("first", data) : self._limit("last", data)]

    def totals(self, column: str | None, minus: Sequence[str] = ()) -> pd.Series | pd.DataFrame:
        """A running total less some others, from the row before the first date to the last."""
        data = self._net(column, minus, are_totals=True)
        wanted = data.index.slice_indexer(self._limit("first", data), self._limit("last", data))
        return data.iloc[max(wanted.start - 1, 0) : wanted.stop]

    def _net(
        self, column: str | None, minus: Sequence[str], are_totals: bool
    ) -> pd.Series | pd.DataFrame:
        read = self._running_total if are_totals else self.column
        columns = [read(name) for name in (column, *minus)]
        with as_keys_of("data"):
            return active_cases(*columns) if minus else columns[0]

    def _running_total(self, name: object) -> pd.Series | pd.DataFrame:
        """Where a missing row means no cases, it stands still and does not fall to 0."""
        totals = self.column(name)
        if not takes_absent_for_zero(self._section):
            return totals
        written = self._with_gaps.column(name).reindex_like(totals)
        return totals.mask(written.isna() & (totals == 0), written.ffill().fillna(0))

    @functools.cached_property
    def _with_gaps(self) -> CaseFile:
        return CaseFile(self.path, self._section | {"absent": "gap"})

    def _table(self, column: str | None) -> pd.DataFrame:
        if column not in self._read:
            table = build(read_cases, self._options, "[data]", path=self.path, column=column)
            self._read[column] = table
        return self._read[column]

    def _limit(self, key: str, data: pd.Series | pd.DataFrame) -> pd.Timestamp | float | None:
        value = self._section.get(key)
        if value is None or value == "":
            return None
        if isinstance(data.index, pd.DatetimeIndex):
            return pd.Timestamp(as_date(f"[data]'s {key}", value))
        if not isinstance(value, int | float):
            raise InputError(f"{self.path} has days, not dates. Give [data]'s {key} as a number.")
        return float(value)
