"""Checking contact matrices against their groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from spatialsir.arrays import Array, frozen
from spatialsir.errors import InputError, listed, shown
from spatialsir.models.ages import band_of, first_ages, labels_of
from spatialsir.names import plain

ONE_SETTING = "all"


def checked_contacts(contacts: object, names: Sequence[str]) -> dict[str, Array]:
    """A matrix for each setting, in the order of the groups."""
    if not isinstance(contacts, Mapping):
        return {ONE_SETTING: _checked_matrix("The contact matrix", contacts, names)}
    if not contacts:
        raise InputError("`contacts` has no setting. Give a matrix, or one for each setting.")
    return {
        str(setting): _checked_matrix(f"The contact matrix of {shown(setting)}", each, names)
        for setting, each in contacts.items()
    }


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of any eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _checked_matrix(what: str, given: object, names: Sequence[str]) -> Array:
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} is {shown(given)}. Give a square table of numbers, as read_contacts does."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{what} has the shape {matrix.shape}, which is not square. Give a row and a column "
            "for each group."
        )
    if len(matrix) != len(names):
        raise InputError(
            f"{what} is for {len(matrix)} groups, and there are {len(names)}. Give the sizes of "
            "the matrix's own groups, as `read_pyramid` does with `ages`, and join them afterwards."
        )
    rows = _order(what, getattr(given, "index", None), names)
    columns = _order(what, getattr(given, "columns", None), names)
    if labels := labels_of(given):
        rows = columns = _order_of_file(what, labels, names)
    matrix = matrix[np.ix_(rows, columns)]
    if wrong := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0))).tolist():
        row, column = wrong[0]
        raise InputError(
            f"{what} has {matrix[row, column]:g} for {shown(names[row])} meeting "
            f"{shown(names[column])}. Contacts cannot be negative or missing: give 0 or more."
        )
    return frozen(matrix)


def _order(what: str, labels: object, names: Sequence[str]) -> list[int]:
    """Where each group is along an axis, which a DataFrame may have labelled."""
    if not hasattr(labels, "tolist") or labels.tolist() == list(range(len(names))):
        return list(range(len(names)))
    own = [band_of(label) or plain(label) for label in labels.tolist()]
    wanted = [band_of(name) or plain(name) for name in names]
    if lacking := [name for name, key in zip(names, wanted, strict=True) if key not in own]:
        raise InputError(
            f"{what} has labels, and the group {shown(lacking[0])} is not among them. Name the "
            "groups as the table does, or give its `.to_numpy()` if they are in the same order."
        )
    return list(map(own.index, wanted))


def _order_of_file(what: str, labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """A file's labels may be anything, such as V1. They count where they are names or ages."""
    own, wanted = first_ages(labels), first_ages(names)
    if own and wanted and sorted(own) != sorted(wanted):
        raise InputError(
            f"{what} is for the ages {listed(labels, 6)}, and the groups are {listed(names, 6)}. "
            "Give sizes for the matrix's own ages, as `read_pyramid` does with `ages`."
        )
    if own and wanted:
        return list(map(own.index, wanted))
    texts = list(map(plain, labels))
    if sorted(texts) == sorted(map(plain, names)):
        return [texts.index(plain(name)) for name in names]
    return list(range(len(names)))
