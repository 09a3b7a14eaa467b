"""Which column of a table of observations belongs to which district."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from spatialsir.errors import InputError, listed, shown, unknown, warn
from spatialsir.io.vocabulary import says_all, says_unknown
from spatialsir.names import districts_named
from spatialsir.remedies import option


def district_columns(key: str, table: pd.DataFrame, districts: Sequence[str]) -> dict[int, int]:
    """Each observed district's column. Totals, and cases not yet placed, are of no district."""
    where = f"the table for {key!r}"
    columns: dict[int, int] = {}
    others: dict[str, int] = {}
    for column, district in enumerate(districts_named(table, districts)):
        if district is None:
            others[str(table.columns[column])] = column
        elif district in columns:
            raise InputError(
                f"The table for {key!r} has two columns for one district, "
                f"{listed(table.columns[[columns[district], column]])}. Add them up."
            )
        else:
            columns[district] = column
    remedy = option("without", list(others), section="data")
    for label, column in others.items():
        if not (says_all(label) or says_unknown(label)):
            error = unknown("district", label, districts, where)
            raise InputError(f"{error} To leave out what is no district, read it with {remedy}.")
        if amount := pd.to_numeric(table.iloc[:, column], errors="coerce").sum():
            warn(
                f"In {where}, {shown(label)} is not a district, and is left out. Its values add "
                f"up to {amount:.10g}. To confirm it, read the table with {remedy}."
            )
    if not columns:
        raise InputError(
            f"The table for {key!r} has no column for a district. Give one as a series."
        )
    return columns
