"""Days and dates. Day 0 is a problem's `start`."""

from __future__ import annotations

import contextlib
import datetime
from typing import TypeAlias

import numpy as np

from spatialsir.errors import InputError, finite, shown
from spatialsir.models.parser import parse

When: TypeAlias = float | str | datetime.date


def as_date(what: str, value: object) -> datetime.date:
    """A date from a date, a timestamp or ISO text."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[D]"))
    if isinstance(value, datetime.date):
        value = value.isoformat().partition("T")[0]  # A timestamp is a date too.
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return datetime.date.fromisoformat(value)
    raise InputError(f"{what} is {shown(value)}, which is not a date. Write one like 2020-03-14.")


def day_or_date(what: str, value: object) -> float | datetime.date:
    """A number of days, or a date, whichever `value` is."""
    if isinstance(value, (str, datetime.date, np.datetime64)):
        return as_date(what, value)
    return finite(what, value)


def day_date_or_name(what: str, value: object) -> float | datetime.date | str:
    """The same, or else an expression of parameters, such as "lockdown + 30"."""
    with contextlib.suppress(InputError):
        if isinstance(value, str) and parse(value).names:
            return value
    return day_or_date(what, value)


def as_day_or_name(what: str, value: object, start: datetime.date | None) -> float | str:
    """The days from `start`, or an expression for them."""
    when = day_date_or_name(what, value)
    return when if isinstance(when, str) else as_day(what, when, start)


def as_day(what: str, value: object, start: datetime.date | None) -> float:
    """The days from `start` to a date, or a number of days as it is."""
    when = day_or_date(what, value)
    if isinstance(when, float):
        return when
    if start is None:
        raise InputError(
            f"{what} is the date {when}, but day 0 has no date. "
            "Give the problem a `start` date, or use a number of days."
        )
    return float((when - start).days)


def date_of(day: float, start: datetime.date | None) -> datetime.date:
    """The date on which a day falls."""
    if start is None:
        raise InputError("Day 0 has no date. Give the problem a `start` date.")
    return start + datetime.timedelta(days=day // 1)
