"""Dates as people write them in tables. Day and month are never guessed.

pandas and dateutil take `dayfirst` as a hint only, guess where a date could be either, and know the
months in English alone. Here a whole column must settle one order, or it is refused.
"""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence

from spatialsir.errors import InputError
from spatialsir.names import plain

_MONTH_NAMES = (
    "january enero gener janeiro janvier januar gennaio",
    "february febrero febrer fevereiro fevrier februar febbraio",
    "march marzo marc marco mars marz mrz",
    "april abril avril aprile",
    "may mayo maig maio mai maggio",
    "june junio juny junho juin juni giugno",
    "july julio juliol julho juillet juli luglio",
    "august agosto agost aout",
    "september septiembre setembre setembro septembre settembre",
    "october octubre outubro octobre oktober ottobre",
    "november noviembre novembre novembro",
    "december diciembre desembre dezembro decembre dezember dicembre",
)
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d[\d:.,]* ?(?:[ap]m)? ?[a-z]{0,4}(?:[-+][\d:]+)?$")
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?|[a-z-]+\.?,) ")
_FILLERS = ("de", "d", "of", "st", "nd", "rd", "th", "er")
_NUMERIC = re.compile(
    r"(\d{1,4}) ?([-/.]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?|((?:19|20)\d\d)(\d\d)(\d\d)"
)
# Where the year, the month and the day stand among a date's three numbers.
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_FIRST_SHORT_YEAR = 69  # As for POSIX's %y: 69 is 1969, and 68 is 2068.
_MOST_DAYS_OF_SHORT_YEARS = 60 * 365  # A longer span suggests that some fell in the wrong century.
_LONGEST_DATE = 60  # Bounds the patterns' work on a cell of prose.
Readings = dict[str, datetime.date]


def _month(word: str) -> int | None:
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
    month = _month(words[0]) if len(words) == 1 else None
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
    """The date that a cell is under each order of day, month and year that fits it."""
    text = plain(cell[:_LONGEST_DATE])
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    match = _NUMERIC.fullmatch(text)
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
            raise InputError(f"In {where}, {cell!r} {cause}. Write it like 2020-03-14.")
    return orders


def parse_dates(cells: Sequence[str], dayfirst: bool | None, where: str) -> list[datetime.date]:
    """Dates that all follow one order, which they must settle unless `dayfirst` does."""
    options = {}
    for order in _fitting_orders(cells, dayfirst, where):
        options[order] = [readings(cell)[order] for cell in cells]
    spans = {order: max(dates) - min(dates) for order, dates in options.items()}
    # 14/03/20 could be in 2014, but only dates that then lie closer together are in doubt.
    year_first = spans.pop("year first", None)
    if year_first is not None and any(year_first >= span for span in spans.values()):
        del options["year first"]
    first, *others = options.values()
    has_short_years = not re.search(r"\d{4}", cells[0])
    if has_short_years and (max(first) - min(first)).days > _MOST_DAYS_OF_SHORT_YEARS:
        raise InputError(f"In {where}, two-digit years leave the century open. Write four digits.")
    for other in others:
        for cell, one, another in zip(cells, first, other, strict=True):
            if one != another:
                raise InputError(
                    f"In {where}, {cell!r} could be {one} or {another}, and no date there settles "
                    "the order of day and month. Give dayfirst=True or dayfirst=False, or write "
                    "them like 2020-03-14."
                )
    return first
