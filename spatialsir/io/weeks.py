"""Numbered weeks: ISO's, which end on a Sunday, and the CDC's MMWR weeks, which end on a Saturday.

In most years the two lie a day apart. In some, such as 2015 and 2026, they lie six days apart.
"""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, warn
from spatialsir.io import calendars, vocabulary
from spatialsir.io.calendars import DAYS_A_WEEK, WEEK_KINDS, WEEKS_A_YEAR
from spatialsir.io.periods import is_iso_week
from spatialsir.remedies import option

MOST_IN_A_MONTH = 5
_WEEKS_APART = 10_000  # A year times this, plus its week, is one number for the two.
_FEWEST_IN_ORDER = 4  # Weeks, to show which way the rows run.
_DESCRIPTIONS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}


def kind_named(name: str) -> str | None:
    """The kind of week that a name settles."""
    words = set(vocabulary.words_in(name))
    if words & vocabulary.MMWR_WORDS:
        return "mmwr"
    return "iso" if words & vocabulary.ISO_WORDS else None


def kind_of(
    years: Array, weeks: Array, names: list[str], cell: str, where: str, *, is_fluview: bool
) -> str:
    """The kind that a table shows by its columns' names, its notation or a week 53."""
    texts = [*names, cell]
    if named := next(filter(None, map(kind_named, texts)), None):
        return named
    if is_fluview:
        return "mmwr"
    possible = [kind for kind in WEEK_KINDS if calendars.weeks_exist(years, weeks, kind).all()]
    if len(possible) < len(WEEK_KINDS):
        return possible[0] if possible else "iso"
    is_epi = any(vocabulary.EPI_WORDS.intersection(vocabulary.words_in(text)) for text in texts)
    if is_iso_week(cell) and not is_epi:
        return "iso"
    kind, other = ("mmwr", "iso") if is_epi else ("iso", "mmwr")
    ends = calendars.week_ends(years, weeks, kind)
    warn(
        f"The kind of week is left open in {where}. Its {len(np.unique(ends))} weeks are read as "
        f"{_DESCRIPTIONS[kind]}, so that the first ends on {calendars.date_text(ends.min())}. Give "
        f"{option('weeks', kind)} to confirm it, or {option('weeks', other)} for "
        f"{_DESCRIPTIONS[other]}."
    )
    return kind


def last_days(years: Array, weeks: Array, kind: str, where: str) -> Array:
    """The day on which each week ends."""
    exist = calendars.weeks_exist(years, weeks, kind) & (weeks % 1 == 0)
    if exist.all():
        ends = calendars.week_ends(years, weeks, kind)
        _warn_of_strays(ends, years, weeks, where)
        return ends
    row = exist.argmin()
    other = next(each for each in WEEK_KINDS if each != kind)
    remedy = "Correct that row, or write each week's last day like 2020-03-14."
    if calendars.weeks_exist(years, weeks, other).all() and not (weeks % 1).any():
        remedy = f"Give {option('weeks', other)}."
    raise InputError(
        f"In {where}, there is no {kind.upper()} week {weeks[row]:g} in {years[row]:g}. {remedy}"
    )


def own_years(years: Array, weeks: Array, where: str) -> Array:
    """The years, corrected where a week about new year has that of one of its days instead.

    Programs write 1 January 1993 as week 53 of 1993. The order of the rows gives such weeks away.
    """
    places = _WEEKS_APART * years + weeks
    is_new = np.diff(places, prepend=np.nan) != 0
    runs = places[is_new]
    if len(runs) < _FEWEST_IN_ORDER:
        return years
    direction = 1 if np.median(np.diff(runs)) >= 0 else -1
    shifts = _years_off(runs[::direction])[::direction][np.cumsum(is_new) - 1]
    if shifts.any():
        row = np.flatnonzero(shifts)[0]
        warn(
            f"In {where}, week {weeks[row]:g} of {years[row]:g} lies a year from the rows beside "
            f"it, and is taken to be of {years[row] + shifts[row]:g}. That moves "
            f"{np.count_nonzero(shifts)} of the rows. If it is wrong, sort them by year and week."
        )
    return years + shifts


def _years_off(runs: Array) -> Array:
    """For weeks in rising order, 1 where one belongs to the next year, and -1 to the one before."""
    years, weeks = np.divmod(runs, _WEEKS_APART)
    is_late = weeks >= WEEKS_A_YEAR
    # A week that the table has only once may lack a neighbour, at either end of it.
    first = runs[0] - _WEEKS_APART if runs[0] not in runs[1:] else np.nan
    last = runs[-1] + _WEEKS_APART if runs[-1] not in runs[:-1] else np.nan
    before = np.append(first - 1, runs[:-1])
    after = np.append(runs[1:], last + 1)
    is_of_last_year = is_late & (before == runs - _WEEKS_APART - 1)
    is_of_last_year &= after == _WEEKS_APART * years + 1
    is_of_next_year = (weeks == 1) & (after == runs + _WEEKS_APART + 1)
    is_of_next_year &= np.isin(before - _WEEKS_APART * years, (WEEKS_A_YEAR, WEEKS_A_YEAR + 1))
    return np.asarray(is_of_next_year, float) - np.asarray(is_of_last_year, float)


def _warn_of_strays(ends: Array, years: Array, weeks: Array, where: str) -> None:
    """A week whose year is mistyped leaves a hole among its neighbours."""
    rows = np.flatnonzero(np.diff(ends, prepend=np.nan) != 0)
    before, own, after = ends[rows[:-2]], ends[rows[1:-1]], ends[rows[2:]]
    fills_a_hole = np.abs(after - before) == 2 * DAYS_A_WEEK
    weeks_off = np.abs(own - (before + after) / 2) / DAYS_A_WEEK
    strays = rows[1:-1][fills_a_hole & np.isin(weeks_off, (WEEKS_A_YEAR, WEEKS_A_YEAR + 1))]
    if len(strays):
        warn(
            f"In {where}, week {weeks[strays[0]]:g} of {years[strays[0]]:g} lies a year from the "
            f"rows on both sides of it, as {len(strays)} in all do. Check its year."
        )


def without_years(weeks: Array, years_passed: Array, where: str) -> Array:
    """The day on which each week ends, where the first year's week 1 begins on day 0."""
    passed = years_passed.astype(int)
    lengths = np.full(passed.max() + 1, WEEKS_A_YEAR)
    lengths[passed[weeks == WEEKS_A_YEAR + 1]] += 1
    if passed.any():
        warn(
            f"The weeks in {where} start again from a lower number, so {np.count_nonzero(passed)} "
            f"rows are taken to follow a new year, after week {lengths[0]}. To date them, give the "
            f"first week's year, as in {option('year', 2020)}."
        )
    weeks_before = np.cumsum(lengths) - lengths
    return DAYS_A_WEEK * (weeks_before[passed] + weeks)
