"""`fit`: the parameters that best explain observed series."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialsir.errors import (
    InputError,
    SolverError,
    checked_seed,
    listed,
    one_of,
    positive,
    shown,
    warn,
    whole,
)
from spatialsir.inference.descent import minimise
from spatialsir.inference.fitted import Fit
from spatialsir.inference.goodness import misfit
from spatialsir.inference.likelihood import LIKELIHOODS, Noise, best_dispersion
from spatialsir.inference.objective import Predictor
from spatialsir.inference.observations import Observations, constants_among
from spatialsir.solver.batch import Batch
from spatialsir.solver.method import checked_method, checked_problem, warn_of_doubts, with_step
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array

_TOO_ALIKE = 0.9995  # The correlation from which two estimates are reported as inseparable.


def fit(
    problem: Problem,
    observed: Mapping[str, Any],
    estimate: Mapping[str, tuple[float, float]],
    *,
    likelihood: str = "least-squares",
    error: Mapping[str, float] | None = None,
    starts: int = 1,
    seed: int | None = 0,
    scheme: str | None = None,
    dt: float | None = None,
    threads: int | None = None,
) -> Fit:
    """Estimate parameters within bounds, starting from the problem's own values.

    observed: by expression of totals, a series indexed by day or date, or a table with a column for
        each district. In the expression, `new(infection)` is that flow's count since the row
        before.
    likelihood: "least-squares", or for counts "poisson" or "negative-binomial".
    error: for least squares, how noisy each series is beside the others. The default is 1.
    starts: how many starts to try. The others are spread over the bounds, drawn with `seed`.

    A warning says if the result misfits, or if its errors are not those of the likelihood.
    """
    observations = Observations(checked_problem(problem), observed)
    start, bounds = _start_and_bounds(problem, estimate, len(observations.values))
    noise, names = _noise(observations, likelihood, error or {}), list(estimate)
    chosen, last = checked_method(problem, scheme, dt, None), observations.days.max()
    batch = Batch(problem, with_step(chosen, problem, last), threads)
    predictor = Predictor(batch, observations, names, bounds)
    point = _best_of(predictor, noise, _starts(start, bounds, whole("`starts`", starts), seed))
    # The default step follows the rates, so the estimates may call for another than the start did.
    method = (
        with_step(chosen, problem.with_parameters(**dict(zip(names, point, strict=True))), last)
        if batch.method.dt
        else chosen
    )
    if method != batch.method:
        predictor = Predictor(Batch(problem, method, threads), observations, names, bounds)
        point = _best_of(predictor, noise, [point])
    for _ in range(4 if likelihood == "negative-binomial" else 0):
        noise = dataclasses.replace(
            noise, dispersion=best_dispersion(predictor(point)[0], observations.values, len(point))
        )
        point = _best_of(predictor, noise, [point])
    result = Fit(predictor, noise, point)
    warn_of_doubts(result.problem, method, 0.0, last)
    mean, jacobian = predictor(point)
    complaint = misfit(observations, noise, mean, len(point), result.goodness)
    _warn_if_doubtful(result, jacobian, bounds, complaint)
    return result


def _start_and_bounds(problem: Problem, estimate: Any, count: int) -> tuple[Array, Array]:
    if not isinstance(estimate, Mapping) or not estimate:
        raise InputError(
            f"`estimate` is {shown(estimate)}. Give bounds, as in {{'beta': (0, 2)}}, for some of "
            f"{listed(problem.model.parameters)}."
        )
    start = constants_among(problem, estimate, "estimate")
    for name, pair in estimate.items():
        if np.shape(pair) != (2,) or np.array(pair).dtype.kind not in "if" or not pair[0] < pair[1]:
            raise InputError(
                f"The bounds of {name} are {shown(pair)}. Give a lower and a higher number."
            )
        if not pair[0] <= start[name] <= pair[1]:
            raise InputError(
                f"{name} starts at {start[name]:g}, outside its bounds {pair[0]:g} to {pair[1]:g}. "
                "Widen them, or change the start with with_parameters."
            )
    if count <= len(start):
        raise InputError(
            f"There are too few observations: {count}, for the {len(start)} parameters "
            f"{listed(start)}. Give at least {len(start) + 1}, or estimate fewer."
        )
    bounds = np.array(list(estimate.values()), float).T
    rates = [name in problem._system.equations.signs for name in start]
    bounds[0, rates] = np.maximum(bounds[0, rates], 0)
    return np.array(list(start.values())), bounds


def _noise(observations: Observations, likelihood: str, error: Mapping[str, float]) -> Noise:
    counts = one_of("likelihood", likelihood, LIKELIHOODS) != "least-squares"
    if not isinstance(error, Mapping):
        raise InputError(f"`error` is {shown(error)}. Give a number for each series, by its key.")
    if counts and error:
        raise InputError(f"The {likelihood} likelihood sets its own errors. Leave out `error`.")
    if counts and (lowest := observations.values.min()) < 0:
        raise InputError(
            f"A count on day {observations.days[observations.values.argmin()]:g} is {lowest:g}, "
            f"which the {likelihood} likelihood cannot give. "
            f"Use daily_counts(..., corrections='backdate')."
        )
    scales = {
        one_of("observed series", k, observations.quantities): positive(f"The error of {k}", v)
        for k, v in error.items()
    }
    noise = Noise(counts, np.array([scales.get(key, 1.0) for key in observations.keys]))
    return (
        dataclasses.replace(noise, dispersion=10.0) if likelihood == "negative-binomial" else noise
    )


def _starts(first: Array, bounds: Array, count: int, seed: int | None) -> list[Array]:
    """The problem's own values, then a Latin hypercube that leans low within wide bounds."""
    if count == 1:
        return [first]
    if not np.isfinite(bounds).all():
        raise InputError("Several starts are drawn within the bounds, so give finite ones.")
    random, (low, high) = np.random.default_rng(checked_seed(seed)), bounds
    strata = random.permuted(np.tile(np.arange(count - 1), (len(first), 1)), axis=1).T
    parts = (strata + random.random(strata.shape)) / (count - 1)
    return [first, *(low + (high - low) * parts ** np.where((low >= 0) & (high > 20 * low), 2, 1))]


def _best_of(predictor: Predictor, noise: Noise, starts: list[Array]) -> Array:
    linearise = functools.partial(predictor.linearised, noise)
    tolerance = 1e-7 if predictor.batch.problem.domain else 1e-9
    with np.errstate(all="ignore"):
        usable = (start for start in starts if np.isfinite(predictor(start)[0]).all())
        found = [minimise(linearise, start, predictor.bounds, tolerance) for start in usable]
    if not found:
        raise SolverError(
            f"The model gives no finite prediction at the start. "
            f"{predictor.failure} Try another start."
        )
    best = min(found, key=lambda each: each.cost)
    if not best.converged:
        warn("The fit stopped before it converged. Try other starts, or estimate fewer parameters.")
    return best.point


def _warn_if_doubtful(result: Fit, jacobian: Array, bounds: Array, complaint: str | None) -> None:
    names, correlations = list(result.values), result._correlations()
    for index, (name, value) in enumerate(result.values.items()):
        span = min(np.ptp(bounds[:, index]), result._deviations()[index])
        if not jacobian[:, index].any():
            warn(f"The observations do not depend on {name}, so the data cannot tell its value.")
        elif np.abs(bounds[:, index] - value).min() <= 1e-6 * abs(value) + 1e-6 * span:
            warn(
                f"The estimate of {name}, {value:.6g}, sits on a bound, so its interval is not "
                f"reliable. Widen the bounds if they allow. {complaint or ''}".rstrip()
            )
            complaint = None  # The bound may be its cause, so the two are said together.
        for other in np.flatnonzero(np.abs(correlations[index, :index]) > _TOO_ALIKE):
            warn(
                f"The data cannot tell {names[other]} and {name} apart: their correlation is "
                f"{correlations[index, other]:.4f}. Fix one of them, or observe another series."
            )
    if complaint:
        warn(complaint)
