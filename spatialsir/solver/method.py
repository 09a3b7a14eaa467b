"""Checking how a problem is to be solved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialsir import limits
from spatialsir.errors import InputError, one_of, positive, shown
from spatialsir.models.calendar import When, as_day
from spatialsir.solver.coarseness import warn_if_coarse, warn_of_mesh
from spatialsir.solver.layout import layout_for
from spatialsir.solver.problem import Problem
from spatialsir.solver.schemes import SCHEMES
from spatialsir.solver.steps import default_step
from spatialsir.solver.stops import warn_of_missed_switches
from spatialsir.solver.susceptible import warn_if_strays_move_the_run
from spatialsir.solver.timeline import Method, saved_times
from spatialsir.space.domain import Array

DEFAULT_RTOL = 1e-10
_MOST_DEFAULT_STEPS = 10_000_000


def checked_problem(problem: Any) -> Problem:
    """The argument, if it is a problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"{shown(problem)} is not a Problem. Make one: Problem(model, initial).")
    return problem


def checked_times(problem: Problem, until: When, every: float) -> Array:
    """The times to save at."""
    last = positive("`until`", as_day("`until`", until, checked_problem(problem).start))
    return saved_times(last, positive("`every`", every))


def checked_method(
    problem: Problem, scheme: str | None, dt: float | None, rtol: float | None
) -> Method:
    """The scheme and its settings, with the step left open if none was given."""
    schemes = list(SCHEMES) if problem.domain else ["adaptive", "rk4"]
    where = "a problem on a domain" if problem.domain else "a problem without a domain"
    scheme = one_of("scheme", schemes[0] if scheme is None else scheme, schemes, where)
    if rtol is not None and scheme != "adaptive":
        raise InputError(f"The scheme {scheme!r} has a fixed step, so no `rtol`. Set `dt` instead.")
    if rtol is not None and not 1e-14 <= positive("`rtol`", rtol) <= 0.1:
        raise InputError(f"`rtol` is {rtol:g}. Give a tolerance from 1e-14 to 0.1.")
    return Method(scheme, None if dt is None else positive("`dt`", dt), rtol or DEFAULT_RTOL)


def with_step(method: Method, problem: Problem, days: float) -> Method:
    """The method with the default step, where it needs a step and has none."""
    if method.dt or method.scheme == "adaptive":
        return method
    step_times_rate = SCHEMES[method.scheme].step_times_rate if problem.domain else 0.1
    dt = default_step(problem, step_times_rate)
    remedy = (
        f"The model's fastest rate calls for a step of {dt:.2g} days. If it is stiff, slow that "
        "rate or give a longer `dt`; the schemes on a domain are stable at any step."
    )
    limits.check("steps of the default length", days / dt, _MOST_DEFAULT_STEPS, remedy)
    return method._replace(dt=dt, step_times_rate=step_times_rate)


def stored_method(problem: Problem, settings: Mapping[str, Any]) -> Method:
    """The method that a result file holds."""
    method = checked_method(problem, settings["scheme"], settings["dt"], None)
    fraction = settings.get("step_times_rate")
    return method._replace(
        rtol=positive("The stored rtol", settings["rtol"]),
        step_times_rate=None if fraction is None else positive("The stored step", fraction),
    )


def warn_of_doubts(problem: Problem, method: Method, first: float, last: float) -> bool:
    """Give the warnings due before a run between two days. Return whether the grid is coarse."""
    warn_if_strays_move_the_run(problem)
    if not problem.domain:
        return False
    warn_of_mesh(problem.domain)
    layout_for(problem.domain, SCHEMES[method.scheme].repairs_mesh)
    if method.step_times_rate or not method.dt:
        warn_of_missed_switches(problem._system)
    return warn_if_coarse(problem, first, last)
