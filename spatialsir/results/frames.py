"""A result's inner side: its saved frames, in memory or in a file."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from spatialsir.arrays import Array, Slice, frozen
from spatialsir.errors import InputError, one_of
from spatialsir.models.calendar import When, as_day
from spatialsir.problem.state import over_groups

# From a row and some frames to values by [group, frame, site]. One frame has no such axis.
FieldReader: TypeAlias = Callable[[int, "int | Slice"], Array]
_NUMBERS_IN_A_PIECE = 1_000_000


class Frames:
    """`by_group[row, group, frame]` holds the totals, and `fields` the state at the sites.

    Without `fields` there is one site, whose state is the totals.
    """

    def __init__(
        self,
        t: Array,
        names: tuple[str, ...],
        by_group: Array,
        fields: Array | FieldReader | None = None,
        start: datetime.date | None = None,
    ) -> None:
        self.t = frozen(t)
        self.names = names
        self.start = start
        self.by_group = frozen(by_group)
        self.totals = over_groups(self.by_group)
        fields = self.by_group[..., None] if fields is None else fields
        self._fields = fields if callable(fields) else frozen(fields)

    def row(self, name: str) -> int:
        """Where a compartment or count is."""
        return self.names.index(one_of("name", name, self.names))

    def frame_at(self, when: When) -> int:
        """The frame nearest to a day or date."""
        day = as_day("The day", when, self.start)
        first, last = self.t[0], self.t[-1]
        if not first - 1e-9 <= day <= last + 1e-9:
            raise InputError(f"Day {day:g} is outside the run, days {first:g} to {last:g}.")
        return int(np.abs(self.t - day).argmin())

    def field(self, name: str, frames: int | Slice) -> Array:
        """The values of all the groups together, by [frame, site] or for one frame by site."""
        return over_groups(self._read(self.row(name), frames), axis=0)

    def state(self, frame: int) -> Array:
        """The compartments and counts of one frame, by [row, group, site]."""
        return np.array([self._read(row, frame) for row in range(len(self.names))])

    def pieces(self, names: Sequence[str], sites: int) -> Iterator[Array]:
        """The sum of some fields, by [frame, site] and in order, a few megabytes at a time."""
        count = 1 + _NUMBERS_IN_A_PIECE // sites
        for first in range(0, len(self.t), count):
            fields = [self.field(name, slice(first, first + count)) for name in names]
            yield fields[0] if len(fields) == 1 else np.sum(fields, axis=0)

    def _read(self, row: int, frames: int | Slice) -> Array:
        fields = self._fields
        return fields(row, frames) if callable(fields) else fields[row, :, frames]
