"""What a count covers: the one definition, for fits, predictions, pictures and the filter.

A row of `new(flow)` counts from the row before it, be that a gap. The first row covers as long as
the second, in calendar months if the rows are whole months apart. A row that stands alone covers
the days since day 0. A pandas period is dated by its last day, and covers itself.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialsir.arrays import Array, Mask
from spatialsir.errors import warn

Step = Callable[[float, int], float]  # From a day, so many rows on.
_ROUND_OFF = 1e-9  # In days. A count that starts on day 0 must not seem to start before it.
_SHORTEST_MONTH = 28
# Rows are taken to be regular if this share of their intervals is the shortest. Among fewer than
# five intervals, one that is long already breaks that.
_REGULAR = 0.8
_FEWEST_INTERVALS = 5


class Intervals(NamedTuple):
    """The days on which some counts end, and after which each starts."""

    ends: Array
    starts: Array


def interval_starts(days: Array, start: datetime.date | None) -> Array:
    """The day after which each row of a series counts. The first may be before day 0."""
    first = 0.0
    if len(days) > 1:
        step = _calendar_step(days, start)
        first = step(days[0], -1) if step else 2 * days[0] - days[1]
    starts = np.append(first, days)[:-1]
    return _snapped_to_zero(starts)


def last_days(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """The date on which each period ends."""
    return periods.to_timestamp(how="end").normalize()


def covering(periods: pd.PeriodIndex, start: datetime.date | None) -> pd.PeriodIndex:
    """Some periods, with the others that must be rows for each to cover only itself.

    Those are the ones in between, and the one before a lone period if it ends after `start`.
    """
    first = periods.min()
    if len(periods) == 1 and start and last_days(periods - 1)[0].date() >= start:
        first -= 1
    return periods.union(pd.period_range(first, periods.max()))


def since_earlier(
    periods: pd.PeriodIndex, earlier: ArrayLike, start: datetime.date | None
) -> pd.PeriodIndex:
    """Some periods, with all the others back to the last of some earlier days before them."""
    periods = covering(periods, None)
    if start is None:
        return periods
    dates = pd.Timestamp(start) + pd.to_timedelta(earlier, unit="D")
    dates = dates[dates < periods[0].start_time]
    if not len(dates):
        return periods
    return pd.period_range(pd.Period(dates.max() + pd.Timedelta(days=1), periods.freq), periods[-1])


def _snapped_to_zero(days: Array) -> Array:
    return np.where(np.abs(days) < _ROUND_OFF, 0.0, days)


def _calendar_step(days: Array, start: datetime.date | None) -> Step | None:
    """How to go on from rows that are evenly many months apart, if they are."""
    if start is None or len(days) < 2:
        return None
    if np.diff(days).min() < _SHORTEST_MONTH or (days % 1).any():
        return None
    origin = pd.Timestamp(start)
    dates = origin + pd.to_timedelta(days, unit="D")
    months_apart = np.diff(12 * dates.year + dates.month)
    months = int(months_apart[0])
    at_month_ends = bool(dates.is_month_end.all())
    on_one_day = at_month_ends or dates.day.nunique() == 1
    if (months_apart != months).any() or not on_one_day:
        return None

    def step(day: float, count: int) -> float:
        date = origin + pd.Timedelta(days=day) + pd.DateOffset(months=count * months)
        if at_month_ends:
            date += pd.offsets.MonthEnd(0)
        return float((date - origin).days)

    return step


def within_run(days: Array, starts: Array) -> Mask:
    """Which rows a run from day 0 covers whole."""
    return (starts >= 0) & (days > 0)


def _whole_intervals(ends: Array, starts: Array) -> Intervals:
    whole = within_run(ends, starts)
    return Intervals(ends[whole], starts[whole])


def extended(days: Array, until: float, start: datetime.date | None) -> Intervals:
    """Rows in step with those of a series, from day 0 to `until`.

    If `until` falls between two, a last row ends there and is as long as the usual one.
    """
    starts = interval_starts(days, start)
    usual = float(np.median(days - starts))
    step = _calendar_step(days, start) or (lambda day, count: day + count * usual)
    # Months differ in length, so go two rows too far each way, and drop what is outside the run.
    rows_before = int(starts[0] / usual) + 2
    rows_after = int((until - days[-1]) / usual) + 2
    before = [step(starts[0], count) for count in range(-rows_before, 1)]
    after = [step(days[-1], count) for count in range(1, rows_after + 1)]
    edges = _snapped_to_zero(np.concatenate([before, days, after]))
    edges = edges[edges <= until + _ROUND_OFF]
    starts = edges[:-1]
    ends = edges[1:]
    if not len(ends) or ends[-1] < until - _ROUND_OFF:
        starts = np.append(starts, until - usual)
        ends = np.append(ends, until)
    return _whole_intervals(ends, starts)


def following(days: Array, count: int, start: datetime.date | None) -> Array:
    """The days of so many more rows, in step with the last few of some."""
    recent = days[-_FEWEST_INTERVALS - 1 :]
    usual = float(np.sort(np.diff(recent))[(len(recent) - 2) // 2])
    step = _calendar_step(recent, start) or (lambda day, ahead: day + ahead * usual)
    return np.array([step(days[-1], ahead) for ahead in range(1, count + 1)])


def evenly(days: Array, length: float) -> Intervals:
    """The counts of a given length that can end on some days."""
    return _whole_intervals(days, _snapped_to_zero(days - length))


def warn_of_early_row(key: str, day: float, start: float) -> None:
    """Say that a first row is left out."""
    if start < 0:
        warn(
            f"The {key!r} of day {day:g} covers {day - start:g} days, as the next row does. That "
            f"begins before the run, so it is left out. To use it, start {-start:g} days earlier."
        )
    else:
        warn(f"The {key!r} of day 0 happened before the run starts, and is left out.")


def warn_of_missing_rows(key: str, days: Array, start: datetime.date | None) -> None:
    """Warn of a long interval among regular ones."""
    gaps = np.diff(days)
    if len(gaps) < _FEWEST_INTERVALS:
        return
    share_shortest = np.mean(np.isclose(gaps, gaps.min()))
    if _REGULAR <= share_shortest < 1:
        day = days[1 + gaps.argmax()]
        date = f" ({start + datetime.timedelta(day)})" if start else ""
        warn(
            f"The {key!r} of day {day:g}{date} is taken to cover the {gaps.max():g} days since the "
            "row before. If rows are missing there instead, add them, blank or with NaN."
        )
