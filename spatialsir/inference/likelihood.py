"""Noise models, each as residuals whose sum of squares the best fit makes least."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from spatialsir.arrays import Array

LIKELIHOODS = ("least-squares", "poisson", "negative-binomial")
_LEAST_MEAN = 1e-9


@dataclass(frozen=True)
class Noise:
    """Gaussian noise of standard deviation `scale`, or counts of variance μ + μ²/`dispersion`."""

    counts: bool
    scale: Array
    dispersion: float = np.inf

    def variance(self, mean: Array) -> Array:
        """The variance of each observation about its mean."""
        if not self.counts:
            return self.scale**2
        return np.asarray((mean := np.maximum(mean, 0) + _LEAST_MEAN) + mean**2 / self.dispersion)

    def residuals(self, mean: Array, observed: Array) -> Array:
        """Scaled differences, or for counts the signed roots of the deviances."""
        if not self.counts:
            return np.asarray((mean - observed) / self.scale)
        mean, size = np.maximum(mean, 0) + _LEAST_MEAN, self.dispersion
        deviance = _divergence(observed, mean)
        if np.isfinite(size):
            deviance = deviance - _divergence(observed + size, mean + size)
        return np.asarray(np.sign(mean - observed) * np.sqrt(2 * np.maximum(deviance, 0)))

    def derivatives(self, mean: Array, observed: Array) -> Array:
        """The derivative of each residual by its mean."""
        if not self.counts:
            return 1 / self.scale
        residuals, variance = self.residuals(mean, observed), self.variance(mean)
        far = np.abs(residuals) > 1e-4
        return np.where(
            far, (mean - observed) / (variance * np.where(far, residuals, 1)), variance**-0.5
        )


def _divergence(observed: Array, mean: Array) -> Array:
    """y·log(y/μ) - (y - μ), without cancellation where they are close."""
    return np.asarray(special.xlog1py(observed, (observed - mean) / mean) - (observed - mean))


def best_dispersion(mean: Array, observed: Array, parameters: int) -> float:
    """The negative binomial's most likely size, allowing for the parameters fitted
    (Cox and Reid).
    """
    mean = np.maximum(mean, 0) + _LEAST_MEAN

    def cost(logarithm: float) -> float:
        size = np.exp(logarithm)
        choices = special.gammaln(observed + size) - special.gammaln(size)
        odds = size * np.log1p(mean / size) + observed * np.log(mean + size)
        information = np.log(np.sum(mean / (1 + mean / size)))
        return float(np.sum(odds - choices) + parameters / 2 * information)

    return float(np.exp(optimize.minimize_scalar(cost, bounds=(-4, 14), method="bounded").x))
