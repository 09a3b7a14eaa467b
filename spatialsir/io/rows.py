"""The cells of a CSV or Excel file, as rows of text."""

from __future__ import annotations

import collections
import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from spatialsir import limits
from spatialsir.errors import InputError, listed, one_of
from spatialsir.io.files import decoded, read_bytes

Rows = list[list[str]]
_SEPARATORS = "\t;|,"  # In order of preference, since a comma may be a decimal mark.


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> Rows:
    """The rows that are not empty, without spaces around their cells."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel file. Save it as .xlsx or CSV.")
    rows = (
        _sheet(content, path, sheet)
        if content.startswith(b"PK\3\4")
        else _text(decoded(content, path, encoding), path)
    )
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [row for row in stripped if any(row)]


def _split(text: str, separator: str) -> Rows:
    return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def _evenness(sample: str, separator: str) -> int:
    """How many rows a separator cuts into the same number of cells."""
    lengths = collections.Counter(len(row) for row in _split(sample, separator) if len(row) > 1)
    return max(lengths.values(), default=0)


def _text(text: str, path: Path) -> Rows:
    text = (
        re.sub(r"\A\"?sep=.\"?\n|[ ]+$", "", text, flags=re.MULTILINE)
        if "sep=" in text[:5] or " \n" in text
        else text
    )
    sample = text[:100_000]
    try:
        scores = {each: _evenness(sample, each) for each in _SEPARATORS}
        separator = next(each for each in scores if scores[each] >= 0.6 * max(scores.values()))
        if scores[separator] < 0.3 * (spaced := _evenness(sample, " ")) and spaced > 1:
            separator = " "
        rows = _split(text, separator)
    except csv.Error as error:
        raise InputError(
            f"Cannot read {path} as a table: {error}. Check its quotation marks."
        ) from None
    for cell in (cell for row in rows for cell in row if "\n" in cell):
        # A quoted cell may run over several lines, but not over lines that are rows themselves.
        if ([cell] == rows[-1][-1:] and not text.rstrip().endswith('"')) or re.search(
            rf"\n\d[^\n]*\d{re.escape(separator)}\d", cell
        ):
            raise InputError(
                f"{path} is cut short, or has a stray quotation mark before {cell[:30]!r}. "
                f"Correct it."
            )
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, float):  # In a form whose decimal mark is beyond doubt.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value)


def _sheet(content: bytes, path: Path, sheet: str | None) -> Rows:
    import openpyxl

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        limits.check(
            f"bytes in {path}, unpacked", size, limits.FILE_BYTES, "Cut it to what you need."
        )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            names = (
                [one_of("sheet", sheet, book.sheetnames, str(path))] if sheet else book.sheetnames
            )
            sheets = {name: _cells_of(book[name]) for name in names}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, XML or openpyxl's own code.
        raise InputError(
            f"Cannot read {path} as an Excel workbook: {error}. Save it again."
        ) from error
    tables = {
        name: rows for name, rows in sheets.items() if sum(sum(map(bool, r)) > 1 for r in rows) > 1
    }
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {listed(tables)}. Pick one with sheet=.")
    return next(iter(tables.values()), [])


def _cells_of(sheet: Any) -> Rows:
    limits.check(
        "cells in the sheet",
        sheet.max_row * sheet.max_column,
        limits.SHEET_CELLS,
        "Save it as CSV.",
    )
    rows = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    for merged in sheet.merged_cells.ranges:  # A label merged down several rows is that of each.
        first, column = rows[merged.min_row - 1], merged.min_col - 1
        for row in (
            rows[merged.min_row : merged.max_row] if merged.min_col == merged.max_col else ()
        ):
            row[column] = first[column]
    return rows
