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


def _has_values(row: Sequence[str]) -> bool:
    return any(LOOKS_NUMERIC.fullmatch(cell) or readings(cell) for cell in row)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _header_index(rows: Rows) -> int | None:
    """The first row that is about as full as the data, or the last of several without values."""
    usual = collections.Counter(_filled(row) for row in rows[:200] if _filled(row) > 1)
    least = max(2, 0.6 * max(usual, key=usual.__getitem__, default=0))
    full = [
        _filled(row) + (not row[0] and len(row) == 2) >= least and not _NOTE.match(row[0])
        for row in rows[:200]
    ]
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
    sentence = any(len(cell.split()) > 1 and not _has_values([cell]) for cell in row)
    return (
        not _has_values(row)
        or bool(_NOTE.match(row[0]))
        or (
            sentence
            and len(row) < width
            and not any(map(readings, row))
            and all(_YEAR.fullmatch(cell) or not _has_values([cell]) for cell in row[1:])
        )
    )


def header_and_body(rows: Rows, where: str) -> tuple[list[str], Rows]:
    """The columns' names, and rows that are all as long."""
    if (index := _header_index(rows)) is None:
        raise InputError(f"{where} holds no table. Give a header and rows, in two or more columns.")
    header, width = rows[index], len(rows[index])
    if _is_data([cell for cell in header if not _YEAR.fullmatch(cell)]):
        raise InputError(
            f"{where} has no header above its first row, {header[:6]}. "
            f"Add one that names the columns."
        )
    body = [
        row
        for row in rows[index + 1 :]
        if row != header and (_has_values(row) or not row[0].startswith("#"))
    ]
    while body and _is_footnote(body[-1], width):
        body.pop()
    _check_lengths(body, width, where)
    names = [header[0].removeprefix("# ") or header[0], *header[1:]]
    return names, [row if len(row) == width else (row + [""] * width)[:width] for row in body]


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
