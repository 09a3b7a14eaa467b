"""Finding the header under any title, and the data above any footnotes."""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence

from spatialsir.errors import InputError
from spatialsir.io.dates import readings
from spatialsir.io.numbers import LOOKS_NUMERIC
from spatialsir.io.rows import Rows

_NOTE = re.compile(r"\W*(?:not[ae]s?|sources?|fuentes?|fonte?|quelle)\b *[:.\d]", re.IGNORECASE)
_YEAR = re.compile(r"(?:19|20)\d\d")
_FIRST_ROWS = 200  # In which the header is looked for.
_LEAST_FULLNESS = 0.6  # A header may leave some columns unnamed, but a title fills very few.


def _has_values(row: Sequence[str]) -> bool:
    return any(LOOKS_NUMERIC.fullmatch(cell) or readings(cell) for cell in row)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _is_full(row: Sequence[str], least: float) -> bool:
    unnamed_index = len(row) == 2 and not row[0]  # As pandas writes the header of a series.
    return _filled(row) + unnamed_index >= least and not _NOTE.match(row[0])


def _header_index(rows: Rows) -> int | None:
    """The first row that is about as full as the data, or the last of several without values."""
    filled = map(_filled, rows[:_FIRST_ROWS])
    counts = collections.Counter(count for count in filled if count > 1)
    usual = max(counts, key=counts.__getitem__, default=0)
    least = max(2, _LEAST_FULLNESS * usual)
    full = [_is_full(row, least) for row in rows[:_FIRST_ROWS]]
    if True not in full:
        return None
    index = full.index(True)
    while full[index + 1 : index + 2] == [True] and not _is_data(rows[index + 1]):
        if _filled(rows[index + 1]) < _filled(rows[index]):
            break
        index += 1
    return index


def _is_data(row: Sequence[str]) -> bool:
    """Whether a row has values, other than the several dates of a wide table's header alone."""
    dates = sum(bool(readings(cell)) for cell in row)
    return dates == 1 or any(LOOKS_NUMERIC.fullmatch(cell) and not readings(cell) for cell in row)


def _is_footnote(row: Sequence[str], width: int) -> bool:
    if not _has_values(row) or _NOTE.match(row[0]):
        return True
    # A short row of prose is a note even if it cites a year, as in "Ministry of Health, 2020".
    has_prose = any(len(cell.split()) > 1 and not _has_values([cell]) for cell in row)
    only_years = all(_YEAR.fullmatch(cell) or not _has_values([cell]) for cell in row[1:])
    return has_prose and only_years and len(row) < width and not any(map(readings, row))


def _is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith("#") and not _has_values(row)


def _fitted(row: list[str], width: int) -> list[str]:
    return row if len(row) == width else (row + [""] * width)[:width]


def header_and_body(rows: Rows, where: str) -> tuple[list[str], Rows]:
    """The columns' names, and rows that are all as long."""
    index = _header_index(rows)
    if index is None:
        raise InputError(f"{where} holds no table. Give a header and rows, in two or more columns.")
    header = rows[index]
    width = len(header)
    if _is_data([cell for cell in header if not _YEAR.fullmatch(cell)]):
        raise InputError(
            f"{where} has no header above its first row, {header[:6]}. "
            f"Add one that names the columns."
        )
    body = [row for row in rows[index + 1 :] if row != header and not _is_comment(row)]
    while body and _is_footnote(body[-1], width):
        body.pop()
    _check_lengths(body, width, where)
    names = [header[0].removeprefix("# ") or header[0], *header[1:]]
    return names, [_fitted(row, width) for row in body]


def _check_lengths(body: Rows, width: int, where: str) -> None:
    if not body:
        raise InputError(f"{where} has a header but no rows of numbers. Check the file.")
    shortest = min(map(len, body[:-1]), default=width)
    if len(body[-1]) < min(width, shortest):
        raise InputError(
            f"{where} is cut short, or ends in a note: its last row is {body[-1]}. "
            "Download it again, or remove that row."
        )
    for row in body:
        if len(row) > width and (any(row[width:]) or len(row) > shortest):
            raise InputError(
                f"In {where}, the row {str(row)[:200]} has more cells than the header's {width}. "
                "Put quotation marks around cells that hold the separator."
            )
