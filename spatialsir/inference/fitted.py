"""The result of `fit`: estimates, their uncertainty, and predictions."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spatialsir.analysis.reproduction import reproduction_number
from spatialsir.arrays import Array
from spatialsir.errors import SpatialsirWarning
from spatialsir.inference.estimate import Estimate
from spatialsir.inference.misfits import ranked
from spatialsir.inference.objective import Predictor
from spatialsir.markup import Row, figure, rows_as_html
from spatialsir.models.calendar import When
from spatialsir.problem.problem import Problem
from spatialsir.solver.solve import solve
from spatialsir.timing.timeline import checked_times

_TIMES = 60  # At which the reproduction number is given, at the least, if the days allow.
_STEP = 1e-5  # Of an estimate, for a derivative.
_WITHIN_90 = 1.645  # Standard deviations.


class Fit:
    """The result of `fit`.

    Attributes:
        values: the estimates by name.
        sse: the sum of squared differences between the model and the data.
        goodness: how well it fits.
        problem: the problem with the estimates in it.
        dispersion: the negative binomial's size, and infinite for the other likelihoods.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.values = dict(estimate.values)
        self.sse = float(np.sum((estimate.mean - estimate.predictor.observations.values) ** 2))
        self.goodness = estimate.goodness
        self.problem = problem.with_parameters(**self.values)
        self.dispersion = estimate.noise.dispersion
        self._estimate = estimate

    @functools.cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Each estimate's 95% interval, by profile likelihood, which follows a curved ridge."""
        end = self._estimate.interval_end
        return {name: (end(index, -1), end(index, 1)) for index, name in enumerate(self.values)}

    @functools.cached_property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the estimates."""
        return pd.DataFrame(self._estimate.correlations, list(self.values), list(self.values))

    @functools.cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each observation, with the fitted value and the observed less the fitted."""
        table = self._estimate.predictor.observations.table()
        fitted = self._estimate.mean
        return table.assign(fitted=fitted, residual=table["observed"] - fitted)

    @functools.cached_property
    def misfits(self) -> pd.DataFrame:
        """The districts or groups, from the worst: the sums `observed` and `predicted`, their
        `ratio`, and the `misfit`, which is the absolute errors as a share of the counts.
        """
        return ranked(self.residuals, "fitted", ["quantity", "district", "group"])

    @functools.cached_property
    def reproduction(self) -> pd.DataFrame:
        """By day, the effective `reproduction` number, with the `low` and `high` of a 90% band."""
        estimate, predictor = self._estimate, self._estimate.predictor
        method, last = predictor.batch.method, float(predictor.times[-1])
        every = max(1.0, last // _TIMES)

        def numbers(point: Array) -> pd.Series:
            problem = self.problem.with_parameters(
                **dict(zip(self.values, point.tolist(), strict=True))
            )
            with warnings.catch_warnings(action="ignore", category=SpatialsirWarning):
                run = solve(
                    problem, last, every=every, scheme=method.scheme, dt=method.dt, keep_groups=True
                )
                return pd.Series(reproduction_number(run), pd.Index(run.t, name="t"))

        best = numbers(estimate.point)
        steps = _STEP * np.maximum(np.abs(estimate.point), _STEP)
        steps = np.where(estimate.point + steps > predictor.bounds[1], -steps, steps)
        nearby = np.array([numbers(estimate.point + step) for step in np.diag(steps)])
        slopes = (nearby - best.to_numpy()).T / steps
        reach = _WITHIN_90 * np.sqrt(np.abs(((slopes @ estimate.covariance) * slopes).sum(axis=1)))
        low = (best - reach).clip(lower=0)
        return pd.DataFrame({"reproduction": best, "low": low, "high": best + reach})

    def predict(self, until: When | None = None, *, every: float | None = None) -> pd.DataFrame:
        """Each observed quantity over time.

        Args:
            until: the last day or date. The default is that of the last observation.
            every: the days between rows, which each count then covers. By default a count keeps
                step with its observed rows, and anything else is daily.

        Returns:
            A row for each quantity and time, with the `fitted` value, and the `low` and `high` of a
            95% band. That holds the uncertainty of the estimates and the noise of an observation.
        """
        estimate, old = self._estimate, self._estimate.predictor
        until = old.times[-1] if until is None else until
        last = checked_times(old.batch.setup, until, 1 if every is None else every)[-1]
        future = old.observations.ahead(last, every)
        mean, jacobian = Predictor(old.batch, future, old.names, old.bounds)(estimate.point)
        scale_of = dict(zip(old.observations.keys, estimate.noise.scale, strict=True))
        scales = np.array([scale_of[key] for key in future.keys])
        noise = dataclasses.replace(estimate.noise, scale=scales)
        from_estimates = np.abs(((jacobian @ estimate.covariance) * jacobian).sum(axis=1))
        reach = estimate.factor * np.sqrt(from_estimates + noise.variance(mean))
        low = np.where(mean >= 0, np.maximum(mean - reach, 0), mean - reach)
        table = future.table().drop(columns="observed")
        return table.assign(fitted=mean, low=low, high=mean + reach)

    def _repr_html_(self) -> str:
        return rows_as_html(overview_of(self), "Fit")

    def __repr__(self) -> str:
        parts = [
            f"{name} = {self.values[name]:.6g} ({low:.4g} to {high:.4g})"
            for name, (low, high) in self.intervals.items()
        ]
        return f"<Fit {', '.join(parts)}; SSE {self.sse:.4g}, R² {self.goodness.explained:.4f}>"


def overview_of(result: Fit) -> Iterator[Row]:
    """The estimates, and how well they fit."""
    for name, (low, high) in result.intervals.items():
        yield name, f"{result.values[name]:.8g}  (95%: {low:.5g} to {high:.5g})"
    yield "SSE", figure(result.sse)
    yield "rms error", figure(math.sqrt(result.sse / len(result.residuals)))
    explained = result.goodness.explained
    yield (
        "Variance explained",
        "none: the mean does better" if explained < 0 else f"{explained:.2%}",
    )
    yield "Residuals' autocorrelation", f"{result.goodness.autocorrelation:.2f}"
