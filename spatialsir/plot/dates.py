"""Dates on an axis whose values are days, so that a user can still draw on it by the day."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator

_MOST_TICKS = 7
_INCHES_A_TICK = 0.75
_DAYS = (1, 2, 7, 14)
_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000, 12000, 24000)
_DAYS_A_MONTH = 30.44
_MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"  # The same in every locale.


def mark_dates(axis: Axis, start: datetime.date | None) -> None:
    """Tick an axis of days since a start with dates. Without a start it is left as it is."""
    if start:
        origin = np.datetime64(start, "D")
        axis.set_major_locator(_RoundDates(origin))
        axis.set_major_formatter(_ShortDates(origin))


class _RoundDates(Locator):
    def __init__(self, origin: np.datetime64) -> None:
        self._origin = origin

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        shortest = (vmax - vmin) / self._room()
        first, last = (self._origin + int(day) for day in (np.ceil(vmin), np.floor(vmax)))
        dates = np.arange(first, last + 1)
        if shortest <= max(_DAYS):
            dates = dates[:: next(days for days in _DAYS if days >= shortest)]
        else:
            step = next((n for n in _MONTHS if n * _DAYS_A_MONTH >= shortest), max(_MONTHS))
            months = dates.astype("M8[M]")
            since_year_0 = months.astype(int) + 1970 * 12
            dates = dates[(months == dates) & (since_year_0 % step == 0)]
        return list((dates - self._origin).astype(float))

    def _room(self) -> int:
        assert isinstance(self.axis, Axis)
        axes = self.axis.axes
        length = max(axes.bbox.width, axes.bbox.height) / axes.figure.dpi
        return int(np.clip(length / _INCHES_A_TICK, 3, _MOST_TICKS))


class _ShortDates(Formatter):
    """The year stands under the first tick, and under any where it changes."""

    def __init__(self, origin: np.datetime64) -> None:
        self._origin = origin

    def __call__(self, x: float, pos: int | None = None) -> str:
        return str(self._origin + int(np.floor(x)))

    def format_ticks(self, values: list[float]) -> list[str]:
        dates = [tuple(map(int, self(value).rsplit("-", 2))) for value in values]
        if all(date[1:] == (1, 1) for date in dates):
            return [str(year) for year, _, _ in dates]
        has_days = any(day > 1 for _, _, day in dates)
        labels = []
        for index, (year, month, day) in enumerate(dates):
            label = f"{day} " * has_days + _MONTH_NAMES.split()[month - 1]
            is_new_year = not index or year != dates[index - 1][0]
            labels.append(f"{label}\n{year}" if is_new_year else label)
        return labels
