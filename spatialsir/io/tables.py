"""Tables as they are published, with their columns as text or as numbers."""

from __future__ import annotations

import collections
import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of, shown, unknown
from spatialsir.io import numbers
from spatialsir.io.files import PathLike, existing
from spatialsir.io.headers import header_and_body
from spatialsir.io.rows import read_rows
from spatialsir.names import matching, plain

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
        path: PathLike,
        *,
        encoding: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.where = str(path)
        self._decimal = decimal and one_of("decimal mark", decimal, (".", ","))
        header, body = header_and_body(read_rows(existing(path), encoding, sheet), self.where)
        self._all: dict[str, Sequence[str]] = {}
        for place, cells in enumerate(zip(*body, strict=True)):
            name = " ".join(header[place].split())
            if name or any(cells):
                unique = name if name and name not in self._all else f"{name} ({place + 1})"
                self._all[unique.strip()] = cells
        self.rows = np.arange(len(next(iter(self._all.values()))))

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
        if len(marks := numbers.decimal_marks(cells)) > 1:
            raise InputError(f"In {self.where}, {name!r} mixes decimal points and commas. Use one.")
        if marks or not (doubtful := numbers.first_ambiguous(cells)):
            return next(iter(marks), ".")
        if fractional:
            return doubtful[-4]
        if self._decimal:
            return self._decimal
        # Coordinates are often pasted in from elsewhere, so they cannot vouch for a decimal mark.
        pasted = {self.find([alias]) for alias in LONGITUDE + LATITUDE}
        marks = {
            mark
            for other, cells in self._all.items()
            for mark in numbers.decimal_marks([cell for cell in cells if "e" not in cell])
            if other not in pasted or mark != doubtful[-4]
        }
        if len(marks) == 1:
            return marks.pop()
        raise InputError(
            f"In {self.where}, the {doubtful!r} in {name!r} is ambiguous: its mark could be a "
            f"decimal mark or group the thousands. Give decimal='.' or decimal=','."
        )

    def picked(self, keep: Array) -> Table:
        """The table with some of its rows."""
        table = copy.copy(self)
        table.rows = self.rows[keep]
        return table

    def matching(self, where: Mapping[str, Any] | None) -> Table:
        """The rows in which each named column has the given value, or one of a list."""
        table = self
        for key, wanted in conditions(where).items():
            name = self.name(key)
            table = table.picked(rows_with(table.text(name), wanted, name, self.where))
        return table


def _comparable(value: object) -> str:
    text = plain(value)
    return repr(float(text)) if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]*)?", text) else text


def conditions(where: Any) -> dict[str, list[Any]]:
    """A `where` as the list of values that each field may have."""
    lists = (
        {key: list(v) if np.ndim(v) or isinstance(v, set) else [v] for key, v in where.items()}
        if isinstance(where, Mapping)
        else {}
    )
    if where is not None and not (isinstance(where, Mapping) and all(lists.values())):
        raise InputError(f"`where` is {shown(where)}. Give fields and values, as {{'CCAA': 'IB'}}.")
    return lists


def rows_with(cells: Sequence[str], values: list[Any], column: str, where: str) -> Array:
    """Which cells are one of the values, apart from case, accents and leading zeros."""
    forms, wanted = (
        {cell: _comparable(cell) for cell in dict.fromkeys(cells)},
        {*map(_comparable, values)},
    )
    for value in values:
        if _comparable(value) not in forms.values():
            raise unknown(f"value of {column}", value, forms, where)
    return np.array([forms[cell] in wanted for cell in cells], bool)
