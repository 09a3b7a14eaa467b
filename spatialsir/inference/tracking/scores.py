"""The forecast hubs' quantiles, their score, and the flat baseline."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array

LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])
MEDIAN = len(LEVELS) // 2
BANDS = {50: (6, -7), 90: (2, -3)}  # The indices of the ends, by what they should hold in percent.
_SUMS = 2000  # Of past changes, for the baseline beyond its first step.


def quantiles_of(samples: Array) -> Array:
    """Along a first axis of samples, which gives way to a last one of levels."""
    ordered = np.sort(np.moveaxis(samples, 0, -1), axis=-1)
    return ordered[..., (LEVELS * len(samples)).astype(int)]


def interval_score(quantiles: Array, observed: Array) -> Array:
    """Twice the mean pinball loss over a last axis of levels, which is the weighted interval score.

    See Bracher, Ray, Gneiting and Reich, Evaluating epidemic forecasts in an interval format, 2021.
    """
    excess = observed[..., None] - quantiles
    return np.asarray(2 * np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean(axis=-1))


def flat(values: Array, steps: int) -> Array:
    """The baseline by [step, location, level], from the values so far by [row, location].

    Its median is the last count, and its spread that of sums of past changes with either sign.
    """
    random = np.random.default_rng(len(values))  # It belongs to the data, and not to a seed.
    picks = random.permuted(np.tile((np.arange(_SUMS) + 0.5) / _SUMS, (steps, 1)), axis=1)
    quantiles = np.full((steps, values.shape[1], len(LEVELS)), np.nan)
    for location, series in enumerate(values.T):
        if (seen := series[~np.isnan(series)]).size:
            changes = np.diff(series)[~np.isnan(np.diff(series))]
            changes = np.sort(np.concatenate([changes, -changes])) if changes.size else np.zeros(1)
            sums = changes[(picks * len(changes)).astype(int)].cumsum(axis=0)
            spread = quantiles_of(sums.T)
            quantiles[:, location] = np.maximum(seen[-1] + (spread - spread[:, ::-1]) / 2, 0.0)
    return quantiles
