"""Dates as people write them in tables. Day and month are never guessed."""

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
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
Readings = dict[str, datetime.date]


def _month(word: str) -> int | None:
    months = [i for i, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        valid = len(year) in (2, 4) and len(day) <= 2
        return datetime.date(century + int(year), int(month), int(day)) if valid else None
    except ValueError:
        return None


@functools.lru_cache(maxsize=65536)
def readings(cell: str) -> Readings:
    """The date that a cell is under each order of day, month and year that fits it."""
    text = _WEEKDAY.sub("", _TIME.sub("", plain(cell[:60])))
    if match := _NUMERIC.fullmatch(text):
        parts = match.group(1, 3, 4) if match[1] else match.group(5, 6, 7)
        if len(parts[0]) < 4:
            dates = {name: _date(*(parts[i] for i in order)) for name, order in _ORDERS.items()}
            return {name: date for name, date in dates.items() if date}
        date = _date(*parts)
    else:
        words = [w for w in re.findall("[a-z]+", text) if w not in _FILLERS]
        digits = sorted(re.findall("[0-9]+", text), key=lambda each: len(each) == 4)
        month = _month(words[0]) if len(words) == 1 and len(digits) == 2 else None
        date = _date(digits[1], month, digits[0]) if month else None
        if month and date and len(digits[1]) == 2 and (other := _date(digits[0], month, digits[1])):
            return {"day first": date, "month first": date, "year first": other}
    return dict.fromkeys(_ORDERS, date) if date else {}


def parse_dates(cells: Sequence[str], dayfirst: bool | None, where: str) -> list[datetime.date]:
    """Dates that all follow one order, which they must settle unless `dayfirst` does."""
    orders = list(_ORDERS) if dayfirst is None else ["day first" if dayfirst else "month first"]
    for cell in dict.fromkeys(cells):
        if not (orders := [order for order in orders if order in readings(cell)]):
            cause = "is not in the same order as the others" if readings(cell) else "is not a date"
            raise InputError(f"In {where}, {cell!r} {cause}. Write it like 2020-03-14.")
    options = {order: [readings(cell)[order] for cell in cells] for order in orders}
    spans = {order: max(dates) - min(dates) for order, dates in options.items()}
    # 14/03/20 could be in 2014, but only dates that then lie closer together are in doubt.
    if "year first" in spans and any(spans["year first"] >= spans[o] for o in orders[:-1]):
        del options["year first"]
    first, *others = options.values()
    if (max(first) - min(first)).days > 60 * 365 and not re.search(r"\d{4}", cells[0]):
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
