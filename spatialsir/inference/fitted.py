"""The result of `fit`: estimates, their uncertainty, and predictions."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy import special

from spatialsir.inference.descent import profile_end
from spatialsir.inference.goodness import goodness_of
from spatialsir.inference.likelihood import Noise
from spatialsir.inference.objective import Predictor
from spatialsir.models.calendar import When
from spatialsir.solver.method import checked_times
from spatialsir.space.domain import Array


class Fit:
    """The result of `fit`.

    values: the estimates by name.
    sse: the sum of squared differences between the model and the data.
    goodness: how well it fits, as `.chi_square`, `.explained` and `.autocorrelation`.
    problem: the problem with the estimates in it.
    dispersion: the negative binomial's size, and infinite for the other likelihoods.
    """

    def __init__(self, predictor: Predictor, noise: Noise, point: Array) -> None:
        self._predictor, self._point, names = predictor, point, predictor.names
        (self._fitted, jacobian), observed = predictor(point), predictor.observations.values
        freedom = len(observed) - len(point)
        self.goodness = goodness_of(predictor.observations, noise, self._fitted, len(point))
        if not noise.counts:
            misfit = np.sum(noise.residuals(self._fitted, observed) ** 2) / freedom
            noise = dataclasses.replace(noise, scale=noise.scale * max(np.sqrt(misfit), 1e-150))
        self._noise, self.dispersion = noise, noise.dispersion
        self._factor = float(special.stdtrit(freedom, 0.975))
        self._covariance = _inverse_information(
            jacobian / np.sqrt(noise.variance(self._fitted))[:, None]
        )
        self.values = dict(zip(names, point.tolist(), strict=True))
        self.sse = float(np.sum((self._fitted - observed) ** 2))
        self.problem = predictor.batch.problem.with_parameters(**self.values)

    @functools.cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Each estimate's 95% interval, by profile likelihood, which follows a curved ridge."""
        linearise, bounds = (
            functools.partial(self._predictor.linearised, self._noise),
            self._predictor.bounds,
        )

        def end(index: int, side: int) -> float:
            way = side * self._factor * self._covariance[index] / self._deviations()[index]
            if abs(way[index]) <= 1e-6 * abs(self._point[index]):  # Finer than the solver can tell.
                return float(np.clip(self._point + way, *bounds)[index])
            with np.errstate(all="ignore"):
                return profile_end(linearise, self._point, bounds, index, way, self._factor**2)

        return {name: (end(index, -1), end(index, 1)) for index, name in enumerate(self.values)}

    @functools.cached_property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the estimates."""
        return pd.DataFrame(self._correlations(), list(self.values), list(self.values))

    @functools.cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each observation, with the fitted value and the observed less the fitted."""
        table = self._predictor.observations.table()
        return table.assign(fitted=self._fitted, residual=table["observed"] - self._fitted)

    def predict(self, until: When | None = None, *, every: float | None = None) -> pd.DataFrame:
        """Each observed quantity over time, with the `low` and `high` of a 95% prediction band.

        The band holds the uncertainty of the estimates and the noise of a new observation. A count
        keeps step with its observed rows, or is over `every` days. It is never over a part of that.
        """
        old = self._predictor
        last = checked_times(
            self.problem, old.times[-1] if until is None else until, 1 if every is None else every
        )[-1]
        future = old.observations.ahead(last, every)
        mean, jacobian = Predictor(old.batch, future, old.names, old.bounds)(self._point)
        scale_of = dict(zip(old.observations.keys, self._noise.scale, strict=True))
        noise = dataclasses.replace(
            self._noise, scale=np.array([scale_of[key] for key in future.keys])
        )
        reach = self._factor * np.sqrt(
            np.abs(((jacobian @ self._covariance) * jacobian).sum(axis=1)) + noise.variance(mean)
        )
        low = np.where(mean >= 0, np.maximum(mean - reach, 0), mean - reach)
        return (
            future.table().drop(columns="observed").assign(fitted=mean, low=low, high=mean + reach)
        )

    def _deviations(self) -> Array:
        return np.asarray(np.sqrt(np.diag(self._covariance)) + 1e-300)

    def _correlations(self) -> Array:
        deviations = self._deviations()
        return np.asarray(np.clip(self._covariance / deviations / deviations[:, None], -1, 1))

    def __repr__(self) -> str:
        parts = (
            f"{k} = {v:.6g} ({self.intervals[k][0]:.4g} to {self.intervals[k][1]:.4g})"
            for k, v in self.values.items()
        )
        return f"<Fit {', '.join(parts)}; SSE {self.sse:.4g}, R² {self.goodness.explained:.4f}>"


def _inverse_information(weighted: Array) -> Array:
    """(JᵀJ)⁻¹, with a huge variance, not an error, in a direction that the data do not see."""
    sizes = np.maximum(np.abs(weighted).max(axis=0), 1e-100)
    _, singular, directions = np.linalg.svd(weighted / sizes, full_matrices=False)
    scaled = directions.T / np.maximum(singular, 1e-12) / sizes[:, None]
    return np.asarray(scaled @ scaled.T)
