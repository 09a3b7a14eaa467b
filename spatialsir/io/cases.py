"""Tables of counts by date."""

from __future__ import annotations

import collections
import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, warn
from spatialsir.io.dates import parse_dates, readings
from spatialsir.io.files import PathLike
from spatialsir.io.tables import Table, Where, conditions, says_total
from spatialsir.models.schedule import Schedule
from spatialsir.names import matching

_DATE_COLUMNS = ("date", "fecha", "data", "datum", "day", "dia", "jour", "time", "t")
_CELLS_SAMPLED = 200  # To tell whether a column holds dates.
_LEAST_SERIAL_DATE = 20_000  # Excel's number for a day in 1954, and 55 years as a count of days.

_Time: TypeAlias = datetime.date | float


class CaseOptions(TypedDict, total=False):
    """The options of `read_cases` that `read_schedule` passes on."""

    where: Where | None
    by: str | None
    date: str | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def read_cases(
    path: PathLike,
    *,
    where: Where | None = None,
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

    Args:
        path: the file. A title above the table and notes below it are passed over.
        where: picks rows, as in {"CCAA": "IB"}. A list picks several values.
        by: the column that names the places, to get a column for each.
        column: the one column of counts to give. With `by`, it is given for each place.
        date: the column of dates, if several could be.
        dayfirst: whether 03/04/2020 is in April, if no date in the file settles it.
        decimal: "." or ",", if no number in the file settles it.
        encoding: that of a CSV file which is neither Unicode nor Windows-1252.
        sheet: the name of a workbook's sheet, if several hold tables.

    Returns:
        The counts as floats, in order of time. The index is "date", or "t" for numbered days.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cases.csv").write_text("fecha;casos\\n14/03/2020;7\\n13/03/2020;4\\n")
        >>> cases = ss.read_cases("cases.csv")
        >>> str(cases.index[0].date()), cases["casos"].tolist()
        ('2020-03-13', [4.0, 7.0])
    """
    table = Table(path, encoding=encoding, sheet=sheet, decimal=decimal)
    dates_in_header = sum(bool(readings(name)) for name in table.names)
    if date is None and dates_in_header > 1:
        frame = _wide(table, where, by, dayfirst)
        if column and not by:
            frame = frame[[_only_column(column, list(frame), table.where)]]
    else:
        date = table.name(date) if date else _date_column(table)
        frame = _long(table, where, by, column, date, dayfirst)
    return frame.sort_index()


def read_schedule(
    path: PathLike,
    column: str | None = None,
    *,
    steps: bool = False,
    **options: Unpack[CaseOptions],
) -> Schedule:
    """Read a `Schedule` from a table with a column of days or dates. Gaps are passed over.

    Args:
        path: a CSV or Excel file.
        column: the column of values, if several hold numbers.
        steps: whether each value holds until the next, instead of changing linearly.
        **options: those of `read_cases`.

    Returns:
        The schedule, to give as a parameter.

    Example:
        >>> table = pd.DataFrame({"day": [0, 30], "beta": [0.3, 0.15]})
        >>> table.to_csv("beta.csv", index=False)
        >>> list(ss.read_schedule("beta.csv").values)
        [0.3, 0.15]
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


def _index(times: Sequence[_Time]) -> pd.Index:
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
        cells = table.whole_column(name)[:_CELLS_SAMPLED]
        return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)

    dated = [name for name in table.names if is_dated(name)]
    usual = table.find(_DATE_COLUMNS)
    if usual and usual in dated:
        return usual
    numbered = usual or table.find(["days"])
    if not dated and numbered and table.is_numeric(numbered):
        return numbered
    if len(dated) != 1:
        found = f"dates in the columns {listed(dated)}" if dated else "no column of dates"
        raise InputError(
            f"{table.where} has {found}; its columns are {listed(table.names)}. "
            "Name the one to use with date=, and write dates like 2020-03-14."
        )
    return dated[0]


def _times(table: Table, column: str, dayfirst: bool | None) -> dict[str, _Time]:
    """The date, or the number of the day, that each cell of a column stands for."""
    cells = table.text(column)
    if any(map(readings, cells)) or not table.is_numeric(column):
        cells = list(dict.fromkeys(cells))
        dates = parse_dates(cells, dayfirst, f"the column {column!r} of {table.where}")
        return dict(zip(cells, dates, strict=True))
    days = table.complete_numbers(column, fractional=True)
    if days.min() > _LEAST_SERIAL_DATE or table.find(["month", "mes"]):
        raise InputError(
            f"In {table.where}, {column!r} holds numbers such as {cells[0]}, which may be Excel's "
            "serial dates or days of a month. Write dates like 2020-03-14."
        )
    return dict(zip(cells, days.tolist(), strict=True))


def _long(
    table: Table,
    where: Where | None,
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
    _refuse_repeats(table, days, by, date)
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
    by_place = frame.set_index(places, append=True)[names[0]].unstack()
    return by_place[places.unique()]  # In the file's order.


def _refuse_repeats(table: Table, days: list[_Time], by: str | None, date: str) -> None:
    places = table.text(by) if by else [""] * len(days)
    keys = list(zip(days, places, strict=True))
    key, count = collections.Counter(keys).most_common(1)[0]
    if count == 1:
        return
    same = table.picked(np.array([each == key for each in keys]))
    labels = [name for name in table.names if name != date and not table.is_numeric(name)]
    differing = [name for name in labels if len(set(same.text(name))) > 1]
    remedy = "Remove the repeats from the file."
    if differing:
        values = listed(dict.fromkeys(same.text(differing[0])))
        remedy = (
            f"They differ in {differing[0]!r}: {values}. "
            f"Pick one with where={{{differing[0]!r}: ...}}, or get a column for each with "
            f"by={differing[0]!r}."
        )
    raise InputError(f"{table.where} has {count} rows for the date {key[0]}. {remedy}")


def _without_suffix(name: str) -> str:
    """A column's name without its unit, or the number that tells it from another of that name."""
    return name.partition(" (")[0]


def _is_dated(name: str) -> bool:
    """What only looks like a date counts too, so that a wrong one is refused and not dropped."""
    return bool(re.match(r"\d+[-/.]\d+[-/.]", name) or readings(_without_suffix(name)))


def _wide(table: Table, where: Where | None, by: str | None, dayfirst: bool | None) -> pd.DataFrame:
    table = table.matching(where)
    dated = [name for name in table.names if _is_dated(name)]
    headings = [_without_suffix(name) for name in dated]
    dates = parse_dates(headings, dayfirst, f"the header of {table.where}")
    if len(set(dates)) < len(dates):
        repeated = collections.Counter(dates).most_common(1)[0][0]
        raise InputError(f"{table.where} has several columns for the date {repeated}. Keep one.")
    labels = [table.name(by)] if by else _label_columns(table, dated)
    names = _row_names(table, labels, where)
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.where} has {count} rows called {name!r}. Pick one with where=.")
    return pd.DataFrame([_values(table, name) for name in dated], _index(dates), names)


def _label_columns(table: Table, dated: list[str]) -> list[str]:
    others = [name for name in table.names if name not in dated]
    return [name for name in others if not table.is_numeric(name)] or others[:1]


def _row_names(table: Table, labels: list[str], where: Where | None) -> list[str]:
    """Each row's labels joined, without those that `where` makes the same in all rows."""
    fixed = {table.name(key) for key, values in conditions(where).items() if len(values) == 1}
    columns = {label: table.text(label) for label in labels}
    names = []
    for row in range(len(table.rows)):
        parts = {label: cells[row] for label, cells in columns.items() if cells[row]}
        own = [cell for label, cell in parts.items() if label not in fixed]
        names.append(", ".join(own or parts.values()) or f"row {row + 1}")
    return names
