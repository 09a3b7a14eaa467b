"""Tables as they are published, with their columns as text or as numbers.

They are read by hand because `pandas.read_csv` must be told where the header and the footnotes are,
and which decimal mark is used. Left to itself it takes a Spanish 1.234 for a fraction, without a
word. Here the file settles these, and what it leaves in doubt is refused.
"""

from __future__ import annotations

import collections
import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatialsir.arrays import Array, Integers, Mask
from spatialsir.errors import InputError, one_of, shown, unknown
from spatialsir.io import numbers
from spatialsir.io.files import PathLike, existing
from spatialsir.io.frames import frame_columns
from spatialsir.io.headers import header_and_body
from spatialsir.io.rows import read_rows
from spatialsir.names import matching, plain

Where: TypeAlias = Mapping[str, object]  # By field, a value or a list of values.

_TOTAL = re.compile(r"\b(?:total[e]?|totals|suma?|summe|gesamt|insgesamt)\b", re.IGNORECASE)
LONGITUDE = ("lon", "longitude", "long", "lng", "longitud")
LATITUDE = ("lat", "latitude", "latitud")


def says_total(cell: str) -> bool:
    """Whether a label is that of a row of totals."""
    return bool(_TOTAL.search(cell))


class Table:
    """Columns of text by name, which are read as numbers on request."""

    def __init__(
        self,
        source: PathLike | pd.DataFrame,
        *,
        encoding: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.where = "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)
        self._decimal = decimal and one_of("decimal mark", decimal, (".", ","))
        if isinstance(source, pd.DataFrame):
            header, columns = frame_columns(source)
        else:
            header, body = header_and_body(read_rows(existing(source), encoding, sheet), self.where)
            columns = list(zip(*body, strict=True))
        self._all: dict[str, Sequence[str]] = {}
        for place, cells in enumerate(columns):
            name = " ".join(header[place].split())
            if name or any(cells):
                unique = name if name and name not in self._all else f"{name} ({place + 1})"
                self._all[unique.strip()] = cells
        self.rows: Integers = np.arange(len(next(iter(self._all.values()))))

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return list(self._all)

    def name(self, wanted: str) -> str:
        """A column's own spelling."""
        return matching("column", wanted, self._all, self.where)

    def find(self, aliases: Iterable[str]) -> str | None:
        """The column with the first of these names, whatever its case, accents and unit."""
        names = {plain(name.partition(" (")[0]): name for name in reversed(self._all)}
        return next((names[alias] for alias in aliases if alias in names), None)

    def whole_column(self, name: str) -> Sequence[str]:
        """A column's cells, with the rows that are not picked."""
        return self._all[name]

    def text(self, name: str) -> list[str]:
        """A column's cells."""
        cells = self._all[name]
        return [cells[row] for row in self.rows.tolist()]

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's values look like numbers."""
        counts = collections.Counter(cell for cell in self._all[name] if not numbers.is_gap(cell))
        numeric = sum(n for cell, n in counts.items() if numbers.LOOKS_NUMERIC.fullmatch(cell))
        return 2 * numeric >= counts.total()

    def numbers(self, name: str, *, fractional: bool = False) -> tuple[Array, list[str]]:
        """A column's values, with NaN for the others, and those of the others that are not gaps.

        In a `fractional` column, such as a latitude, 39.721 can only be a decimal.
        """
        cells = self.text(name)
        values = numbers.parse_numbers(cells, self._decimal_mark(name, fractional))
        others = (cells[row] for row in np.flatnonzero(np.isnan(values)))
        return values, [cell for cell in others if not numbers.is_gap(cell)]

    def complete_numbers(self, name: str, *, fractional: bool = False) -> Array:
        """A column in which every cell must be a number."""
        values, _ = self.numbers(name, fractional=fractional)
        if np.isnan(values).any():
            row = self.rows[np.isnan(values).argmax()]
            raise InputError(
                f"In {self.where}, {name!r} is {self._all[name][row]!r}, not a number, in the row "
                f"{[cells[row] for cells in self._all.values()][:6]}. Correct or remove that row."
            )
        return values

    def _decimal_mark(self, name: str, fractional: bool) -> str:
        cells = self._all[name]
        marks = numbers.decimal_marks(cells)
        if len(marks) > 1:
            raise InputError(f"In {self.where}, {name!r} mixes decimal points and commas. Use one.")
        if marks:
            return marks.pop()
        doubtful = numbers.first_ambiguous(cells)
        if not doubtful:
            return "."
        its_mark = doubtful[-4]  # Three digits follow it.
        if fractional:
            return its_mark
        if self._decimal:
            return self._decimal
        marks = self._marks_elsewhere(its_mark)
        if len(marks) == 1:
            return marks.pop()
        raise InputError(
            f"In {self.where}, the {doubtful!r} in {name!r} is ambiguous: its mark could be a "
            f"decimal mark or group the thousands. Give decimal='.' or decimal=','."
        )

    def _marks_elsewhere(self, doubtful_mark: str) -> set[str]:
        """The decimal marks that the table's columns show beyond doubt."""
        coordinates = {self.find([alias]) for alias in LONGITUDE + LATITUDE}
        marks: set[str] = set()
        for name, cells in self._all.items():
            # A workbook's own numbers arrive with an exponent, and say nothing about its text.
            found = numbers.decimal_marks([cell for cell in cells if "e" not in cell])
            # Coordinates are often pasted in from elsewhere, so they cannot vouch for a mark.
            if name in coordinates:
                found.discard(doubtful_mark)
            marks |= found
        return marks

    def picked(self, keep: Mask) -> Table:
        """The table with some of its rows."""
        table = copy.copy(self)
        table.rows = self.rows[keep]
        return table

    def matching(self, where: object) -> Table:
        """The rows in which each named column has the given value, or one of a list."""
        table = self
        for key, wanted in conditions(where).items():
            name = self.name(key)
            table = table.picked(rows_with(table.text(name), wanted, name, self.where))
        return table


def _comparable(value: object) -> str:
    text = plain(value)
    return repr(float(text)) if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]*)?", text) else text


def _as_list(value: object) -> list[object]:
    if isinstance(value, Iterable) and (isinstance(value, set) or np.asarray(value).ndim):
        return list(value)
    return [value]


def conditions(where: object) -> dict[str, list[object]]:
    """A `where` as the list of values that each field may have."""
    if where is None:
        return {}
    if isinstance(where, Mapping):
        lists = {key: _as_list(value) for key, value in where.items()}
        if all(lists.values()):
            return lists
    raise InputError(f"`where` is {shown(where)}. Give fields and values, as {{'CCAA': 'IB'}}.")


def rows_with(cells: Sequence[str], values: list[object], column: str, where: str) -> Mask:
    """Which cells are one of the values, apart from case, accents and leading zeros."""
    forms = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
    wanted = {_comparable(value) for value in values}
    for value in values:
        if _comparable(value) not in forms.values():
            raise unknown(f"value of {column}", value, forms, where)
    return np.array([forms[cell] in wanted for cell in cells], bool)
