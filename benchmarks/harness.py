"""Timing our code against a baseline: in turns, in one process, with the answers compared."""

from __future__ import annotations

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
    """Two ways to one answer, by the same scheme or to the same true error. `scheme` says which.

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
    scheme: str = ""
    overhead: Work | None = None  # What the baseline does besides the work, such as starting up.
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


def fastest(candidates: dict[str, Work]) -> tuple[str, Work]:
    """Of the ways that a careful user might go, the one that is quickest here."""
    seconds = {label: min(timed(work)[0] for _ in range(2)) for label, work in candidates.items()}
    label = min(seconds, key=seconds.__getitem__)
    return label, candidates[label]


def fastest_within(candidates: dict[str, Work], truth: Any, error: float) -> tuple[str, Work]:
    """The same, of those that come so near to the truth."""
    return fastest({key: w for key, w in candidates.items() if difference(w(), truth) <= error})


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


def _turn(case: Case) -> tuple[list[float], list[float], Any]:
    """Two calls of each side, and the baseline's answer.

    Some virtual machines take seconds a gigabyte to hand over memory that has lain free for a
    while. A first call pays that and a second does not, so first is set against first, and second
    against second.
    """
    ours = [timed(case.ours, case.prepare())[0] for _ in range(2)]
    first = timed(case.baseline)[0]
    second, expected = timed(case.baseline)
    overhead = timed(case.overhead)[0] if case.overhead else 0.0
    return ours, [first - overhead, second - overhead], expected


def _goes_on(turns: int, spent: float, seconds: float) -> bool:
    """A median needs three turns, so slow cases get five times as long to reach that."""
    return not turns or (turns < 500 and spent < (5 if turns < 3 else 1) * seconds)


def measure(case: Case, seconds: float) -> dict[str, Any]:
    """Take turns for about so many seconds. Raise if the answers differ."""
    before = cache.effort()[0]
    answer = case.compare(case.ours(case.prepare()))
    compile_seconds = cache.effort()[0] - before
    turns, began = [], time.perf_counter()
    while _goes_on(len(turns), time.perf_counter() - began, seconds):
        *times, expected = _turn(case)
        turns.append(times)
    if not (gap := difference(answer, expected)) <= case.tolerance:
        raise AssertionError(f"{case.name} differs from {case.against} by {gap:.2g}")
    calls = np.array(turns)  # By turn, side and call.
    ours, theirs = np.median(calls[:, :, 1], axis=0).tolist()
    ratios = calls[:, 1] / calls[:, 0]
    low, ratio, high = np.percentile(ratios[:, 1], [25, 50, 75]).tolist()
    row = {"name": case.name, "scheme": case.scheme, "against": case.against}
    row |= {"seconds": ours, "baseline_seconds": theirs}
    row |= {"ratio": ratio, "quartiles": [low, high], "turns": len(turns), "target": case.target}
    row["first_ratio"] = float(np.median(ratios[:, 0]))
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
