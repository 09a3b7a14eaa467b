"""The arithmetic of weeks, months and years, on arrays of days since 1 January 1970."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from spatialsir.arrays import Array, Integers, Mask

DAYS_A_WEEK = 7
WEEKS_A_YEAR = 52  # Or one more.
MONTHS_A_YEAR = 12
DAYS_A_YEAR = 365.25
_EPOCH = datetime.date(1970, 1, 1)
# A day on which a week began. ISO's begin on Monday, and those of the CDC's MMWR on Sunday.
_A_FIRST_DAY = {"iso": 4, "mmwr": 3}
WEEK_KINDS = tuple(_A_FIRST_DAY)
_MONTHS_IN = {"month": 1, "year": MONTHS_A_YEAR}
_NEW_YEAR_SHARE = 0.75  # A step back by this share of a year is a step on, into the next.
_MONTH_TOLERANCE = 0.02  # In months. A decimal year with three decimals is good to 0.006.


def day_of(date: datetime.date) -> int:
    """A date as a day."""
    return (date - _EPOCH).days


def date_text(day: float) -> str:
    """A day as a date, for a message."""
    return str(np.datetime64(int(day), "D"))


def month_starts(years: Array, months: Array | int) -> Array:
    """The first day of each month. Month 13 is the next January."""
    count = MONTHS_A_YEAR * (years - _EPOCH.year) + months - 1
    return count.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def _months_of(days: Array) -> Array:
    """Each day's month, where January 1970 is 1."""
    return days.astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(float) + 1


def _starts_of(months: Array) -> Array:
    return month_starts(np.full(len(months), float(_EPOCH.year)), months)


def are_month_starts(days: Array) -> bool:
    """Whether every day is the first of a month."""
    return bool((_starts_of(_months_of(days)) == days).all())


def are_mondays(days: Array) -> bool:
    """Whether every day is the first of an ISO week."""
    return not ((days - _A_FIRST_DAY["iso"]) % DAYS_A_WEEK).any()


def month_ends(starts: Array) -> Array:
    """The last days of the months, quarters or years that begin on these days."""
    months = _months_of(starts)
    steps = np.diff(np.unique(months))
    return _starts_of(months + (steps.min() if len(steps) else 1)) - 1


def week_ends(years: Array, weeks: Array | int, kind: str) -> Array:
    """The last day of each week. Of either kind, week 1 is the one that holds 4 January."""
    fourth = month_starts(years, 1) + 3
    first_day = fourth - (fourth - _A_FIRST_DAY[kind]) % DAYS_A_WEEK
    return first_day + DAYS_A_WEEK * weeks - 1


def weeks_exist(years: Array, weeks: Array, kind: str) -> Mask:
    """Which weeks their years have. Only some have a week 53, and not the same of either kind."""
    return (weeks >= 1) & (week_ends(years, weeks, kind) < week_ends(years + 1, 1, kind))


def from_decimal_years(years: Array) -> Array:
    """The days nearest to times such as 1950.0385."""
    whole = np.floor(years)
    months = MONTHS_A_YEAR * (years - whole)
    steps = np.diff(np.unique(np.round(MONTHS_A_YEAR * years)))
    if 1 in steps and np.abs(months - np.round(months)).max() < _MONTH_TOLERANCE:
        return month_starts(whole, np.round(months) + 1)  # R's monthly series count in twelfths.
    first = month_starts(whole, 1)
    days = first + (years - whole) * (month_starts(whole + 1, 1) - first)
    are_noons = np.abs(days % 1 - 0.5).max() < 0.25  # Rounding would send them either way.
    return np.floor(days) if are_noons else np.round(days)


def period_ends(first: float, last: float, period: str) -> Array:
    """The last day of every day, week, month or year from one such day to another."""
    if period not in _MONTHS_IN:
        return np.arange(first, last + 1, DAYS_A_WEEK if period == "week" else 1)
    first_month, last_month = _months_of(np.array([first, last]))
    return _starts_of(np.arange(first_month, last_month + 1, _MONTHS_IN[period]) + 1) - 1


def period_starts(ends: Array, period: str) -> Array:
    """The first day of each week, month or year."""
    if period == "week":
        return ends - DAYS_A_WEEK + 1
    return _starts_of(_months_of(ends) + 1 - _MONTHS_IN[period])


def years_passed(numbers: Array, series: Integers, per_year: int) -> Array | None:
    """How many new years lie before each week or month, going by the order of the rows.

    Each of several `series` runs forwards, or each backwards. Otherwise there is no telling.
    """
    for direction in (1, -1):
        ordered = pd.Series(numbers[::direction]).groupby(series[::direction])
        steps = ordered.diff()
        is_new_year = steps <= -_NEW_YEAR_SHARE * per_year
        is_back = steps >= _NEW_YEAR_SHARE * per_year
        if ((steps < 0) & ~is_new_year).any() or (is_back.any() and is_new_year.any()):
            continue
        passed = is_new_year.groupby(series[::direction]).cumsum()
        if is_new_year.any():  # A series that joins after new year starts in the second year.
            firsts = ordered.transform("first")
            passed += firsts < firsts[is_new_year].min() - per_year / 2
        return passed.to_numpy(float)[::direction]
    return None
