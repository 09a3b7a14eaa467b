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
from typing import TYPE_CHECKING

from spatialsir import limits
from spatialsir.errors import InputError, listed, one_of
from spatialsir.io.text import decoded, read_bytes

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Rows = list[list[str]]
_SEPARATORS = "\t;|,"  # In order of preference, since a comma may be a decimal mark.
_NEARLY_AS_EVEN = 0.6  # A preferred separator wins with this share of the best one's score.
_FAR_LESS_EVEN = 0.3  # Spaces occur in any text, so they win only if the others score below this.
_SAMPLE_CHARACTERS = 100_000
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\3\4"  # An .xlsx file is a zip archive.


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> Rows:
    """The rows that are not empty, without spaces around their cells."""
    content = read_bytes(path)
    if content.startswith(_XLS_SIGNATURE):
        raise InputError(f"{path} is an old Excel file. Save it as .xlsx or CSV.")
    if content.startswith(_ZIP_SIGNATURE):
        rows = _sheet(content, path, sheet)
    else:
        rows = _text(decoded(content, path, encoding), path)
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [row for row in stripped if any(row)]


def _split(text: str, separator: str) -> Rows:
    return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def _evenness(sample: str, separator: str) -> int:
    """How many rows a separator cuts into the same number of cells."""
    lengths = collections.Counter(len(row) for row in _split(sample, separator) if len(row) > 1)
    return max(lengths.values(), default=0)


def _separator(sample: str) -> str:
    """The likeliest separator. `csv.Sniffer` can fail where a title or notes surround the table."""
    scores = {each: _evenness(sample, each) for each in _SEPARATORS}
    enough = _NEARLY_AS_EVEN * max(scores.values())
    separator = next(each for each in scores if scores[each] >= enough)
    spaced = _evenness(sample, " ")
    if spaced > 1 and scores[separator] < _FAR_LESS_EVEN * spaced:
        return " "
    return separator


def _text(text: str, path: Path) -> Rows:
    # Drop Excel's "sep=;" line, and spaces at the ends of lines. The test spares most files a pass.
    if "sep=" in text[:5] or " \n" in text:
        text = re.sub(r"\A\"?sep=.\"?\n|[ ]+$", "", text, flags=re.MULTILINE)
    try:
        separator = _separator(text[:_SAMPLE_CHARACTERS])
        rows = _split(text, separator)
    except csv.Error as error:
        raise InputError(
            f"Cannot read {path} as a table: {error}. Check its quotation marks."
        ) from None
    _check_quotes(rows, text, separator, path)
    return rows


def _check_quotes(rows: Rows, text: str, separator: str, path: Path) -> None:
    """A quoted cell may run over several lines, but not over lines that are rows themselves."""
    row_of_numbers = re.compile(rf"\n\d[^\n]*\d{re.escape(separator)}\d")
    multiline_cells = (cell for row in rows for cell in row if "\n" in cell)
    for cell in multiline_cells:
        never_closed = [cell] == rows[-1][-1:] and not text.rstrip().endswith('"')
        if never_closed or row_of_numbers.search(cell):
            raise InputError(
                f"{path} is cut short, or has a stray quotation mark before {cell[:30]!r}. "
                f"Correct it."
            )


def cell_text(value: object) -> str:
    """A number, date or label of a workbook or a DataFrame, as text that reads back exactly."""
    if isinstance(value, float):  # In a form whose decimal mark is beyond doubt.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value)


def _sheets(content: bytes, path: Path, sheet: str | None) -> dict[str, Rows]:
    """The named sheet, or else all of them."""
    import openpyxl

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        remedy = "Cut it to what you need."
        limits.check(f"bytes in {path}, unpacked", size, limits.FILE_BYTES, remedy)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            names = book.sheetnames
            if sheet:
                names = [one_of("sheet", sheet, names, str(path))]
            return {name: _cells_of(book[name]) for name in names}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, XML or openpyxl's own code.
        raise InputError(
            f"Cannot read {path} as an Excel workbook: {error}. Save it again."
        ) from error


def _holds_a_table(rows: Rows) -> bool:
    rows_of_several_cells = sum(sum(map(bool, row)) > 1 for row in rows)
    return rows_of_several_cells > 1


def _sheet(content: bytes, path: Path, sheet: str | None) -> Rows:
    sheets = _sheets(content, path, sheet)
    tables = {name: rows for name, rows in sheets.items() if _holds_a_table(rows)}
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {listed(tables)}. Pick one with sheet=.")
    return next(iter(tables.values()), [])


def _cells_of(sheet: Worksheet) -> Rows:
    limits.check(
        "cells in the sheet",
        sheet.max_row * sheet.max_column,
        limits.SHEET_CELLS,
        "Save it as CSV.",
    )
    rows = [[cell_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    for merged in sheet.merged_cells.ranges:  # A label merged down several rows is that of each.
        if merged.min_col != merged.max_col:
            continue
        column = merged.min_col - 1
        label = rows[merged.min_row - 1][column]
        for row in rows[merged.min_row : merged.max_row]:
            row[column] = label
    return rows
