"""Timing our code against a baseline: in turns, in one process, with the answers compared."""

from __future__ import annotations

import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialsir.kernels import cache

Work = Callable[[], Any]


@dataclass
class Case:
    """Two ways to one answer.

    `prepare` runs untimed before each of our turns and its result is passed on, so that nothing is
    kept from the turn before.
    """

    name: str
    against: str
    ours: Callable[[Any], Any]
    baseline: Work
    tolerance: float
    prepare: Work = lambda: None
    compare: Callable[[Any], Any] = lambda answer: answer
    target: float | None = None
    units: float | None = None  # Nodes times steps.
    traffic: tuple[float, float] | None = None  # Bytes moved, and bytes in use.
    notes: dict[str, Any] = field(default_factory=dict)


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = work(*arguments)
    return time.perf_counter() - began, answer


def difference(ours: Any, theirs: Any) -> float:
    """The largest difference, as a share of the largest value."""
    return float(np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max())


def _peak_megabytes(case: Case) -> float:
    prepared = case.prepare()
    tracemalloc.start()
    case.ours(prepared)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def bandwidth(in_use: float) -> float:
    """Bytes a second that NumPy reads, or copies, when this many are in use: whichever is more."""
    data = np.ones(max(int(in_use) // 16, 64) * 2)
    first, second = data.reshape(2, -1)
    repeats = 1 + int(2e7 / data.nbytes)

    def rate(work: Work) -> float:
        return (
            repeats
            * data.nbytes
            / min(timed(lambda: [work() for _ in range(repeats)])[0] for _ in range(5))
        )

    return max(rate(lambda: np.copyto(first, second)), rate(data.max))


def measure(case: Case, seconds: float) -> dict[str, Any]:
    """Take turns for about so many seconds. Raise if the answers differ."""
    before = cache.effort()[0]
    answer = case.compare(case.ours(case.prepare()))
    compile_seconds, turns, began = cache.effort()[0] - before, [], time.perf_counter()
    while not turns or (time.perf_counter() - began < seconds and len(turns) < 500):
        # Some virtual machines take seconds a gigabyte to hand over memory that has lain free for a
        # while. The first call pays that, for the second and for the baseline alike.
        first, ours = (timed(case.ours, case.prepare())[0] for _ in range(2))
        theirs, expected = timed(case.baseline)
        turns.append((ours, theirs, first))
    if not (gap := difference(answer, expected)) <= case.tolerance:
        raise AssertionError(f"{case.name} differs from {case.against} by {gap:.2g}")
    ours, theirs, first = (statistics.median(each) for each in zip(*turns, strict=True))
    low, ratio, high = np.percentile([b / a for a, b, _ in turns], [25, 50, 75]).tolist()
    row = {"name": case.name, "against": case.against, "seconds": ours, "baseline_seconds": theirs}
    row["first_seconds"] = first
    row |= {"ratio": ratio, "quartiles": [low, high], "turns": len(turns), "target": case.target}
    row |= {
        "difference": gap,
        "compile_seconds": compile_seconds,
        "peak_megabytes": _peak_megabytes(case),
    }
    if case.units:
        row |= {"ns": 1e9 * ours / case.units, "baseline_ns": 1e9 * theirs / case.units}
    if case.traffic:
        row["share_of_bandwidth"] = case.traffic[0] / ours / bandwidth(case.traffic[1])
    return row | case.notes
