"""The years of days, weeks and months that are written without them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError, shown
from spatialsir.io import calendars, dates, vocabulary
from spatialsir.io.calendars import MONTHS_A_YEAR
from spatialsir.io.time_types import Column, TimeOptions
from spatialsir.remedies import option

YEARS = (1500, 2200)
_SEASON = re.compile(r"(\d{4}) ?[-/–] ?(?:\d\d)?(\d\d)")


@dataclass(frozen=True)
class Years:
    """A column of years or seasons, if there is one, and else what the user and the rows tell."""

    column: Column | None
    where: str
    options: TimeOptions
    series: Callable[[], Integers]  # Which place or stratum each row is of.

    def _error(self, problem: str) -> InputError:
        return InputError(f"In {self.where}, {problem}")

    def of_months(self, months: Array) -> Array:
        """The years of months, which cannot do without."""
        years = self.of(months, MONTHS_A_YEAR)
        if years is None:
            raise self._error(
                f"the months have no year. Give the first one's, as in {option('year', 2020)}."
            )
        return years

    def of(self, numbers: Array, per_year: int) -> Array | None:
        """The years of weeks or months, from their own column or else from the user."""
        if self.column:
            return self._written(self.column, numbers, per_year)
        if self.options.year is None:
            return None
        return self.options.year + self.passed(numbers, per_year)

    def passed(self, numbers: Array, per_year: int) -> Array:
        """How many new years the order of the rows shows before each."""
        distinct = np.unique(numbers)
        if distinct[-1] > per_year + 1 or distinct[-1] - distinct[0] < per_year / 2:
            return np.zeros(len(numbers))
        passed = calendars.years_passed(numbers, self.series(), per_year)
        if passed is not None:
            return passed
        if np.diff(distinct).max() > per_year / 4 and distinct[-1] - distinct[0] >= per_year - 1:
            raise self._error(
                "the rows seem to run over a new year, but are in no order. Add a column of years."
            )
        return np.zeros(len(numbers))

    def _written(self, column: Column, numbers: Array, per_year: int) -> Array:
        seasons = [match for cell in column.cells if (match := _SEASON.fullmatch(cell))]
        if len(seasons) == len(column.cells):
            firsts = column.by_row([int(season[1]) for season in seasons])
            return firsts + self._are_after_new_year(column, numbers, per_year)
        years = column.numbers()
        if all(re.fullmatch("[0-9]{2}", cell) for cell in column.cells):
            years = self.in_full(years)
        is_wrong = ~np.isin(years, range(*YEARS))
        if is_wrong.any():
            odd = shown(column.cells[int(is_wrong.argmax())])
            raise self._error(f"the {odd} under {column.name!r} is not a year. Write it like 2020.")
        years = column.by_row(years)
        if vocabulary.says_season(column.name):
            raise self._error(
                f"the season {years[0]:g} may run over a new year. Write it like 2019/20, or call "
                "the column 'year' if it does not."
            )
        return years

    def _are_after_new_year(self, seasons: Column, numbers: Array, per_year: int) -> Array:
        """Which rows of a season such as 2019/20 are in its second year."""
        by_half = (numbers <= per_year // 2).astype(float)
        passed = calendars.years_passed(numbers, seasons.rows, per_year)
        if passed is None or passed.max() > 1:
            return by_half
        # A season whose rows run over the new year shows where it starts.
        return np.where(np.isin(seasons.rows, seasons.rows[passed == 1]), passed, by_half)

    def in_full(self, short_years: Array) -> Array:
        """Two-digit years in their century."""
        distinct, rows = np.unique(short_years.astype(int), return_inverse=True)
        full = dates.in_full(
            distinct.tolist(), self.options.year, self.options.years_ahead, self.where
        )
        return np.array(full, float)[rows]
