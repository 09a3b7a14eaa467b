"""The cells of a CSV or Excel file, as rows of text."""

from __future__ import annotations

import collections
import csv
import io
import re
from pathlib import Path, PurePosixPath

from spatialsir import limits
from spatialsir.errors import InputError, listed, one_of
from spatialsir.io import archives, vocabulary
from spatialsir.io.dates import readings
from spatialsir.io.text import decoded, read_bytes
from spatialsir.io.workbooks import Rows, Sheet, read_sheet
from spatialsir.remedies import option

_SEPARATORS = "\t;|,"  # In order of preference, since a comma may be a decimal mark.
_NEARLY_AS_EVEN = 0.6  # A preferred separator wins with this share of the best one's score.
_FAR_LESS_EVEN = 0.3  # Spaces occur in any text, so they win only if the others score below this.
_SAMPLE_CHARACTERS = 100_000
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = ((".csv", ".tsv", ".xlsx"), (".txt", ".dat"))  # The second may be a "read me".


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> Sheet:
    """The rows that are not empty, without spaces around their cells."""
    content = read_bytes(path, limits.FILE_BYTES)
    if archives.is_zip(content) and not _is_workbook(content, path):
        name = _table_among(archives.zip_names(content, path), path, sheet)
        content = archives.zip_member(content, name, path, limits.FILE_BYTES)
        sheet = None if sheet == name else sheet
    if content.startswith(_XLS_SIGNATURE):
        raise InputError(
            f"{path} is an old Excel file, or has a password. Save it as .xlsx or CSV."
        )
    if archives.is_zip(content):
        found = read_sheet(content, path, sheet)
    else:
        found = Sheet(_text(decoded(content, path, encoding), path))
    stripped = ([cell.strip() for cell in row] for row in found.rows)
    return found._replace(rows=[row for row in stripped if any(row)])


def _is_workbook(content: bytes, path: Path) -> bool:
    names = archives.zip_names(content, path)
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError(f"{path} is an OpenDocument or .xlsb file. Save it as .xlsx or CSV.")
    return "[Content_Types].xml" in names


def _table_among(names: list[str], path: Path, sheet: str | None) -> str:
    """The table in a zip archive of several files."""
    for suffixes in _TABLE_SUFFIXES:
        tables = [name for name in names if PurePosixPath(name).suffix.lower() in suffixes]
        if sheet in names or len(tables) == 1:
            return sheet if sheet and sheet in names else tables[0]
        if tables and sheet:
            return one_of("table", sheet, tables, str(path))
        if tables:
            raise InputError(
                f"{path} holds the tables {listed(tables)}. Pick one, as with "
                f"{option('sheet', tables[0])}."
            )
    raise InputError(f"{path} holds {listed(names, 10)}, and no table. Give a CSV or .xlsx file.")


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
    if separator == "\t" and _has_spaced_header(rows):
        rows[0] = rows[0][0].split()
    if _has_row_names(rows, text):
        rows[0].insert(0, "")
        is_in_time = any(map(vocabulary.names_time, rows[0]))  # Elsewhere they may be codes.
        if is_in_time and all(row[0].isdigit() and not readings(row[0]) for row in rows[1:] if row):
            return [row[1:] for row in rows]
    return rows


def _has_spaced_header(rows: Rows) -> bool:
    """Whether a header was typed with spaces, above rows of numbers that tabs divide."""
    if len(rows) < 2 or len(rows[0]) != 1 or len(rows[0][0].split()) != len(rows[1]):
        return False
    names_times = any(map(vocabulary.names_time, rows[0][0].split()))
    return names_times and all(cell[:1].isdigit() for cell in rows[1])


def _has_row_names(rows: Rows, text: str) -> bool:
    """Whether R's `write.table` began each row with a name, and gave those no heading."""
    body = list(filter(None, rows[1:]))
    if not body or any(len(row) != len(rows[0]) + 1 for row in body):
        return False
    if not any(row[-1] for row in body) or len({row[0] for row in body}) < len(body):
        return False
    are_quoted = text.startswith('"') and text.count('\n"') >= len(body)
    return are_quoted or (body[0][0].isdigit() and len(body[0]) > 2 and bool(readings(body[0][1])))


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
