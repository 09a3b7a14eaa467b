"""The cells of an Excel workbook, as rows of text."""

from __future__ import annotations

import datetime
import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from spatialsir import limits
from spatialsir.errors import InputError, listed, one_of
from spatialsir.io.archives import check_zip_size
from spatialsir.remedies import option

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Rows = list[list[str]]


class Sheet(NamedTuple):
    """Rows of cells, and whether serial dates among them count from 1904, as on old Macs."""

    rows: Rows
    from_1904: bool = False


def cell_text(value: object) -> str:
    """A number, date or label of a workbook or a DataFrame, as text that reads back exactly."""
    if isinstance(value, float):  # In a form whose decimal mark is beyond doubt.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value)


def read_sheet(content: bytes, path: Path, sheet: str | None) -> Sheet:
    """The named sheet, or else the only one that holds a table."""
    sheets = _sheets(content, path, sheet)
    tables = [name for name, each in sheets.items() if _holds_a_table(each.rows)]
    if len(tables) > 1:
        raise InputError(
            f"{path} has tables on the sheets {listed(tables)}. Pick one, as with "
            f"{option('sheet', tables[0])}."
        )
    return sheets[tables[0]] if tables else next(iter(sheets.values()), Sheet([]))


def _sheets(content: bytes, path: Path, sheet: str | None) -> dict[str, Sheet]:
    """The named sheet, or else all of them."""
    import openpyxl

    check_zip_size(content, path, limits.FILE_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            names = [each.title for each in book.worksheets]
            if sheet:
                names = [one_of("sheet", sheet, names, str(path))]
            return {name: Sheet(_cells_of(book[name]), book.epoch.year == 1904) for name in names}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zip, XML or openpyxl's own code.
        raise InputError(
            f"Cannot read {path} as an Excel workbook: {error}. Save it again."
        ) from error


def _holds_a_table(rows: Rows) -> bool:
    rows_of_several_cells = sum(sum(map(bool, row)) > 1 for row in rows)
    return rows_of_several_cells > 1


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
