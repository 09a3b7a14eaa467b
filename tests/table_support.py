"""Small tables for the tests of `read_cases`, written on one line with | between their rows."""

import tempfile
from pathlib import Path

import spatialsir as ss


def read(rows, reader=ss.read_cases, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        path.write_bytes(rows if isinstance(rows, bytes) else rows.replace("|", "\n").encode())
        return reader(path, **options)


def times(table):
    """The index as text for dates, and as numbers for days."""
    return list(table.index.strftime("%Y-%m-%d") if table.index.name == "date" else table.index)


def columns(table):
    """Each column as a list, with None for a gap."""
    return {name: [None if v != v else v for v in table[name]] for name in table}
