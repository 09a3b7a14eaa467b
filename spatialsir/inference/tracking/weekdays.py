"""The pattern that the days of the week leave in daily counts."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array, Integers

_DAYS = 7
_MEMORY = 0.85  # What is left of a week's say a week later.
_PRIOR_CASES = 5.0  # A weekday counts as usual until it has had about so many.
_LEAST_SHARE = 0.02  # Of a usual day, for one on which nothing is ever reported.


class Weekdays:
    """Sets each day's total beside the mean of the week about it, once that week is over."""

    def __init__(self) -> None:
        self._recent: list[tuple[float, float]] = []
        self._seen = np.zeros(_DAYS)
        self._usual = np.zeros(_DAYS)

    def offsets(self, days: Array) -> Array:
        """The logarithm of what each day's count is multiplied by."""
        factors = (self._seen + _PRIOR_CASES) / (self._usual + _PRIOR_CASES)
        return np.log(np.maximum(factors / factors.mean(), _LEAST_SHARE))[_weekday(days)]

    def take(self, day: float, total: float) -> None:
        """Note a day's total. Rows that are not daily never make a week."""
        self._recent = [*self._recent, (day, total)][-_DAYS:]
        days, totals = np.array(self._recent).T
        if len(days) == _DAYS and (np.diff(days) == 1).all() and (totals >= 0).all():
            weekday = _weekday(days)[_DAYS // 2]
            # Large weeks must not drown the others, since the pattern changes with them.
            weight = 1 / max(totals.mean() / 100, 1.0)
            self._seen[weekday] = _MEMORY * self._seen[weekday] + weight * totals[_DAYS // 2]
            self._usual[weekday] = _MEMORY * self._usual[weekday] + weight * totals.mean()


def _weekday(days: Array) -> Integers:
    return np.floor(days).astype(int) % _DAYS
