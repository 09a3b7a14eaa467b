"""What a count covers: the one definition, for fits, predictions, pictures and the filter.

A row of `new(flow)` counts from the row before it, be that a gap. The first row covers as long as
the second, in calendar months if the rows are whole months apart. A row that stands alone covers
the days since day 0.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable

import numpy as np
import pandas as pd

from spatialsir.arrays import Array
from spatialsir.errors import warn

Step = Callable[[float, int], float]  # From a day, so many rows on.
_ROUND_OFF = 1e-9


def interval_starts(days: Array, start: datetime.date | None) -> Array:
    """The day after which each row of a series counts. The first may be before day 0."""
    first = 0.0
    if len(days) > 1:
        step = _calendar_step(days, start)
        first = step(days[0], -1) if step else 2 * days[0] - days[1]
    starts = np.append(first, days[:-1])[: len(days)]
    return np.where(np.abs(starts) < _ROUND_OFF, 0.0, starts)


def _calendar_step(days: Array, start: datetime.date | None) -> Step | None:
    """How to go on from rows that are evenly many months apart, if they are."""
    if start is None or len(days) < 2 or np.diff(days).min() < 28 or (days % 1).any():
        return None
    origin = pd.Timestamp(start)
    dates = origin + pd.to_timedelta(days, unit="D")
    months = set(np.diff(12 * dates.year + dates.month).tolist())
    at_ends = bool(dates.is_month_end.all())
    if len(months) > 1 or not (at_ends or dates.day.nunique() == 1):
        return None

    def step(day: float, count: int) -> float:
        date = origin + pd.Timedelta(days=day) + pd.DateOffset(months=count * min(months))
        return float(((date + pd.offsets.MonthEnd(0) if at_ends else date) - origin).days)

    return step


def within_run(days: Array, starts: Array) -> Array:
    """Which rows a run from day 0 covers whole."""
    return np.asarray((starts >= 0) & (days > 0))


def extended(days: Array, until: float, start: datetime.date | None) -> tuple[Array, Array]:
    """Rows in step with those of a series, from day 0 to `until`, and when each starts.

    If `until` falls between two, a last row ends there and is as long as the usual one.
    """
    starts = interval_starts(days, start)
    usual = float(np.median(days - starts))
    step = _calendar_step(days, start) or (lambda day, count: day + count * usual)
    before = [step(starts[0], -count) for count in range(int(starts[0] / usual) + 2, -1, -1)]
    after = [step(days[-1], count) for count in range(1, int((until - days[-1]) / usual) + 3)]
    edges = np.concatenate([before, days, after])
    edges[np.abs(edges) < _ROUND_OFF] = 0.0
    edges = edges[edges <= until + _ROUND_OFF]
    ends, starts = edges[1:], edges[:-1]
    if not len(ends) or ends[-1] < until - _ROUND_OFF:
        ends, starts = np.append(ends, until), np.append(starts, until - usual)
    whole = within_run(ends, starts)
    return ends[whole], starts[whole]


def evenly(days: Array, length: float) -> tuple[Array, Array]:
    """Those of some days on which a count of a given length can end, and when each starts."""
    starts = days - length
    starts[np.abs(starts) < _ROUND_OFF] = 0.0
    whole = within_run(days, starts)
    return days[whole], starts[whole]


def warn_of_early_row(key: str, day: float, start: float) -> None:
    """Say that a first row is left out."""
    if start < 0:
        warn(
            f"The {key!r} of day {day:g} covers {day - start:g} days, as the next row does. That "
            f"begins before the run, so it is left out. To use it, start {-start:g} days earlier."
        )
    else:
        warn(f"The {key!r} of day 0 happened before the run starts, and is left out.")


def warn_of_missing_rows(key: str, days: Array) -> None:
    """Warn of a long interval among regular ones."""
    gaps = np.diff(days)
    if len(gaps) > 4 and 0.8 <= np.mean(np.isclose(gaps, gaps.min())) < 1:
        warn(
            f"The {key!r} of day {days[1 + gaps.argmax()]:g} is taken to cover the "
            f"{gaps.max():g} days since the row before. If rows are missing there instead, add "
            f"them with NaN."
        )
