"""Rows that share a time and a place: how they differ, and their sum without any total among them.

`keys` numbers each row's time and place, from 0.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialsir.arrays import Array, Integers, Mask
from spatialsir.errors import listed, shown, warn
from spatialsir.io import vocabulary
from spatialsir.io.counts import Values
from spatialsir.io.tables import Table
from spatialsir.remedies import option

_CODE_FOR_ALL = re.compile(r"0+|9{2,}|t|_t|", re.IGNORECASE)
# A total may hold a few cases of unknown age or sex that its parts lack.
_SLACK = 0.1
_LEVEL_SLACK = 0.02
_MOST_LEVELS = 3  # Under a nation: its regions, their provinces, and their towns.
_FEWEST_AGREEING = 2
_SURELY_AGREEING = 5  # In fewer sums than this, a stratum may equal all the others by chance.
_MOST_LISTED = 10


def combined(*codes: Integers) -> Integers:
    """One code for each combination of several, from 0."""
    result = pd.factorize(codes[0])[0]
    for each in codes[1:]:
        result = pd.factorize(result * (int(each.max(initial=0)) + 1) + each)[0]
    return result


def codes_of(table: Table, names: Sequence[str]) -> Integers:
    """A code for each row, which is shared by those that agree in some columns."""
    return combined(np.zeros(len(table.rows), int), *(table.distinct(name)[1] for name in names))


def recurs(table: Table, name: str, keys: Integers) -> bool:
    """Whether a column of numbers has the same several values at each time, as a stratum has."""
    cells, codes = table.distinct(name)
    times = int(keys.max()) + 1
    is_possible = times > 1 and 1 < len(cells) <= len(keys) / times
    return is_possible and combined(keys, codes).max() + 1 == times * len(cells)


def differences(same: Table, names: Sequence[str], *, has_by: bool) -> str | None:
    """The first column in which some rows differ, and how to tell them apart by it."""
    for name in names:
        cells = same.distinct(name)[0]
        if len(cells) > 1:
            example = next(filter(None, cells))
            each = "" if has_by else f"get a column for each with {option('by', name)}, "
            return (
                f"They differ in {name!r}: {listed(cells, _MOST_LISTED)}. Pick one, as with "
                f"{option('where', {name: example})}, {each}or add them up with "
                f"{option('aggregate', 'sum')}."
            )
    return None


def _sums(keys: Integers, values: Array, size: int) -> Array:
    """By [key, column], with nothing for a gap."""
    columns = np.where(np.isnan(values), 0.0, values).T
    return np.column_stack([np.bincount(keys, column, size) for column in columns]).astype(float)


class _Total(NamedTuple):
    """A label that stands for all the others in its column, and its rows."""

    column: str
    label: str
    rows: Mask


def _named_total(table: Table, name: str) -> _Total | None:
    rows = table.rows_where(name, vocabulary.says_all)
    if rows.all() or not rows.any():
        return None
    return _Total(name, table.whole_column(name)[table.rows[rows.argmax()]], rows)


def _unnamed_total(table: Table, name: str, keys: Integers, values: Array) -> _Total | None:
    """A stratum that equals the others together, such as sex 0 or a country among its regions."""
    cells, codes = table.distinct(name)
    sizes = np.bincount(codes, np.nansum(values, axis=1)).astype(float)
    if np.count_nonzero(sizes) < 3:  # Of two that are equal, neither need be a total.
        return None
    label = cells[sizes.argmax()]
    rows = codes == sizes.argmax()
    own, others = _side_by_side(rows, keys, values)
    agreeing = np.count_nonzero(own)
    misfit = np.abs(own - others).sum() / max(np.abs(own).sum(), 1)
    if _CODE_FOR_ALL.fullmatch(label) and agreeing and misfit <= _SLACK:
        return _Total(name, label, rows)
    if misfit == 0 and agreeing >= _SURELY_AGREEING:
        return _Total(name, label, rows)
    if misfit <= _SLACK and agreeing >= _FEWEST_AGREEING and (own >= others).all():
        warn(
            f"In {table.where}, the {rows.sum()} rows whose {name!r} is {shown(label)} hold about "
            f"as much as all the others, {sizes.max():.10g}. They are added in. If they are "
            f"totals, take them alone with {option('where', {name: label})}."
        )
    elif agreeing >= _SURELY_AGREEING and (levels := _levels_under(own, others, sizes)):
        warn(
            f"In {table.where}, the other rows hold {levels} times as much as those whose {name!r} "
            f"is {shown(label)}. If those are totals, the sums count each case {levels + 1} times. "
            f"Pick one level of places, as with {option('where', {name: label})}."
        )
    return None


def _levels_under(own: Array, others: Array, sizes: Array) -> int | None:
    """How many times the other rows repeat some, as states and their towns repeat a nation."""
    if sizes.min() >= (1 - _SLACK) * sizes.max():  # Equal parts.
        return None
    misfits = {k: np.abs(k * own - others).sum() for k in range(2, _MOST_LEVELS + 1)}
    return next((k for k in misfits if misfits[k] < _LEVEL_SLACK * own.sum()), None)


def _side_by_side(rows: Mask, keys: Integers, values: Array) -> tuple[Array, Array]:
    """The sums of some rows and of the others, where no gap spoils them if there are such."""
    size = int(keys.max()) + 1
    own = _sums(keys[rows], values[rows], size)
    others = _sums(keys[~rows], values[~rows], size)
    is_whole = _sums(keys, np.isnan(values).astype(float), size) == 0
    return (own[is_whole], others[is_whole]) if own[is_whole].any() else (own, others)


def _totals(table: Table, labels: Sequence[str], keys: Integers, values: Array) -> list[_Total]:
    totals = [total for name in labels if (total := _named_total(table, name))]
    seen = [table.distinct(total.column)[1] for total in totals]
    for name in labels:
        codes = table.distinct(name)[1]
        if any(np.array_equal(codes, other) for other in seen):  # A code beside its name.
            continue
        seen.append(codes)
        parts = ~np.any([np.zeros(len(keys), bool), *(total.rows for total in totals)], axis=0)
        if total := _unnamed_total(table, name, keys, values * parts[:, None]):
            totals.append(total)
    return totals


def _finest(table: Table, labels: Sequence[str], keys: Integers, totals: list[_Total]) -> Mask:
    """The rows of the finest breakdown that each time and place has.

    A table may break its cases down by age and again by sex, so parts of one kind only are kept.
    """
    are_totals = np.column_stack([total.rows for total in totals])
    kinds = combined(*are_totals.T.astype(int))
    coarseness = are_totals.sum(axis=1) * (kinds.max() + 1) + kinds
    is_total = np.asarray(are_totals.any(axis=1))
    others = [name for name in labels if name not in {total.column for total in totals}]
    dividing = [name for name in others if _divides(table.distinct(name)[1], is_total)]
    groups = combined(keys, codes_of(table, dividing))
    return coarseness == pd.Series(coarseness).groupby(groups).transform("min").to_numpy()


def _divides(codes: Integers, is_total: Mask) -> bool:
    """Whether a column's labels, such as provinces, each have their own totals and parts.

    That of a total is otherwise a blank, a filler or a code for the total itself.
    """
    of_totals = np.unique(codes[is_total])
    return len(of_totals) > 1 and bool(np.isin(of_totals, codes[~is_total]).mean() >= 0.5)


def without_totals(table: Table, labels: Sequence[str], keys: Integers, values: Array) -> Mask:
    """Which rows to add up, so that nobody counts twice. A warning tells of the others."""
    totals = _totals(table, labels, keys, values)
    if not totals:
        return np.ones(len(keys), bool)
    keep = _finest(table, labels, keys, totals)
    if not keep.all():
        found = " or ".join(f"whose {each.column!r} is {shown(each.label)}" for each in totals)
        alone = option("where", {each.column: each.label for each in totals})
        parts = np.nansum(values[keep & np.isin(keys, keys[~keep])])
        doubt = ""
        if parts > (1 + _SLACK) * np.nansum(values[~keep]):
            doubt = " The parts exceed their totals, so they may be rates or hold subtotals."
        warn(
            f"In {table.where}, the rows {found} are totals of others, and {np.sum(~keep)} of them "
            f"are left out of the sums. Those hold {np.nansum(values[~keep]):.10g}, and the rest "
            f"{np.nansum(values[keep]):.10g}.{doubt} To take the totals instead, give {alone}."
        )
    return keep


def summed(keys: Integers, values: Values, size: int, where: str) -> Array:
    """The sum for each key. A suppressed part makes it a gap, and a blank part is passed over."""
    is_gap = np.isnan(values.numbers)
    sums = _sums(keys, values.numbers, size)
    has_number = _sums(keys, (~is_gap).astype(float), size) > 0
    has_gap = _sums(keys, is_gap.astype(float), size) > 0
    has_hidden = _sums(keys, values.hidden.astype(float), size) > 0
    lost = has_number & has_hidden
    if lost.any():
        warn(
            f"In {where}, {lost.sum()} of the sums have a suppressed part, and are left as gaps. "
            f"Their other parts hold {sums[lost].sum():.10g}. To add those up, give "
            f"{option('suppressed', 0)}, or another number for each suppressed count."
        )
    partial = has_number & has_gap & ~has_hidden
    if partial.any():
        warn(
            f"In {where}, {partial.sum()} of the {has_number.sum()} sums lack a part that is a "
            f"gap, and may be too low. To add only some of the rows, give {option('where')}."
        )
    return np.where(has_number & ~has_hidden, sums, np.nan)
