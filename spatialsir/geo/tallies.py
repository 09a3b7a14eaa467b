"""Which rows of a population table to add up, so that everyone is counted once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from spatialsir.arrays import Array, Integers, Mask
from spatialsir.errors import InputError, listed, warn
from spatialsir.io.strata import codes_of
from spatialsir.io.tables import Table
from spatialsir.io.vocabulary import says_total
from spatialsir.names import plain
from spatialsir.remedies import option

# Rows that differ in such a column count the same people again.
_ALTERNATIVES = re.compile(
    r"(\w+ )?(year|yr|ano|anno|annee|jahr|jaar|date|fecha|datum|period[eo]?|month|scenario)"
    r"|any|time|census|variant|source|measure|indicator|variable|unit"
)
_OF_AGE = re.compile(r"birth|born|\bage\b|nacimiento|naissance|nascita|geburt")
_YEAR = re.compile(r"(18|19|20)\d\d(-\d\d-\d\d)?")
_EVERYONE = re.compile(
    r"_?t|persons|tod[oa]s|tutti|tous|ensemble|alle|ambos sexos|todas las edades"
    r"|(all|both)( (ages|sexes|genders|persons|people|races|origins|(age )?groups))?"
)
_LEAST_DIGITS = 3  # A rounder number is too often the sum of others by chance.
_ROUNDING = 0.005  # Published parts are rounded or perturbed, and miss their total by so much.


def is_sum(value: Array | float, total: Array | float) -> Mask:
    """Whether they are equal to round-off."""
    return np.asarray(np.isclose(value, total, rtol=1e-12, atol=0))


def unlabelled_total(people: Array) -> int | None:
    """The first or the last row, if it is the sum of the others and unlikely to be so by chance."""
    if np.count_nonzero(people) < 3:
        return None
    ends = [row for row in (0, len(people) - 1) if is_sum(2 * people[row], people.sum())]
    return next((row for row in ends if _is_telling(people[row])), None)


def _is_telling(value: float) -> bool:
    return len(f"{value:.0f}".rstrip("0")) >= _LEAST_DIGITS


def differing_columns(table: Table, groups: Integers, columns: Iterable[str]) -> list[str]:
    """Those of the columns in which two rows of a group differ."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    leader = first[group]
    codes = {name: codes_of(table, [name]) for name in columns}
    return [name for name, own in codes.items() if (own != own[leader]).any()]


def counted_once(table: Table, people: Array, groups: Integers, columns: Sequence[str]) -> Mask:
    """The rows that add up to each group's people. The `columns` may tell its rows apart.

    Parts may overlap, as age groups do, so a group's own row of totals is taken in their place.
    """
    keep = np.ones(len(people), bool)
    several = np.bincount(groups)[groups] > 1
    rows = np.flatnonzero(several)
    if not len(rows):
        return keep
    repeated = table.picked(several)
    differing = differing_columns(repeated, groups[rows], columns)
    refuse_alternatives(repeated, differing)
    for column in differing:
        parts = _parts_of_totals(repeated, column, people[rows] * keep[rows], groups[rows])
        keep[rows[parts]] = False
    rows = rows[keep[rows]]
    keep[rows[_unlabelled_subtotals(people[rows], groups[rows], table.where)]] = False
    return keep


def refuse_alternatives(table: Table, differing: Iterable[str]) -> None:
    """Refuse rows for the same people in several years, or by several measures."""
    for column in differing:
        values = sorted(set(table.text(column)))
        header = plain(column).replace("_", " ")
        years = 2 * len(values) <= len(table.rows) and all(map(_YEAR.fullmatch, values))
        if (years or _ALTERNATIVES.fullmatch(header)) and not _OF_AGE.search(header):
            raise InputError(
                f"{table.where} counts the same people once for each {column!r} "
                f"({listed(values, 6)}). Pick one, as with {option('where', {column: values[-1]})}."
            )


def _parts_of_totals(table: Table, column: str, people: Array, groups: Integers) -> Mask:
    """The rows of those groups in which another row stands for all values of the column."""
    cells = table.text(column)
    forms = {cell: plain(cell) for cell in set(cells)}
    if set(forms.values()) <= {"t", "f"}:  # True and false, not total and female.
        return np.zeros(len(cells), bool)
    labels = {cell for cell, form in forms.items() if says_total(cell) or _EVERYONE.fullmatch(form)}
    total = np.array([cell in labels for cell in cells])
    # A place may be called Suma, but no total is smaller than one of its parts.
    of_group = np.bincount(groups, people * total)[groups]
    total &= ~np.isin(groups, groups[people > of_group])
    parts = ~total & np.isin(groups, groups[total])
    stated = people[total & np.isin(groups, groups[parts])].sum()
    if abs(people[parts].sum() - stated) > _ROUNDING * stated:
        warn(
            f"In {table.where}, the rows whose {column!r} is {listed(sorted(labels), 3)} hold "
            f"{stated:,.0f} people, but their parts hold {people[parts].sum():,.0f}. The first "
            f"are used; pick others with {option('where')}."
        )
    return parts


def _unlabelled_subtotals(people: Array, groups: Integers, where: str) -> Integers:
    """Each group's first or last row, if in every group that is the sum of the others."""
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    several = sizes > 2
    if not several.any():
        return np.zeros(0, int)
    sums = np.add.reduceat(people[order], starts)
    for ends in (order[starts], order[starts + sizes - 1]):
        halves = is_sum(2 * people[ends], sums) & (sizes > 1)
        if halves[several].all() and any(map(_is_telling, people[ends[several]])):
            warn(
                f"In {where}, rows with {people[ends[halves]].sum():,.0f} people in all "
                "are each the sum of the other rows for their place, and are passed over as totals."
            )
            return np.asarray(ends[halves])
    return np.zeros(0, int)


def warn_of_repeats(table: Table, people: Array, columns: Sequence[str]) -> None:
    """Rows that nothing tells apart may be parts, or may have been pasted twice."""
    codes = codes_of(table, columns)
    repeats = pd.Index(codes).duplicated() & (people > 0)
    if repeats.any():
        example = [table.text(name)[repeats.argmax()] for name in columns]
        warn(
            f"In {table.where}, rows with {people[repeats].sum():,.0f} people "
            f"repeat earlier ones, as for {listed(example, 4)}. They are added up; remove them if "
            "they count the same people."
        )
