"""A Markov chain's vectors and transition matrices, from the forms in which users give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spatialsir.arrays import Array
from spatialsir.errors import InputError, not_negative, one_of, shown

Matrix: TypeAlias = Mapping[str, Mapping[str, float]] | ArrayLike
_ROUND_OFF = 1e-9  # Decimal chances that sum to 1 need not do so exactly in binary.


def checked_vector(states: Sequence[str], amounts: object, where: str) -> Array:
    """A number for each state, from a mapping that may leave out the zeros."""
    if not isinstance(amounts, Mapping):
        raise InputError(
            f"Found {shown(amounts)} for {where}. Give a mapping from state to number."
        )
    vector = np.zeros(len(states))
    for state, amount in amounts.items():
        index = states.index(one_of("state", state, states, where))
        vector[index] = not_negative(f"In {where}, {state}", amount)
    return vector


def checked_matrix(states: Sequence[str], name: str, given: object) -> Array:
    """A matrix by [to, from], each of whose columns sums to 1."""
    by_source = _by_source(states, name, given)
    columns = []
    for state in states:
        where = f"the probabilities in the column {state} of the matrix {name!r}"
        columns.append(checked_vector(states, by_source.get(state, {}), where))
    matrix = np.array(columns).T
    _check_sums(states, name, matrix)
    return matrix


def _by_source(states: Sequence[str], name: str, given: object) -> dict[str, object]:
    """The columns as {from: {to: chance}}, with the chances still unchecked."""
    if not isinstance(given, Mapping) and hasattr(given, "to_dict"):  # Such as a DataFrame.
        given = given.to_dict()
    if isinstance(given, Mapping):
        where = f"the matrix {name!r}"
        return {one_of("state", key, states, where): column for key, column in given.items()}
    rows = np.array(given, object)
    size = len(states)
    if rows.shape != (size, size):
        raise InputError(
            f"The matrix {name!r} is not {size} by {size}. Give a row and a column for each state."
        )
    columns = [dict(zip(states, column, strict=True)) for column in rows.T]
    return dict(zip(states, columns, strict=True))


def _check_sums(states: Sequence[str], name: str, matrix: Array) -> None:
    for state, total in zip(states, matrix.sum(axis=0), strict=True):
        if abs(total - 1) > _ROUND_OFF:
            is_transposed = np.allclose(matrix.sum(axis=1), 1)
            hint = "Its rows do: transpose it." if is_transposed else "Correct it."
            raise InputError(
                f"The column {state} of the matrix {name!r} sums to {total:.10g}, but must "
                f"sum to 1. {hint}"
            )
