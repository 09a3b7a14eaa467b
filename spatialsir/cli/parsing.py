"""The values that are written inside an option's text."""

from __future__ import annotations

from typing import NamedTuple

from spatialsir import limits
from spatialsir.errors import InputError

_DIGITS = 15  # One short of a float's, so that a range has 0.3 and not 0.30000000000000004.


class Pair(NamedTuple):
    """An option that was given as NAME=VALUE."""

    name: str
    value: str


def pairs(texts: list[str] | None, flag: str) -> list[Pair]:
    """The names and values of a flag that can be repeated."""
    return [_pair(text, flag) for text in texts or ()]


def _pair(text: str, flag: str) -> Pair:
    name, _, value = text.partition("=")
    pair = Pair(name.strip(), value.strip())
    if not pair.name or not pair.value:
        raise InputError(f"{flag} is {text!r}. Write NAME=VALUE.")
    return pair


def number_or_text(text: str) -> float | str:
    """A number if the text is one, and else the text: an expression or a date."""
    try:
        return float(text)
    except ValueError:
        return text


def day_or_date(text: str | None) -> float | str | None:
    """The value of an option such as --until, if it was given."""
    return number_or_text(text) if text else None


def numbers(text: str, flag: str) -> list[float]:
    """The numbers of "0.1,0.2,0.5", or of "0.1:0.5:9", which is nine from 0.1 to 0.5."""
    try:
        if ":" not in text:
            return [float(each) for each in text.split(",")]
        first, last, count = map(float, text.split(":"))
        if count < 2 or not count.is_integer():
            raise ValueError(text)
    except ValueError:
        raise InputError(
            f"{flag} has {text!r}. Write numbers as 0.1,0.2,0.5 or as FIRST:LAST:COUNT."
        ) from None
    limits.check("members", count, limits.MEMBERS, "Use fewer values.")
    values = [first + (last - first) * index / (count - 1) for index in range(int(count))]
    return [float(f"{value:.{_DIGITS}g}") for value in values]
