"""`solve`: one problem, on any domain."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.files import PathLike
from spatialsir.kernels import cache
from spatialsir.models.calendar import When
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.problem.setup import Setup
from spatialsir.remedies import in_python, option
from spatialsir.results.frames import Frames
from spatialsir.results.run import Run, Stats
from spatialsir.results.storage import ResultFile
from spatialsir.solver.integrators import checked_method, integrator_for, warn_before
from spatialsir.solver.protocol import Effort, Integrator, Members, Output
from spatialsir.timing.steps import with_step
from spatialsir.timing.timeline import checked_times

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
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Simulate a problem.

    Args:
        problem: what to solve.
        until: the last day or date.
        every: the days between saved frames. The last is at `until`, whatever this is.
        scheme: without a domain "adaptive" (the default) or "rk4"; on one "split" (the default),
            "semi-implicit" or "semi-implicit-consistent".
        dt: the step, shortened where it does not divide the saved times. By default it follows
            from the model's rates. For the adaptive scheme it is the longest step.
        rtol: the adaptive scheme's relative tolerance, 1e-10 by default.
        out: a NetCDF file to stream the frames to.
        resume: whether to go on from the last frame of `out`, if it exists.
        force: whether to replace `out`, if it exists.
        progress: a function that is called now and then with the day reached.

    Returns:
        The run. With `out`, its fields stay in the file until they are asked for.

    Example:
        >>> model = ss.models.sir(beta=0.3, gamma=0.1)
        >>> problem = ss.Problem(
        ...     model, {"S": 100, "I": "x < 1"}, domain=ss.Line(0, 50, 0.25), diffusion=1.0
        ... )
        >>> run = ss.solve(problem, until=60)
        >>> run["I"].shape, run.stats.scheme
        ((61, 201), 'split')
    """
    began = time.perf_counter()
    compiling_before, compilations_before = cache.effort()
    setup = setup_of(problem)
    times = checked_times(setup, until, every)
    method = with_step(checked_method(setup, scheme, dt, rtol), setup, times[-1])
    if progress is not None and not callable(progress):
        raise InputError(f"`progress` is {progress!r}. Give a function of the day, such as print.")
    if resume and out is None:
        raise InputError(f"There is nothing to resume from. Give the file as {option('out')}.")
    file = None if out is None else ResultFile(out, problem, method, times, every, resume, force)
    method = file.method if file else method
    integrator = integrator_for(setup, method)
    frames, effort = _run(integrator, setup, times, file, progress or (lambda _: None))
    compiling, compilations = cache.effort()
    compile_seconds = compiling - compiling_before
    stats = Stats(
        scheme=method.scheme,
        dt=effort.dt,
        rtol=method.rtol if method.is_adaptive else None,
        steps=effort.steps,
        seconds=time.perf_counter() - began - compile_seconds,
        compile_seconds=compile_seconds,
        compilations=compilations - compilations_before,
    )
    return Run(problem, frames, stats)


def _run(
    integrator: Integrator, setup: Setup, times: Array, file: ResultFile | None, progress: Progress
) -> tuple[Frames, Effort]:
    stream = file if integrator.streams else None
    totals, fields = _room(setup, len(times), integrator.streams, stream is not None)

    def paused(day: float, held: int) -> int:
        if stream and fields is not None:
            stream.append(totals[:, :, 0, :held], fields[:, :, :held])
        progress(float(day))
        return 0 if stream else held

    warn_before(integrator, setup, times[-1])
    members = _from_file(setup, stream) if stream else Members(setup)
    effort = integrator.advance(members, times, Output(totals, fields, paused))
    integrator.review(setup, times[-1])
    if stream:
        return stream.frames(), effort
    frames = Frames(times, setup.equations.rows, totals[:, :, 0], fields, setup.inputs.start)
    if file:  # Such a run is quicker to repeat than to resume.
        file.rewrite(frames)
    return frames, effort


def _room(
    setup: Setup, frames: int, has_fields: bool, streamed: bool
) -> tuple[Array, Array | None]:
    """Arrays for all the frames, or for those between two writes."""
    rows = len(setup.equations.rows)
    _, groups, sites = setup.initial.state.shape
    in_a_frame = rows * groups * sites
    room = 1 + _NUMBERS_BETWEEN_WRITES // in_a_frame if streamed else frames
    # The commands always stream.
    stream = f", or stream to disk with {option('out', 'run.nc')}" if in_python() else ""
    remedy = f"Save less often with {option('every')}{stream}."
    limits.check_memory("saved frames", room * in_a_frame, remedy)
    fields = np.empty((rows, groups, room, sites)) if has_fields else None
    return np.empty((rows, groups, 1, room)), fields


def _from_file(setup: Setup, file: ResultFile) -> Members:
    frame, state = file.begin()
    return Members(setup) if state is None else Members(setup, states=state[None], resumed_at=frame)
