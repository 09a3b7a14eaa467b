"""A schedule as a system holds it, and its value on any day."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from spatialsir.arrays import Number
from spatialsir.errors import InputError, listed
from spatialsir.models.expression import Node, evaluate


class Knots(NamedTuple):
    """A schedule whose levels are expressions of constants. A repeated day is a step.

    Its days may be expressions too. `days` then holds what those `named_days` come to, which in a
    batch may be a day for each member.
    """

    days: list[float]
    levels: list[Node]
    named_days: tuple[Node, ...] = ()

    @property
    def timing(self) -> frozenset[str]:
        """The constants that set its days."""
        return frozenset().union(*(day.names for day in self.named_days))

    def dated(self, key: str, constants: Mapping[str, Number]) -> Knots:
        """The schedule on the days that some constants give."""
        if not self.named_days:
            return self
        days = [evaluate(day, constants) for day in self.named_days]
        if any(map(np.ndim, days)):  # Each member is checked when it is run.
            return self._replace(days=cast("list[float]", days))
        plain = list(map(float, days))
        if not (np.isfinite(plain).all() and (np.diff(plain) >= 0).all()):
            values = listed(f"{name} = {constants[name]:g}" for name in sorted(self.timing))
            raise InputError(
                f"With {values}, the days of {key} are out of order. "
                "Write a later day from an earlier one, as in 'first + 30'."
            )
        return self._replace(days=plain)

    def at(self, t: Number, constants: Mapping[str, Number]) -> Number:
        """The value on many days, or on one for members that may differ."""
        days, levels, named_days = self
        if named_days and any(map(np.ndim, days)):
            return self._by_member(t, constants)
        if isinstance(t, np.ndarray):
            return np.interp(t, days, np.array([evaluate(each, constants) for each in levels]))
        after = bisect.bisect_right(days, t)
        if after in (0, len(days)):
            return evaluate(levels[-1 if after else 0], constants)
        low = evaluate(levels[after - 1], constants)
        high = evaluate(levels[after], constants)
        return low + (high - low) * (t - days[after - 1]) / (days[after] - days[after - 1])

    def _by_member(self, t: Number, constants: Mapping[str, Number]) -> Number:
        levels = [evaluate(level, constants) for level in self.levels]
        value = levels[0]
        for (first, low), (last, high) in itertools.pairwise(zip(self.days, levels, strict=True)):
            part = np.clip((t - first) / np.maximum(last - first, 1e-100), 0, 1)
            value = value + (high - low) * np.where(t >= last, 1.0, part)
        return value
