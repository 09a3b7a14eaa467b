"""Tables of counts by date."""

from __future__ import annotations

import collections
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, warn
from spatialsir.io.dates import parse_dates, readings
from spatialsir.io.files import PathLike
from spatialsir.io.tables import Table, conditions, says_total
from spatialsir.models.schedule import Schedule
from spatialsir.names import matching

_DATE_COLUMNS = ("date", "fecha", "data", "datum", "day", "dia", "jour", "time", "t")


def read_cases(
    path: PathLike,
    *,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    column: str | None = None,
    date: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or Excel table of counts into a frame indexed by date. A gap is NaN.

    A long table, with a row a date, gives its numeric columns. A wide one, with a column a date,
    gives a column for each of its rows. A table with numbers under "day" is indexed by those.

    where: picks rows, as in {"CCAA": "IB"}. A list picks several values.
    by, column: in a long table of several places, give `column` once for each value of `by`.
    date, dayfirst, decimal, encoding, sheet: settle what the file leaves open.
    """
    table = Table(path, encoding=encoding, sheet=sheet, decimal=decimal)
    if date is None and sum(bool(readings(name)) for name in table.names) > 1:
        frame = _wide(table.matching(where), conditions(where), by, dayfirst)
        frame = (
            frame[[_only_column(column, list(frame), table.where)]] if column and not by else frame
        )
    else:
        frame = _long(
            table, where, by, column, table.name(date) if date else _date_column(table), dayfirst
        )
    return frame.sort_index()


def read_schedule(
    path: PathLike, column: str | None = None, *, steps: bool = False, **options: Any
) -> Schedule:
    """Read a `Schedule` from a table with a column of days or dates. Gaps are passed over.

    `options` are those of `read_cases`.
    """
    frame = read_cases(path, column=column, **options)
    series = frame[_only_column(None, list(frame), str(path))].dropna()
    return Schedule(list(series.index), series.tolist(), steps=steps)


def _only_column(column: str | None, names: Sequence[str], where: str) -> str:
    if column is not None:
        return matching("column", column, names, where)
    if len(names) != 1:
        raise InputError(f"{where} has the numeric columns {listed(names)}. Pick one with column=.")
    return names[0]


def _index(times: Sequence[Any]) -> pd.Index:
    if isinstance(times[0], datetime.date):
        return pd.DatetimeIndex(np.array(times, "datetime64[s]"), name="date")
    return pd.Index(times, name="t")


def _values(table: Table, name: str) -> Array:
    values, unreadable = table.numbers(name)
    if unreadable:
        warn(
            f"In {table.where}, {len(unreadable)} cells of {name!r} are not numbers and are "
            f"left as gaps: {listed(map(repr, dict.fromkeys(unreadable)), 5)}."
        )
    return values


def _date_column(table: Table) -> str:
    def is_dated(name: str) -> bool:
        cells = table.whole_column(name)[:200]
        return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)

    dated = [name for name in table.names if is_dated(name)]
    if (usual := table.find(_DATE_COLUMNS)) in dated:
        return str(usual)
    if not dated and (numbered := usual or table.find(["days"])) and table.is_numeric(numbered):
        return numbered
    if len(dated) != 1:
        found = f"dates in the columns {listed(dated)}" if dated else "no column of dates"
        raise InputError(
            f"{table.where} has {found}; its columns are {listed(table.names)}. "
            "Name the one to use with date=, and write dates like 2020-03-14."
        )
    return dated[0]


def _times(table: Table, column: str, dayfirst: bool | None) -> dict[str, Any]:
    """The date, or the number of the day, that each cell of a column stands for."""
    cells = table.text(column)
    if any(map(readings, cells)) or not table.is_numeric(column):
        cells = list(dict.fromkeys(cells))
        dates = parse_dates(cells, dayfirst, f"the column {column!r} of {table.where}")
        return dict(zip(cells, dates, strict=True))
    days = table.complete_numbers(column, fractional=True)
    if days.min() > 20_000 or table.find(["month", "mes"]):
        raise InputError(
            f"In {table.where}, {column!r} holds numbers such as {cells[0]}, which may be Excel's "
            "serial dates or days of a month. Write dates like 2020-03-14."
        )
    return dict(zip(cells, days.tolist(), strict=True))


def _long(
    table: Table,
    where: Mapping[str, Any] | None,
    by: str | None,
    column: str | None,
    date: str,
    dayfirst: bool | None,
) -> pd.DataFrame:
    table = table.picked(np.array([not says_total(cell) for cell in table.text(date)]))
    if not len(table.rows):
        raise InputError(f"{table.where} has only totals. Give rows with dates.")
    # The whole file settles the order of day and month, not just the rows that are picked.
    times = _times(table, date, dayfirst)
    table = table.matching(where)
    days = [times[cell] for cell in table.text(date)]
    by = by and table.name(by)
    _refuse_repeats(table, list(zip(days, table.text(by) if by else days, strict=True)), date)
    names = [name for name in table.names if name not in (date, by) and table.is_numeric(name)]
    if by or column:
        names = [_only_column(column, names, table.where)]
    if not names:
        raise InputError(
            f"{table.where} has no column of numbers among {listed(table.names)}. Check it."
        )
    frame = pd.DataFrame({name: _values(table, name) for name in names}, _index(days))
    if not by:
        return frame
    places = pd.Index(table.text(by), name=by)
    return frame.set_index(places, append=True)[names[0]].unstack()[places.unique()]


def _refuse_repeats(table: Table, keys: list[tuple[Any, Any]], date: str) -> None:
    key, count = collections.Counter(keys).most_common(1)[0]
    if count == 1:
        return
    same = table.picked(np.array([each == key for each in keys]))
    differing = [
        n
        for n in table.names
        if len(set(same.text(n))) > 1 and n != date and not table.is_numeric(n)
    ]
    remedy = "Remove the repeats from the file."
    if differing:
        values = listed(dict.fromkeys(same.text(differing[0])))
        remedy = (
            f"They differ in {differing[0]!r}: {values}. "
            f"Pick one with where={{{differing[0]!r}: ...}}, or get a column for each with "
            f"by={differing[0]!r}."
        )
    raise InputError(f"{table.where} has {count} rows for the date {key[0]}. {remedy}")


def _wide(
    table: Table, where: Mapping[str, Any], by: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    dated = [
        name
        for name in table.names
        if re.match(r"\d+[-/.]\d+[-/.]", name) or readings(name.partition(" (")[0])
    ]
    dates = parse_dates(
        [n.partition(" (")[0] for n in dated], dayfirst, f"the header of {table.where}"
    )
    if len(set(dates)) < len(dates):
        repeated = collections.Counter(dates).most_common(1)[0][0]
        raise InputError(f"{table.where} has several columns for the date {repeated}. Keep one.")
    others = [name for name in table.names if name not in dated]
    labels = (
        [table.name(by)] if by else [n for n in others if not table.is_numeric(n)] or others[:1]
    )
    fixed = {table.name(key) for key, values in where.items() if len(values) == 1}
    names = []
    for row, cells in enumerate(zip(*map(table.text, labels or dated[:1]), strict=True)):
        parts = {label: cell for label, cell in zip(labels, cells, strict=False) if cell}
        own = [cell for label, cell in parts.items() if label not in fixed]
        names.append(", ".join(own or parts.values()) or f"row {row + 1}")
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.where} has {count} rows called {name!r}. Pick one with where=.")
    return pd.DataFrame([_values(table, name) for name in dated], _index(dates), names)
