"""What goes into the reading of a table's times, and what comes out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers
from spatialsir.io import calendars
from spatialsir.io.numbers import parse_numbers


class TimeOptions(NamedTuple):
    """What the user says of a table's times, and how far in the future they may well lie."""

    dayfirst: bool | None = None
    weeks: str | None = None
    dated_by: str | None = None
    unit: str | None = None
    year: int | None = None
    years_ahead: int = 1


class Times(NamedTuple):
    """Each row's day, since 1970 if `dated`, and the kind of `period` that it ends, if any."""

    days: Array
    dated: bool = True
    period: str | None = None

    def text(self, day: float) -> str:
        """A time as it should appear in a message."""
        return f"the date {calendars.date_text(day)}" if self.dated else f"day {day:g}"


class Column(NamedTuple):
    """A column's distinct cells, and which of them each row has."""

    name: str
    cells: Sequence[str]
    rows: Integers

    def by_row(self, values: Sequence[float] | Array) -> Array:
        """From a value for each distinct cell, one for each row."""
        return np.asarray(values, float)[self.rows]

    def numbers(self) -> Array:
        """The value of each distinct cell, or NaN. A time never has its thousands grouped."""
        return parse_numbers([cell.replace(",", ".") for cell in self.cells], ".")
