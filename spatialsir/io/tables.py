"""Tables as they are published: the header under any title, and the data above any footnotes."""

from __future__ import annotations

import collections
import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from spatialsir.errors import InputError, one_of, unknown
from spatialsir.io import numbers
from spatialsir.io.dates import readings
from spatialsir.io.files import PathLike, existing
from spatialsir.io.rows import Rows, read_rows
from spatialsir.space.domain import Array, matching, plain

_NOTE = re.compile(
    r"[*#†(\[]|(?:not[ae]s?|sources?|fuentes?|font[e]?|quelle)\b *[:.\d]", re.IGNORECASE
)
_TOTAL = re.compile(r"\b(?:total[e]?|totals|sum|gesamt|insgesamt)\b", re.IGNORECASE)


def says_total(cell: str) -> bool:
    """Whether a label is that of a row of totals."""
    return bool(_TOTAL.search(cell))


def _has_values(row: Sequence[str]) -> bool:
    return any(numbers.LOOKS_NUMERIC.fullmatch(cell) or readings(cell) for cell in row)


def _header_index(rows: Rows) -> int | None:
    """The first row that is about as wide as the data, or the last of several such
    with no values.
    """
    sample = rows[:200]
    length = collections.Counter(len(row) for row in sample if len(row) > 1).most_common(1)
    used = {
        i
        for row in sample
        if length and len(row) == length[0][0]
        for i, cell in enumerate(row)
        if cell
    }
    wide = [
        sum(map(bool, row)) + (not row[0] and len(row) == 2) >= max(2, 0.6 * len(used))
        for row in sample
    ]
    wide = [is_wide and not _NOTE.match(row[0]) for is_wide, row in zip(wide, sample, strict=True)]
    if True not in wide:
        return None
    index = wide.index(True)
    while wide[index + 1 : index + 2] == [True] and not _has_values(rows[index + 1]):
        if sum(map(bool, rows[index + 1])) < sum(map(bool, rows[index])):
            break
        index += 1
    return index


def _body(rows: Rows, header: list[str], where: str) -> Rows:
    rows = [
        row
        for row in rows
        if row != header and (_has_values(row[1:3]) or not row[0].startswith("#"))
    ]
    while rows and (not _has_values(rows[-1]) or _NOTE.match(rows[-1][0]) or len(rows[-1][0]) > 80):
        rows.pop()
    if not rows:
        raise InputError(f"{where} has a header but no rows of numbers. Check the file.")
    if len(rows[-1]) < min(len(header), *map(len, rows[:-1] or [header])):
        raise InputError(f"{where} is cut short: its last row is {rows[-1]}. Download it again.")
    width = len(header)
    for row in rows:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"In {where}, the row {str(row)[:200]} has more cells than the header's {width}. "
                "Put quotation marks around cells that hold the separator."
            )
    return [row if len(row) == width else (row + [""] * width)[:width] for row in rows]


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
        rows = read_rows(existing(path), encoding, sheet)
        if (index := _header_index(rows)) is None:
            raise InputError(
                f"{path} holds no table. Give a header and rows, in two or more columns."
            )
        header = rows[index]
        self._all: dict[str, Sequence[str]] = {}
        for place, cells in enumerate(
            zip(*_body(rows[index + 1 :], header, self.where), strict=True)
        ):
            name = " ".join(header[place].split())
            if name or any(cells):
                self._all[
                    name if name and name not in self._all else f"{name} ({place + 1})".strip()
                ] = cells
        self.rows = np.arange(len(next(iter(self._all.values()))))

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return list(self._all)

    def name(self, wanted: str) -> str:
        """A column's own spelling."""
        return matching("column", wanted, self._all, self.where)

    def find(self, aliases: Iterable[str]) -> str | None:
        """The column with the first of these names that there is, whatever its case and accents."""
        names = {plain(name): name for name in reversed(self._all)}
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
        values = [cell for cell in set(self._all[name]) if not numbers.is_gap(cell)]
        return 2 * sum(bool(numbers.LOOKS_NUMERIC.fullmatch(cell)) for cell in values) >= len(
            values
        )

    def numbers(self, name: str, *, fractional: bool = False) -> tuple[Array, list[str]]:
        """A column's values, with NaN for the others, and those of the others that are not gaps.

        In a `fractional` column, such as a latitude, 39.721 can only be a decimal.
        """
        cells = self.text(name)
        values = numbers.parse_numbers(cells, self._decimal or self._decimal_mark(name, fractional))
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
        if len(marks := set().union(*map(numbers.decimal_marks, self._all.values()))) == 1:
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
        for key, wanted in (where or {}).items():
            name = self.name(key)
            table = table.picked(rows_with(table.text(name), wanted, name, self.where))
        return table


def _comparable(value: object) -> str:
    text = plain(value)
    return repr(float(text)) if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]*)?", text) else text


def rows_with(cells: Sequence[object], wanted: Any, column: str, where: str) -> Array:
    """Which cells are a value, or one of a list, apart from case, accents and leading zeros."""
    forms = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
    values = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
    chosen: set[object] = set()
    for value in values:
        same = (
            {value}
            if value in forms
            else {c for c, form in forms.items() if form == _comparable(value)}
        )
        if not same:
            raise unknown(f"value of {column}", value, forms, where)
        chosen |= same
    return np.array([cell in chosen for cell in cells], bool)
