"""`sweep`: one problem at many values of its parameters, on threads or on a cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spatialsir import limits
from spatialsir.errors import InputError, listed, one_of, shown, warn
from spatialsir.models.calendar import When
from spatialsir.models.parameters import checked_value
from spatialsir.solver.batch import MIXED_MEMBERS_A_TASK, Batch, Results
from spatialsir.solver.method import checked_method, checked_times, warn_of_doubts
from spatialsir.solver.problem import Problem
from spatialsir.solver.timeline import Method
from spatialsir.space.domain import Array

if TYPE_CHECKING:
    import xarray as xr

_TASKS_IN_FLIGHT = 256


def sweep(
    problem: Problem,
    values: Mapping[str, ArrayLike],
    until: When,
    *,
    grid: bool = False,
    every: float = 1.0,
    scheme: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    executor: concurrent.futures.Executor | None = None,
) -> xr.Dataset:
    """Solve one member for each position in the lists of `values`, or with `grid` for each mix.

    The result has the total of each compartment and named flow, shaped (member, t), and the varied
    parameters as coordinates. A member that fails is NaN, with the reason in the coordinate
    `error`, and there is a warning. An `executor` takes the members instead of this machine's
    `threads`.
    """
    times = checked_times(problem, until, every)
    method = checked_method(problem, scheme, dt, rtol)
    columns = _members(problem, values, grid)
    if clash := {"member", "error"}.intersection(problem._system.equations.rows):
        raise InputError(f"A sweep's result has its own {listed(clash)}. Rename yours.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"`executor` is {shown(executor)}. Give a concurrent.futures.Executor.")
    members = len(next(iter(columns.values())))
    replaced = {k: v[0] for k, v in columns.items() if k not in problem._system.constants}
    batch = Batch(problem.with_parameters(**replaced) if replaced else problem, method, threads)
    batch.problem._system.with_constants(columns).check_signs()
    _warn_of_extremes(batch, columns, times[-1])
    if executor is None:
        results = batch.run(columns, members, times)
    else:
        results = _on_executor(executor, batch, columns, members, times)
    if results.errors:
        first = min(results.errors)
        warn(
            f"{len(results.errors)} of {members} members failed and are NaN: "
            f"{listed(sorted(results.errors), 10)}. Member {first}: {results.errors[first]}"
        )
    return _as_dataset(problem, columns, times, results)


def _warn_of_extremes(batch: Batch, columns: dict[str, Array], until: float) -> None:
    """Give the warnings that a member with a lowest or highest value would."""
    extremes = (
        {int(f(v)) for v in columns.values() for f in (np.argmin, np.argmax)}
        if batch.problem.domain
        else {0}
    )
    for index in sorted(extremes):
        with contextlib.suppress(InputError):  # It is reported as a failed member.
            warn_of_doubts(batch.member(columns, index), batch.method, 0.0, until)


def _members(problem: Problem, values: Mapping[str, ArrayLike], grid: bool) -> dict[str, Array]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(
            f"The values to sweep are {shown(values)}. Give, say, {{'beta': [0.2, 0.3]}}."
        )
    columns = {}
    for key, given in values.items():
        one_of("parameter", key, problem.model.parameters)
        columns[key] = column = np.atleast_1d(checked_value(f"The swept {key}", given))
        if column.ndim != 1 or not column.size or column.dtype != float:
            raise InputError(f"The swept {key} is {shown(given)}. Give a list of numbers.")
    lengths = [len(column) for column in columns.values()]
    count = math.prod(lengths) if grid else max(lengths)
    limits.check("members", count, limits.MEMBERS, "Sweep fewer values, or in several parts.")
    if grid:
        axes = np.meshgrid(*columns.values(), indexing="ij")
        return {key: axis.ravel() for key, axis in zip(columns, axes, strict=True)}
    if len(set(lengths)) > 1:
        raise InputError(
            f"The lists for {listed(columns)} have {listed(lengths)} values. "
            "Give equally many, or grid=True for every combination."
        )
    return columns


def _solve_part(
    problem: Problem, columns: dict[str, Array], times: Array, method: Method
) -> Results:
    batch = Batch(problem, method, threads=1)
    return batch.run(columns, len(next(iter(columns.values()))), times)


def _on_executor(
    executor: concurrent.futures.Executor,
    batch: Batch,
    columns: dict[str, Array],
    members: int,
    times: Array,
) -> Results:
    problem, results = batch.problem, batch.unfilled(members, times)
    results.totals.fill(np.nan)
    size = 1 + members // 64 if problem.domain else MIXED_MEMBERS_A_TASK
    waiting = [slice(first, min(first + size, members)) for first in range(0, members, size)][::-1]
    running: dict[concurrent.futures.Future[Results], slice] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _TASKS_IN_FLIGHT:
                part = waiting.pop()
                own = {key: column[part] for key, column in columns.items()}
                running[executor.submit(_solve_part, problem, own, times, batch.method)] = part
            done, _ = concurrent.futures.wait(running, 0.1, concurrent.futures.FIRST_COMPLETED)
            for future in done:
                _collect(future, running.pop(future), results)
    finally:
        for future in running:
            future.cancel()
    return results


def _collect(future: concurrent.futures.Future[Results], part: slice, results: Results) -> None:
    try:
        results.totals[:, part], errors = future.result()
    except Exception as error:  # A lost worker costs its own members only.
        errors = dict.fromkeys(range(part.stop - part.start), f"Its worker failed: {error!r}")
    results.errors.update({part.start + index: text for index, text in errors.items()})


def _as_dataset(
    problem: Problem, columns: dict[str, Array], times: Array, results: Results
) -> xr.Dataset:
    import xarray as xr

    rows = problem._system.equations.rows
    errors = np.full(results.totals.shape[1], "", dtype=object)
    errors[list(results.errors)] = list(results.errors.values())
    coordinates: dict[str, Any] = {
        "t": times,
        "member": np.arange(len(errors)),
        "error": ("member", errors),
    }
    taken = (*rows, *coordinates, "peak", "peak_day", "attack_rate")
    varied = {
        f"parameter_{key}" if key in taken else key: ("member", v) for key, v in columns.items()
    }
    model = problem.model
    roles = {
        "compartments": model.compartments,
        "infected": model._infected_people,
        "people": model.people,
    }
    roles |= {"infections": model._infection_counts, "varied": tuple(varied)}
    totals = {
        name: (("member", "t"), values) for name, values in zip(rows, results.totals, strict=True)
    }
    return xr.Dataset(totals, coordinates | varied, {"roles": json.dumps(roles)})
