"""How well a fit fits, and whether its errors are of the kind that its intervals assume."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialsir.arrays import Array
from spatialsir.inference.likelihood import Noise
from spatialsir.inference.observations import Observations

_BY_CHANCE = 1e-5  # So seldom may a right model draw a warning.
_OVERDISPERSED = 2.0
_POORLY_EXPLAINED = 0.95
_TRIFLING = 1e-3  # Errors below this share of the data are the solver's, or those of rounding.
# Log-likelihood ratios for errors that grow with the mean. Counts are expected to have them.
_EVIDENCE_FOR_COUNTS, _EVIDENCE = 0.0, 10.0
_TRY_STARTS = (
    "It may be in a local minimum: try more starts, such as starts=16. If that fits no better, "
    "the model lacks something."
)


@dataclass(frozen=True)
class Goodness:
    """How well a fit matches its data.

    chi_square: the squared residuals over their variances, for each degree of freedom. It is near 1
        if the model and its errors are right. For least squares the variances are those of `error`.
    explained: R², the share of the variance within the series that the model accounts for.
    autocorrelation: of each residual with the next in its series. It is near 0 for noise, and near
        1 where the curve runs above or below the data for long stretches.
    """

    chi_square: float
    explained: float
    autocorrelation: float


def goodness_of(observations: Observations, noise: Noise, mean: Array, parameters: int) -> Goodness:
    """The goodness of the fitted values `mean`."""
    observed, series = observations.values, _series_of(observations)
    # One case where a thousandth was expected must not outweigh a whole table.
    variance = np.maximum(noise.variance(mean), 1.0) if noise.counts else noise.variance(mean)
    residuals = (observed - mean) / np.sqrt(variance)
    level = (np.bincount(series, observed) / np.bincount(series))[series]
    scatter = np.sum(((observed - level) / noise.scale) ** 2)
    missed = np.sum(((observed - mean) / noise.scale) ** 2)
    neighbours = (residuals[1:] * residuals[:-1])[series[1:] == series[:-1]]
    return Goodness(
        chi_square=float(residuals @ residuals / (len(observed) - parameters)),
        explained=float(1 - missed / scatter) if scatter else np.nan,
        autocorrelation=float(neighbours.sum() / max(residuals @ residuals, 1e-300)),
    )


def misfit(
    observations: Observations, noise: Noise, mean: Array, parameters: int, goodness: Goodness
) -> str | None:
    """What is wrong with a fit and what to try, if its intervals cannot be trusted."""
    observed, freedom = observations.values, len(observations.values) - parameters
    if np.abs(observed - mean).max() <= _TRIFLING * np.abs(observed).max():
        return None
    untrusted = "so its intervals are too narrow."
    poisson = noise.counts and np.isinf(noise.dispersion)
    unlikely = special.chdtrc(freedom, freedom * goodness.chi_square) < _BY_CHANCE
    if poisson and unlikely and goodness.chi_square > _OVERDISPERSED:
        return (
            f"The fit misses the counts by more than Poisson noise does: χ² is "
            f"{goodness.chi_square:,.1f} for each degree of freedom, {untrusted} {_TRY_STARTS} "
            "If the counts only scatter more, use likelihood='negative-binomial'."
        )
    if _is_systematic(goodness, len(observed)):
        return (
            f"The fit is poor: it explains {max(goodness.explained, 0):.0%} of the variance, and "
            f"its residuals have an autocorrelation of {goodness.autocorrelation:.2f}, {untrusted} "
            f"{_TRY_STARTS}"
        )
    if not noise.counts and (key := _growing_errors(observations, mean)):
        return (
            f"The errors of {key!r} grow with its size, as those of counts do, but least squares "
            f"takes them to be alike, {untrusted} Use likelihood='poisson' or 'negative-binomial'."
        )
    return None


def _series_of(observations: Observations) -> Array:
    """A number for each row's series. Those of one series stand together, in order."""
    keys, districts = observations.keys, observations.districts
    return np.append(0, np.cumsum((keys[1:] != keys[:-1]) | (districts[1:] != districts[:-1])))


def _is_systematic(goodness: Goodness, count: int) -> bool:
    """Whether much is unexplained, and it is no noise. Or the data's mean would do better."""
    # For noise the autocorrelation has a standard deviation of 1/√n. A short series cannot reach
    # five of those, so a plainly smooth residual counts too.
    runs = goodness.autocorrelation > min(5 / np.sqrt(count), max(0.6, 2.5 / np.sqrt(count)))
    worse_than_flat = goodness.explained < -0.1
    return bool((runs and goodness.explained < _POORLY_EXPLAINED) or worse_than_flat)


def _growing_errors(observations: Observations, mean: Array) -> str | None:
    """A quantity whose residuals are likelier if their variance follows its mean."""
    for key, quantity in observations.quantities.items():
        own = observations.keys == key
        observed, fitted = observations.values[own], mean[own]
        squares = (observed - fitted) ** 2
        if own.sum() < 5 or not squares.any() or fitted.max() <= 0:
            continue
        size = np.maximum(fitted, 1e-3 * fitted.max())
        evidence = _likelihood_ratio(squares, size)
        whole = (observed >= 0).all() and (observed == np.round(observed)).all()
        scatters = np.mean(squares / np.maximum(size, 1)) > 0.3  # More than rounding leaves.
        like_counts = whole and scatters and quantity.is_count and np.ptp(size) > size.mean()
        if evidence > (_EVIDENCE_FOR_COUNTS if like_counts else _EVIDENCE):
            return key
    return None


def _likelihood_ratio(squares: Array, size: Array) -> float:
    """For normal errors whose variance is a power of `size`, against ones that are all alike."""

    def log_likelihood(power: float) -> float:
        scale = np.mean(squares / size**power)
        return float(-(len(size) * np.log(scale) + power * np.log(size).sum()) / 2)

    return max(map(log_likelihood, (0.5, 1.0, 2.0))) - log_likelihood(0.0)
