"""Daily rows as the weeks that end on Saturdays, as the forecast hubs' do.

A week that cannot be told from the rows up to its end is a gap. To fill it from later rows would
let a backtest see ahead.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

import pandas as pd

from spatialsir.errors import InputError, listed, warn
from spatialsir.inference.series import warn_of_corrections
from spatialsir.remedies import as_keys_of, option

Counts: TypeAlias = "pd.Series | pd.DataFrame"
# Running totals; new cases, with days that have no row unknown or 0; a level, such as beds in use.
Kind: TypeAlias = Literal["totals", "new", "new or none", "level"]

_WEEKS = "W-SAT"
_WEEK = 7
_SATURDAY = 5
_MOST_LISTED = 6


def are_daily(values: Counts) -> bool:
    """Whether the rows have dates, of which some are adjacent."""
    if not isinstance(values.index, pd.DatetimeIndex) or len(values) < 2:
        return False
    days = values.index.normalize()
    return days.is_unique and days.to_series().diff().min() <= pd.Timedelta(days=1)


def in_weeks(key: str, values: Counts, kind: Kind) -> Counts:
    """Each week's new cases, or its last level, from the first week that is known."""
    days = pd.DataFrame(values.set_axis(values.index.normalize()))
    if kind == "level":
        weeks = days[days.index.day_of_week == _SATURDAY]
    elif kind == "totals":
        weeks = _rises(key, days)
    else:
        weeks = _sums(key, days.asfreq("D", fill_value=0) if kind == "new or none" else days)
    known = weeks.dropna(how="all")
    if len(known) < 2:
        raise _too_few(key, days)
    end = max(known.index[-1], days.index[-1])  # A week that is still filling is no gap.
    weeks = weeks.loc[known.index[0] : end].rename_axis(values.index.name)
    return weeks if values.ndim == 2 else weeks.iloc[:, 0].rename(values.name)


def _days_covered(is_reported: pd.DataFrame) -> pd.DataFrame:
    """From each week's last report back to that of the week before."""
    day = (is_reported.index - is_reported.index[0]).days
    return is_reported.mul(day, axis=0).where(is_reported).resample(_WEEKS).max().diff()


def _rises(key: str, totals: pd.DataFrame) -> pd.DataFrame:
    """A table of some weekdays only has whole weeks too, such as from Friday to Friday."""
    is_whole = _days_covered(totals.notna()) == _WEEK
    if open_weeks := _gaps(is_whole, totals.index[-1]):
        warn(
            f"{key!r} has no total on some Saturdays, so the weeks that end on {open_weeks} are "
            "gaps. To use them, fill in those totals."
        )
    weekly = totals.resample(_WEEKS).last()
    warn_of_corrections(weekly)
    return weekly.diff().where(is_whole)


def _sums(key: str, counts: pd.DataFrame) -> pd.DataFrame:
    """The next row has the cases of a day that is closed."""
    has_row = pd.Series(True, counts.index).asfreq("D", fill_value=False)
    rows = has_row.resample(_WEEKS).sum()
    is_lacking = (~has_row & ~_is_closed(has_row)).resample(_WEEKS).max()
    covered = _days_covered(has_row.to_frame()).iloc[:, 0]
    is_whole = (rows == _WEEK) | ((covered == _WEEK) & ~is_lacking)
    if open_weeks := _gaps(is_whole.to_frame(), counts.index[-1]):
        with as_keys_of("data"):
            warn(
                f"{key!r} has no row for some days, so the weeks that end on {open_weeks} are "
                "gaps. If those days had no cases, or the next row has them, give "
                f"{option('absent', 'zero')}."
            )
    has_blank = counts.isna().resample(_WEEKS).sum() > 0
    return counts.resample(_WEEKS).sum().mask(has_blank).where(is_whole, axis=0)


def _is_closed(has_row: pd.Series) -> pd.Series:
    """Whether a day's weekday has never yet had a row. One miss shows that only of a weekend."""
    weekday = has_row.index.day_of_week
    by_weekday = has_row.groupby(weekday)
    return ~by_weekday.cummax() & ((by_weekday.cumcount() > 0) | (weekday >= _SATURDAY))


def _gaps(is_whole: pd.DataFrame, last_day: pd.Timestamp) -> str:
    """The weeks that are over and not whole, in some column that has had a whole one."""
    is_open = (is_whole.cummax() & ~is_whole).any(axis=1).loc[:last_day]
    return (
        listed(is_open.index[is_open].strftime("%Y-%m-%d"), _MOST_LISTED) if is_open.any() else ""
    )


def _too_few(key: str, days: pd.DataFrame) -> InputError:
    if (days.index[-1] - days.index[0]).days < 3 * _WEEK:
        return InputError(f"{key!r} has under two whole weeks. Give --daily, to forecast its days.")
    with as_keys_of("data"):
        return InputError(
            f"Nearly every week of {key!r} has a blank day, or one without a row. If its cases are "
            f"in the next day's count, write 0 there, or leave the row out and give "
            f"{option('absent', 'zero')}. If they are unknown, give --daily."
        )
