"""The result of `fit`: estimates, their uncertainty, and predictions."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from spatialsir.inference.estimate import Estimate
from spatialsir.inference.objective import Predictor
from spatialsir.models.calendar import When
from spatialsir.problem.problem import Problem
from spatialsir.timing.timeline import checked_times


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

    def __repr__(self) -> str:
        parts = [
            f"{name} = {self.values[name]:.6g} ({low:.4g} to {high:.4g})"
            for name, (low, high) in self.intervals.items()
        ]
        return f"<Fit {', '.join(parts)}; SSE {self.sse:.4g}, R² {self.goodness.explained:.4f}>"
