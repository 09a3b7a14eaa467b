"""When to save, and how the time between is cut into steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.solver.problem import Problem
from spatialsir.solver.steps import halvings
from spatialsir.solver.stops import stops
from spatialsir.solver.system import System
from spatialsir.space.domain import Array

_SAME = 1e-9  # Times closer than this share of an interval differ by round-off only.


class Method(NamedTuple):
    """A scheme with its settings.

    `dt` bounds the steps, and only the adaptive scheme has `rtol`. Where `dt` is the default,
    `step_times_rate` is the fraction of the shortest time scale that it stands for.
    """

    scheme: str
    dt: float | None
    rtol: float
    step_times_rate: float | None = None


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
    """Steps of at most `dt` that land on every saved time and on each of the system's stops."""
    ends, saves = times, np.ones(len(times), np.int64)
    inside = stops(system, times[-1], dt or np.inf)
    if (inside := inside[inside > times[0]]).size:
        after = np.searchsorted(times, inside)
        gaps = np.minimum(times[after] - inside, inside - times[after - 1])
        apart = gaps > _SAME * np.minimum(times[after] - times[after - 1], 1.0)
        ends = np.insert(times, after[apart], inside[apart])
        saves = np.insert(saves, after[apart], 0)
    starts = np.concatenate([ends[:1], ends[:-1]])
    # Lengths that differ by round-off are made equal, or each would need its own factorisation.
    scale = 10.0 ** (11 - np.floor(np.log10(np.maximum(ends - starts, 1e-200))))
    lengths = np.round((ends - starts) * scale) / scale
    return _legs(starts, lengths, np.ceil(lengths / (dt or np.inf) * (1 - _SAME)), saves)


def step_follows_time(problem: Problem, method: Method) -> bool:
    """Whether some legs may need shorter steps. The default step has seen all of any schedule."""
    return bool(method.step_times_rate) and "t" in problem._system.equations.used


def legs_of(problem: Problem, times: Array, method: Method) -> Legs:
    """The legs of a run. Where the step was not given, those with fast rates have shorter ones."""
    legs = legs_between(times, problem._system, method.dt)
    if not step_follows_time(problem, method):
        return legs
    assert method.step_times_rate
    lengths = legs.sizes * legs.counts
    parts = 2 ** halvings(problem, legs.starts, legs.sizes, lengths, method.step_times_rate)
    finer = _legs(legs.starts, lengths, legs.counts * parts, legs.saves)
    return finer._replace(sizes=legs.sizes / parts)


def _legs(starts: Array, lengths: Array, counts: Array, saves: Array) -> Legs:
    limits.check("time steps", counts.sum(), limits.STEPS, "Use a longer `dt` or a shorter run.")
    return Legs(starts, lengths / np.maximum(counts, 1), counts.astype(np.int64), saves)
