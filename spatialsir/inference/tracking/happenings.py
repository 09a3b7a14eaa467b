"""What a problem's events do to the susceptible and the infected, row by row."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from spatialsir.arrays import Array
from spatialsir.problem.recurrence import SAME_MOMENT
from spatialsir.problem.setup import Setup


class Happenings(NamedTuple):
    """The rows of the state that count the events of some stretch of time, by their effect.

    `imports` bring in cases. The `lasting_imports` among them come again in as long a stretch after
    it. `past_campaigns` take from the susceptible, and do not come again in that one.
    """

    imports: list[int]
    lasting_imports: list[int]
    past_campaigns: list[int]

    @classmethod
    def within(
        cls, setup: Setup, days: Array, ill: Collection[int], well: Collection[int]
    ) -> Happenings:
        """Those after one day and up to another, given the rows of the ill and the susceptible."""
        first, last = days
        imports, campaigns, lasting = set(), set(), set()
        for move, recurrence in zip(setup.moves, setup.system.recurrences, strict=True):
            due = recurrence.days(setup.system.constants, 2 * last - first) - SAME_MOMENT
            if (due > last).any():
                lasting.add(move.count_row)
            if not ((due > first) & (due <= last)).any():
                continue
            if move.target in ill and set(move.sources).isdisjoint(ill):
                imports.add(move.count_row)
            if not set(move.sources).isdisjoint(well):
                campaigns.add(move.count_row)
        return cls(sorted(imports), sorted(imports & lasting), sorted(campaigns - lasting))
