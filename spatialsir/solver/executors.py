"""Sharing a batch's members out to a `concurrent.futures.Executor`."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

import numpy as np

from spatialsir.arrays import Array
from spatialsir.problem.setup import Setup
from spatialsir.solver.batch import Batch, Results
from spatialsir.timing.method import Method

_TASKS = 64  # Enough to keep the workers evenly busy, and few enough to be worth sending.
_TASKS_IN_FLIGHT = 256


def on_executor(
    executor: Executor, batch: Batch, values: Mapping[str, Array], count: int, times: Array
) -> Results:
    """What `batch.run` would give. The members are grouped as it would group them."""
    results = batch.unfilled(count, times)
    results.totals.fill(np.nan)
    together = batch.together(values, count, times[-1])
    size = together * (1 + count // (_TASKS * together))
    waiting = [range(first, min(first + size, count)) for first in range(0, count, size)][::-1]
    running: dict[Future[Results], range] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _TASKS_IN_FLIGHT:
                part = waiting.pop()
                own = {key: column[part.start : part.stop] for key, column in values.items()}
                running[executor.submit(_solve_part, batch.setup, own, times, batch.method)] = part
            done, _ = wait(running, 0.1, FIRST_COMPLETED)  # The time limit lets Ctrl-C through.
            for future in done:
                _collect(future, running.pop(future), results)
    finally:
        for future in running:
            future.cancel()
    return results


def _solve_part(setup: Setup, values: dict[str, Array], times: Array, method: Method) -> Results:
    count = len(next(iter(values.values())))
    return Batch(setup, method, threads=1).run(values, count, times)


def _collect(future: Future[Results], part: range, results: Results) -> None:
    try:
        results.totals[:, :, part.start : part.stop], errors = future.result()
    except Exception as error:  # A lost worker costs its own members only.
        errors = dict.fromkeys(range(len(part)), f"Its worker failed: {error!r}")
    results.errors.update({part.start + index: text for index, text in errors.items()})
