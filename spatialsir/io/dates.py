"""Dates as people write them in tables. Day and month are never guessed.

pandas and dateutil take `dayfirst` as a hint only, guess where a date could be either, and know the
months in English alone. Here a whole column must settle one order, or it is refused.
"""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence

from spatialsir.errors import InputError, shown
from spatialsir.names import plain
from spatialsir.remedies import option

_MONTH_NAMES = (
    "january enero gener janeiro janvier januari janner gennaio",
    "february febrero febrer fevereiro fevrier februari febbraio",
    "march marzo marc marco mars marz mrz maart mrt marts",
    "april abril avril aprile",
    "may mayo maig maio mai maggio mei maj",
    "june junio juny junho juin juni giugno",
    "july julio juliol julho juillet juli luglio",
    "august agosto agost aout augustus augusti",
    "september septiembre setiembre setembre setembro septembre settembre",
    "october octubre outubro octobre oktober ottobre",
    "november noviembre novembre novembro",
    "december diciembre desembre dezembro decembre dezember dicembre",
)
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d[\d:.,]* ?(?:[ap]m)? ?[a-z]{0,4}(?:[-+][\d:]+)?$")
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?|[a-z-]+\.?,) ")
_FILLERS = ("de", "d", "of", "st", "nd", "rd", "th", "er")
_EAST_ASIAN = re.compile(plain(r"(.{4})(?:年|년) ?([0-9]+)(?:月|월) ?([0-9]+)(?:日|일)"))
_NUMERIC = re.compile(
    r"(\d{1,4}) ?([-/.]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?|((?:19|20)\d\d)(\d\d)(\d\d)"
)
# From one date to another, as pandas and some publishers write a week.
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)[-/_](.{10})|(.{6,}) (?:-|–|to|al?|au|bis) (.{6,})")
# Where the year, the month and the day stand among a date's three numbers.
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_FIRST_SHORT_YEAR = 69  # As for POSIX's %y: 69 is 1969, and 68 is 2068.
_MOST_SHORT_YEARS = 60  # A longer span suggests that some fell in the wrong century.
_LONGEST_DATE = 60  # Bounds the patterns' work on a cell of prose.
Readings = dict[str, datetime.date]


def month_named(word: str) -> int | None:
    """The one month whose name, in some language, starts with a word."""
    months = [i for i, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _full_year(year: str) -> int:
    if len(year) == 4:
        return int(year)
    return int(year) + (1900 if int(year) >= _FIRST_SHORT_YEAR else 2000)


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        return datetime.date(_full_year(year), int(month), int(day))
    except ValueError:
        return None


def _in_any_order(date: datetime.date | None) -> Readings:
    return dict.fromkeys(_ORDERS, date) if date else {}


def _numeric_readings(parts: Sequence[str]) -> Readings:
    if len(parts[0]) == 4:
        return _in_any_order(_date(year=parts[0], month=parts[1], day=parts[2]))
    found = {}
    for order, (year, month, day) in _ORDERS.items():
        if date := _date(parts[year], parts[month], parts[day]):
            found[order] = date
    return found


def _worded_readings(text: str) -> Readings:
    words = [word for word in re.findall("[a-z]+", text) if word not in _FILLERS]
    digits = re.findall("[0-9]+", text)
    month = month_named(words[0]) if len(words) == 1 else None
    if not month or len(digits) != 2:
        return {}
    day, year = sorted(digits, key=lambda each: len(each) == 4)
    date = _date(year, month, day)
    year_first = _date(year=day, month=month, day=year)  # As in 20-Mar-14.
    if date and year_first:
        return {"day first": date, "month first": date, "year first": year_first}
    return _in_any_order(date)


@functools.lru_cache(maxsize=65536)
def readings(cell: str) -> Readings:
    """The date that a cell is under each order of day, month and year. Of a range, its last."""
    text = plain(cell[:_LONGEST_DATE])
    span = _RANGE.fullmatch(text)
    if span and _readings(span[1] or span[3]):
        return _readings(span[2] or span[4])
    return _readings(text)


def _readings(text: str) -> Readings:
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    match = _NUMERIC.fullmatch(text if text.isascii() else _EAST_ASIAN.sub(r"\1-\2-\3", text))
    if not match:
        return _worded_readings(text)
    return _numeric_readings(match.group(1, 3, 4) if match[1] else match.group(5, 6, 7))


def _fitting_orders(cells: Sequence[str], dayfirst: bool | None, where: str) -> list[str]:
    """The orders under which every cell is a date."""
    orders = list(_ORDERS)
    if dayfirst is not None:
        orders = ["day first" if dayfirst else "month first"]
    for cell in dict.fromkeys(cells):
        orders = [order for order in orders if order in readings(cell)]
        if not orders:
            cause = "is not in the same order as the others" if readings(cell) else "is not a date"
            raise InputError(f"In {where}, {shown(cell)} {cause}. Write it like 2020-03-14.")
    return orders


def in_full(short_years: Sequence[int], first: int | None, ahead: int, where: str) -> list[int]:
    """Two-digit years in their century: that of the `first`, or the one that leaves no doubt.

    There is doubt if they would lie far apart, or more than `ahead` years from now.
    """
    if first is not None:
        years = [first + (year - first) % 100 for year in short_years]
        if min(years) != first:
            raise InputError(
                f"In {where}, no row is of the year {first}. Give {option('year')} that of the "
                "earliest."
            )
        return years
    years = [_full_year(str(year)) for year in short_years]
    latest = datetime.date.today().year + ahead
    if max(years) > latest or max(years) - min(years) > _MOST_SHORT_YEARS:
        earliest = min(year - 100 if year > latest else year for year in years)
        raise InputError(
            f"In {where}, two-digit years leave the century open. Give the earliest in full, as "
            f"in {option('year', earliest)}, or write four digits."
        )
    return years


def _has_short_year(cell: str) -> bool:
    return not re.search(r"\d{4}", _TIME.sub("", plain(cell[:_LONGEST_DATE])))


def _in_their_century(
    cells: Sequence[str], dates: list[datetime.date], first: int | None, ahead: int, where: str
) -> list[datetime.date]:
    short = [place for place, cell in enumerate(cells) if _has_short_year(cell)]
    if not short:
        return dates
    years = in_full([dates[place].year % 100 for place in short], first, ahead, where)
    dates = dates.copy()
    for place, year in zip(short, years, strict=True):
        date = _date(str(year), dates[place].month, str(dates[place].day))
        if date is None:
            raise InputError(f"In {where}, {cells[place]!r} is not a date in {year}. Correct it.")
        dates[place] = date
    return dates


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, where: str, *, year: int | None, ahead: int
) -> list[datetime.date]:
    """Dates that all follow one order, which they must settle unless `dayfirst` does.

    `year` and `ahead` settle the century of two-digit years, as for `in_full`.
    """
    options = {}
    for order in _fitting_orders(cells, dayfirst, where):
        options[order] = [readings(cell)[order] for cell in cells]
    spans = {order: max(dates) - min(dates) for order, dates in options.items()}
    # 14/03/20 could be in 2014, but only dates that then lie closer together are in doubt.
    year_first = spans.pop("year first", None)
    if year_first is not None and any(year_first >= span for span in spans.values()):
        del options["year first"]
    if year is not None:
        fitting = {o: d for o, d in options.items() if year % 100 in {e.year % 100 for e in d}}
        options = fitting or options
    first, *others = options.values()
    for other in others:
        for cell, one, another in zip(cells, first, other, strict=True):
            if one != another:
                raise _order_open(cell, one, another, where)
    return _in_their_century(cells, first, year, ahead, where)


def _order_open(cell: str, one: datetime.date, another: datetime.date, where: str) -> InputError:
    remedy = f"{option('dayfirst', True)} or {option('dayfirst', False)}"
    if one.year != another.year:
        remedy = f"the earliest year, as in {option('year', another.year)}"
    return InputError(
        f"In {where}, {cell!r} could be {one} or {another}, and no date there settles the order "
        f"of day and month. Give {remedy}, or write them like 2020-03-14."
    )
