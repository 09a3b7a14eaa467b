"""A first look at a table of cases: which columns count them and name their districts."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, listed
from spatialsir.io import tables, vocabulary
from spatialsir.io.counts import holds_numbers, is_empty, is_label
from spatialsir.names import districts_named
from spatialsir.remedies import as_keys_of, option
from spatialsir.scenarios.case_file import CaseFile
from spatialsir.scenarios.library import Table, path_in

_CASES = r"\b(cases?|cas|casi|casos|fall|falle|faelle|fallzahl|gevallen|confirmed|confirmados)\b"
_COUNTS = r"\b(counts?|value)$"
_NOT_CASES = r"activ|attual|death|deces|hosp|smoothed|\b(est|estimated|probable|neuer)\b"
_NEW = r"\b(new|daily|weekly|nuov[io]|nuevos|novos|nouveaux|neue?)\b"
_RUNNING = r"\b(total[ei]?|cum\w*|acumulad[oa]s|confirmed|confirmados|gesamt)\b"
_LONGEST_RISE = 120  # Days. New cases that have risen for longer are no epidemic that we know.
# A running total falls only where it was corrected. Counts of new cases fall about every other row.
_MOST_FALLS = 0.1
_MANY_RISES = 200
_MOST_NAMES_TRIED = 20_000  # Of one column. One with more holds the names of cases, not places.


class Survey(NamedTuple):
    """What to write in [data], whether the counts are running totals, and what to tell the user.

    `new_cases` has a column for each district, or else just one.
    """

    section: Table
    is_cumulative: bool
    new_cases: pd.DataFrame
    by_district: bool
    notes: list[str]


def survey(
    folder: Path, section: Table, districts: Sequence[str], is_cumulative: bool | None = None
) -> Survey:
    """Fill in what the section leaves open, and whether the counts are running totals."""
    path = path_in(folder, section["file"], "data's file")
    options = {key: section[key] for key in ("encoding", "sheet", "decimal") if key in section}
    with as_keys_of("data"):
        table = tables.Table(path, **options)  # type: ignore[arg-type]
        section = _guesses(table.matching(section.get("where")), section, districts) | section
    counts = pd.DataFrame(CaseFile(path, section).observed(None))
    named = districts_named(counts, districts)
    strangers = [label for label, index in zip(counts, named, strict=True) if index is None]
    by_district = len(strangers) < counts.shape[1]
    if not by_district:
        _check_one_series(counts, section, path, districts)
    are_cases = section.get("aggregate") == "count"  # Those are new, however steadily they rise.
    if is_cumulative is None:
        is_cumulative = not are_cases and _is_cumulative(counts, str(section.get("column", "")))
    new_cases = counts.ffill().diff() if is_cumulative else counts
    notes = [_reading(section, is_cumulative, by_district)]
    if by_district and strangers:
        notes += _left_out(new_cases.sum(), strangers)
        earlier = section.get("without", [])
        section["without"] = [*earlier, *strangers] if isinstance(earlier, list) else strangers
        new_cases = new_cases.drop(columns=strangers)
    if by_district:
        new_cases.columns = [districts[index] for index in named if index is not None]
    if not new_cases.sum().sum() > 0:
        raise InputError(f"{path} holds no new cases. Check which column counts them.")
    section = {"file": section["file"]} | section
    return Survey(section, is_cumulative, new_cases, by_district, notes)


def _guesses(table: tables.Table, section: Table, districts: Sequence[str]) -> Table:
    guesses: Table = {}
    if by := _district_column(table, districts):
        guesses["by"] = by
    if section.get("aggregate") != "count" and (column := _column_of_cases(table)):
        guesses["column"] = column
    return guesses


def _left_out(sums: pd.Series, strangers: list[str]) -> list[str]:
    """What to say of the places that are no district. A total among them loses no cases."""
    of_districts = sums.drop(strangers).sum()
    totals = [name for name in strangers if _is_total(name, sums[name], sums.sum(), of_districts)]
    others = [name for name in strangers if name not in totals]
    notes = [f"Left out {listed(totals, 10)}, as the total of other places."] if totals else []
    if others:
        share = sums[others].sum() / max(sums.drop(totals).sum(), 1)
        notes.append(
            f"No district is called {listed(others, 10)}: those {share:.1%} of the cases are "
            "left out."
        )
    return notes


def _is_total(name: str, own: float, everything: float, of_districts: float) -> bool:
    return vocabulary.says_all(str(name)) or (own > 0 and own in (of_districts, everything - own))


def _district_column(table: tables.Table, districts: Sequence[str]) -> str | None:
    """The column that names the most districts, if it names half of them or of its own places."""
    matches = {}
    for name in table.names:
        places = list(dict.fromkeys(table.text(name)))[:_MOST_NAMES_TRIED]
        is_count = table.is_numeric(name) and not set(districts) <= set(places)
        count = 0 if is_count else len(set(districts_named(places, districts)) - {None})
        if count and 2 * count >= min(len(places), len(districts)):
            matches[name] = count
    return max(matches, key=matches.__getitem__, default=None)


def _says(pattern: str, name: str) -> bool:
    return bool(re.search(pattern, " ".join(vocabulary.words_in(name))))


def _could_count_cases(table: tables.Table, name: str) -> bool:
    if _says(_NOT_CASES, name) or vocabulary.names_a_rate(name) or "100" in name:
        return False
    return holds_numbers(table, name) and not is_label(table, name) and not is_empty(table, name)


def _column_of_cases(table: tables.Table) -> str | None:
    """The one column that is named for cases, or else for counts. New ones go before totals."""
    for pattern in (_CASES, _COUNTS):
        names = [name for name in table.names if _says(pattern, name)]
        names = [name for name in names if _could_count_cases(table, name)]
        if len(names) > 1:
            names = [name for name in names if _says(_NEW, name)] or names
        if names:
            return names[0] if len(names) == 1 else None
    return None


def _check_one_series(
    counts: pd.DataFrame, section: Table, path: Path, districts: Sequence[str]
) -> None:
    if counts.shape[1] == 1:
        return
    with as_keys_of("data"):
        if "by" in section:
            raise InputError(
                f"The places in {path}, {listed(counts.columns, 10)}, are none of the districts, "
                f"{listed(districts, 10)}. Name the districts by another field, with "
                f"{option('name', section='domain')}."
            )
        example = next((name for name in counts if _says(_CASES, str(name))), counts.columns[0])
        raise InputError(
            f"{path} has the columns {listed(counts.columns)}. Say which counts the cases, as in "
            f"{option('column', str(example))}."
        )


def _is_cumulative(counts: pd.DataFrame, column: str) -> bool:
    changes = counts.ffill().diff().to_numpy()
    falls = np.count_nonzero(changes < 0)
    rises = np.count_nonzero(changes > 0)
    return bool(falls <= _MOST_FALLS * rises) and not _says(_NEW, column)


def may_be_rising_cases(found: Survey) -> bool:
    """Whether what was taken for running totals could as well be the start of an epidemic."""
    times = found.new_cases.index
    span = times[-1] - times[0]
    days = span.days if isinstance(span, datetime.timedelta) else span
    is_named = _says(_RUNNING, str(found.section.get("column", "")))
    # Counts of new cases are noisy: among so many of them, one in ten or more would have fallen.
    is_many = np.count_nonzero(found.new_cases.to_numpy() > 0) >= _MANY_RISES
    return found.is_cumulative and days <= _LONGEST_RISE and not is_named and not is_many


def _reading(section: Table, is_cumulative: bool, by_district: bool) -> str:
    subject = repr(section["column"]) if "column" in section else "the table"
    kind = "a running total" if is_cumulative else "the new cases since the row before"
    places = "each district" if by_district else "the whole region"
    return f"Took {subject} for {kind} in {places}. If it is not, change `daily` in [[observed]]."
