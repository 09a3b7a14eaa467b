"""The days on which an event happens."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array, Number
from spatialsir.errors import InputError, not_negative, positive
from spatialsir.models.expression import Node, evaluate

SAME_MOMENT = 1e-9  # Days. Moments that are no further apart differ by round-off only.


class Recurrence(NamedTuple):
    """Expressions of constants for the `first` day and, if it repeats, for `every` and `last`."""

    first: Node
    every: Node | None = None
    last: Node | None = None

    @property
    def timing(self) -> frozenset[str]:
        """The constants that set its days."""
        return frozenset().union(*(tree.names for tree in self if tree is not None))

    def days(self, constants: Mapping[str, Number], until: float) -> Array:
        """Those up to a day, and on it."""
        first = not_negative("The day of an event or outbreak", evaluate(self.first, constants))
        if self.last is not None:
            last = float(evaluate(self.last, constants))
            if last < first and not self.timing:
                raise InputError(
                    f"An event repeats until day {last:g}, which is before its first, day "
                    f"{first:g}. Give the last day as `until`, not a length."
                )
            until = min(until, last)
        if first > until + SAME_MOMENT:
            return np.zeros(0)
        if self.every is None:
            return np.array([first])
        every = positive("An event's `every`", evaluate(self.every, constants))
        repeats = (until + SAME_MOMENT - first) / every
        limits.check("repeats of an event", repeats, limits.SWITCHES, "Make it a flow.")
        return first + every * np.arange(math.floor(repeats) + 1)
