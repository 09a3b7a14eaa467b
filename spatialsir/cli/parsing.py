"""The values that are written inside an option's text."""

from __future__ import annotations

import re
from typing import NamedTuple

from spatialsir import limits
from spatialsir.errors import InputError, one_of, warn
from spatialsir.remedies import value_of
from spatialsir.scenarios.library import Table
from spatialsir.scenarios.schema import SINGLE_SECTIONS

_DIGITS = 15  # One short of a float's, so that a range has 0.3 and not 0.30000000000000004.


class Pair(NamedTuple):
    """An option that was given as NAME=VALUE."""

    name: str
    value: str


def pairs(texts: list[str] | None, flag: str) -> list[Pair]:
    """The names and values of a flag that can be repeated."""
    return [_pair(text, flag) for text in texts or ()]


def by_name(texts: list[str] | None, flag: str) -> dict[str, str]:
    """The same for a flag that gives each name one value."""
    values: dict[str, str] = {}
    for name, value in pairs(texts, flag):
        if values.get(name, value) != value:
            warn(f"{flag} gives {name} twice. Only the last value, {value}, is used.")
        values[name] = value
    return values


def keys_by_section(texts: list[str] | None) -> dict[str, Table]:
    """What --with sets."""
    sections: dict[str, Table] = {}
    for name, value in by_name(texts, "--with").items():
        section, _, key = name.partition(".")
        if not key:
            raise InputError(f"--with has {name!r}. Write SECTION.KEY=VALUE, as in solve.dt=0.5.")
        one_of("section", section, SINGLE_SECTIONS, "--with")
        sections.setdefault(section, {})[key] = value_of(value)
    return sections


def names(texts: list[str]) -> list[str]:
    """The names of a flag that can be repeated, or be given several with commas."""
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def position(text: str) -> Table:
    """The keys of an outbreak for a name, for LON,LAT, or for keys such as x=3,y=4."""
    parts = [part.strip() for part in text.split(",")]
    if all(re.match(r"(lon|lat|x|y)\s*=", part) for part in parts):
        given = by_name(parts, "--outbreak")
        return {key: number_or_text(value) for key, value in given.items()}
    values = [number_or_text(part) for part in parts]
    if len(values) == 1 or not all(isinstance(value, float) for value in values):
        return {"place": text}
    if len(values) > 2:
        raise InputError(f"--outbreak is {text!r}. Write LON,LAT with decimal points: 9.5,45.3.")
    return dict(zip(("lon", "lat"), values, strict=True))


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
