"""When to save, and how the time between is cut into steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.solver.system import System
from spatialsir.space.domain import Array

_SAME = 1e-9  # Times closer than this share of an interval differ by round-off only.


def saved_times(until: float, every: float) -> Array:
    """0, every, 2·every, ... and `until`."""
    limits.check("saved frames", until / every, limits.FRAMES, "Save less often, with `every`.")
    times = np.arange(max(1, math.ceil(until / every - _SAME)) + 1) * every
    times[-1] = until
    return times


class Legs(NamedTuple):
    """Stretches of equal steps. The first has none, and only saves the state it starts from."""

    starts: Array
    sizes: Array
    counts: Array
    saves: Array

    @property
    def longest_step(self) -> float:
        """The step that a run reports."""
        return float(f"{self.sizes.max():.11g}")


def legs_between(times: Array, system: System, dt: float | None) -> Legs:
    """Steps of at most `dt` that land on every saved time and on each of the system's corners."""
    ends, saves = times, np.ones(len(times), np.int64)
    if inside := [day for day in system.corners(times[-1]) if times[0] < day < times[-1]]:
        after = np.searchsorted(times, inside)
        gaps = np.minimum(times[after] - inside, inside - times[after - 1])
        apart = gaps > _SAME * (times[after] - times[after - 1])
        ends = np.insert(times, after[apart], np.array(inside)[apart])
        saves = np.insert(saves, after[apart], 0)
    starts = np.concatenate([ends[:1], ends[:-1]])
    # Lengths that differ by round-off are made equal, or each would need its own factorisation.
    scale = 10.0 ** (11 - np.floor(np.log10(np.maximum(ends - starts, 1e-200))))
    lengths = np.round((ends - starts) * scale) / scale
    counts = np.ceil(lengths / (dt or np.inf) * (1 - _SAME))
    limits.check("time steps", counts.sum(), limits.STEPS, "Use a longer `dt` or a shorter run.")
    return Legs(starts, lengths / np.maximum(counts, 1), counts.astype(np.int64), saves)
