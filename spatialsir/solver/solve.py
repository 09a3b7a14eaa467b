"""`solve`: one problem, on any domain."""

from __future__ import annotations

import os
import time
from collections.abc import Callable

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError
from spatialsir.kernels import cache
from spatialsir.models.calendar import When
from spatialsir.solver import mixed
from spatialsir.solver.coarseness import warn_if_coarse
from spatialsir.solver.layout import layout_for
from spatialsir.solver.method import checked_method, checked_times, warn_of_doubts, with_step
from spatialsir.solver.problem import Problem
from spatialsir.solver.run import Run, Stats
from spatialsir.solver.schemes import SCHEMES
from spatialsir.solver.stepper import Stepper
from spatialsir.solver.storage import ResultFile, read_run
from spatialsir.solver.timeline import Method, legs_of
from spatialsir.space.domain import Array

Progress = Callable[[float], object]
_NUMBERS_BETWEEN_WRITES = 1_000_000


def solve(
    problem: Problem,
    until: When,
    *,
    every: float = 1.0,
    scheme: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Simulate a problem to a day or date, saving at 0, `every`, 2·`every`, ... and `until`.

    scheme: without a domain "adaptive" (the default) or "rk4"; on one "split" (the default),
        "semi-implicit" or "semi-implicit-consistent".
    dt: the step, shortened where it does not divide the saved times. By default it follows from the
        model's rates. For the adaptive scheme it is the longest step.
    rtol: the adaptive scheme's relative tolerance, 1e-10 by default.
    out: a NetCDF file to stream the frames to. If it exists, `resume` goes on from its last frame
        and `force` replaces it.
    progress: called now and then with the day reached.
    """
    began, (compile_seconds, compilations) = time.perf_counter(), cache.effort()
    times = checked_times(problem, until, every)
    method = with_step(checked_method(problem, scheme, dt, rtol), problem, times[-1])
    if progress is not None and not callable(progress):
        raise InputError(f"`progress` is {progress!r}. Give a function of the day, such as print.")
    if resume and out is None:
        raise InputError("There is nothing to resume from. Give the result file as `out`.")
    file = None if out is None else ResultFile(out, problem, method, times, every, resume, force)
    method = file.method if file else method
    solver = _on_domain if problem.domain else _well_mixed
    totals, fields, steps, step = solver(problem, times, method, file, progress)
    spent, compiled = cache.effort()
    effort = time.perf_counter() - began - (spent - compile_seconds), spent - compile_seconds
    tolerance = method.rtol if method.scheme == "adaptive" else None
    stats = Stats(method.scheme, step, tolerance, steps, *effort, compiled - compilations)
    if file and problem.domain:
        return read_run(file.path, problem, stats)
    return Run(problem, times, totals, fields, stats)


def _well_mixed(
    problem: Problem,
    times: Array,
    method: Method,
    file: ResultFile | None,
    progress: Progress | None,
) -> tuple[Array, None, int, float | None]:
    system = problem._system
    totals = np.empty((len(system.equations.rows), 1, len(times)))
    legs = legs_of(problem, times, method) if method.scheme == "rk4" else None
    warn_of_doubts(problem, method, 0.0, times[-1])
    start = problem._initial.values
    steps = mixed.integrate(system, start, times, method, totals, 0, progress, legs)
    if file:
        file.rewrite(totals[:, 0])
    if progress:
        progress(float(times[-1]))
    return totals[:, 0], None, steps, legs.longest_step if legs else method.dt


def _on_domain(
    problem: Problem,
    times: Array,
    method: Method,
    file: ResultFile | None,
    progress: Progress | None,
) -> tuple[Array, Array, int, float]:
    assert problem.domain
    rows, nodes = len(problem._system.equations.rows), problem.domain.size
    room = 1 + _NUMBERS_BETWEEN_WRITES // (rows * nodes) if file else len(times)
    remedy = "Save less often with `every`, or stream to disk with out='run.nc'."
    limits.check_memory("saved frames", rows * room * nodes, remedy)
    whole_run = legs_of(problem, times, method)
    coarse = warn_of_doubts(problem, method, 0.0, times[-1])
    scheme = SCHEMES[method.scheme]
    stepper = Stepper(problem, scheme, layout_for(problem.domain, scheme.repairs_mesh, quiet=True))
    first, state = file.begin() if file else (0, None)
    legs = whole_run
    if state is not None:
        legs = legs_of(problem, times[first:], method)
        legs.saves[0] = 0
    totals, fields = np.empty((rows, room)), np.empty((rows, room, nodes))

    def paused(day: float, held: int) -> int:
        if file:
            file.append(totals[:, :held], fields[:, :held])
        if progress:
            progress(float(day))
        return 0 if file else held

    stepper.load(problem, state)
    stepper.advance(legs, totals, fields, paused)
    if not coarse and _may_get_crowded(problem):
        warn_if_coarse(problem, 0.0, times[-1], stepper.state())
    return totals, fields, int(whole_run.counts.sum()), whole_run.longest_step


def _may_get_crowded(problem: Problem) -> bool:
    """Whether births or movement can put more people at a node, and so sharpen the front there."""
    born = any(flow.source is None for flow in problem.model.flows)
    return born or not problem.diffusion.keys().isdisjoint(problem._roles.susceptible)
