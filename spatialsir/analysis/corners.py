"""A peak at which a curve turns at once, as the infected do when a lockdown begins.

A spline through such a corner cuts it off or overshoots it. So each side is followed on its own to
where the two meet (Harten, "ENO schemes with subcell resolution", 1989), in logarithms, which are
nearly straight there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from spatialsir.arrays import Array, Mask

_SIDE = 4  # Frames, for a cubic.
_SHARP = 6.0  # The turn at a corner, over the most that either side turns from frame to frame.


class Corner(NamedTuple):
    """The logarithm of a curve that is `rising` up to one frame, and `falling` from the next."""

    rising: Polynomial
    falling: Polynomial

    def covers(self, t: Array) -> Mask:
        """Whether some times are among the frames that it was fitted to."""
        return np.asarray((t >= self.rising.domain[0]) & (t <= self.falling.domain[1]))

    def values(self, t: Array) -> Array:
        """The curve at such times."""
        rising, falling = self.rising(t), self.falling(t)
        sides = [t <= self.rising.domain[1], t >= self.falling.domain[0]]
        return np.asarray(np.exp(np.select(sides, [rising, falling], np.minimum(rising, falling))))


def is_broken_at_top(values: Array) -> bool:
    """Whether a curve bends far more beside its largest value than a little way off."""
    best = int(np.argmax(values))
    first = max(best - _SIDE, 0)
    bends = np.abs(np.diff(values[first : best + _SIDE + 1], 2))
    is_beside = np.abs(first + 1 + np.arange(len(bends)) - best) <= 1
    return bool(bends[is_beside].max(initial=0) > _SHARP * bends[~is_beside].max(initial=0))


def corner_at_top(t: Array, values: Array) -> Corner | None:
    """The corner beside the largest of some values, if there is one."""
    best = int(np.argmax(values))
    if not _SIDE <= best < len(t) - _SIDE:
        return None
    near = slice(best - _SIDE, best + _SIDE + 1)
    if not values[near].min() > 0:
        return None
    days, logs = t[near], np.log(values[near])
    slopes = np.diff(logs) / np.diff(days)
    turns = np.abs(np.diff(slopes))
    # A corner turns the curve at the frames on either side of it, and at no others.
    is_after = turns[_SIDE] > turns[_SIDE - 2]
    gap = _SIDE - 1 + int(is_after)
    elsewhere = np.delete(turns, [gap - 1, gap])
    before, across, after = slopes[gap - 1 : gap + 2]
    slack = elsewhere.max()
    is_continuous = after - 2 * slack <= across <= before + 2 * slack
    if not (is_continuous and before - after > _SHARP * slack):
        return None
    sides = slice(gap + 1 - _SIDE, gap + 1), slice(gap + 1, gap + 1 + _SIDE)
    return Corner(*(Polynomial.fit(days[each], logs[each], _SIDE - 1) for each in sides))
