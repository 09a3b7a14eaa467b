"""The analysis step of Sakov and Oke's deterministic ensemble Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialsir.arrays import Array
from spatialsir.errors import InputError


def denkf(
    members: ArrayLike,
    predicted: ArrayLike,
    observed: ArrayLike,
    covariance: ArrayLike,
    *,
    taper: tuple[Any, Any] = (1.0, 1.0),
) -> Array:
    """The members after the analysis: their mean moves by K(d - Hx), their anomalies by -KHA/2.

    members: shaped (members, state).
    predicted: what each member would observe, shaped (members, observations).
    covariance: that of the observations' errors, as a matrix, its diagonal or one variance.
    taper: for localisation, factors on the covariances between observations and state, and among
        observations.
    """
    members, predicted, observed, errors = _checked(members, predicted, observed, covariance)
    anomalies, seen = members - members.mean(axis=0), predicted - predicted.mean(axis=0)
    cross = taper[0] * (seen.T @ anomalies) / (len(members) - 1)
    innovation = taper[1] * (seen.T @ seen) / (len(members) - 1) + errors
    misfit = observed - predicted.mean(axis=0) - seen / 2
    return np.asarray(members + np.linalg.solve(innovation, misfit.T).T @ cross)


def _checked(members: Any, predicted: Any, observed: Any, covariance: Any) -> tuple[Array, ...]:
    members, predicted, observed, errors = (
        np.asarray(each, float) for each in (members, predicted, observed, covariance)
    )
    observed, count = np.atleast_1d(observed), observed.size
    predicted = predicted[:, None] if predicted.ndim == 1 else predicted
    if (
        members.ndim != 2
        or len(members) < 2
        or predicted.shape != (len(members), *observed.shape)
        or errors.shape not in [(), (count,), (count, count)]
    ):
        raise InputError(
            f"The shapes {members.shape}, {predicted.shape}, {observed.shape} and {errors.shape} "
            f"do not fit. Give (members, state), (members, p), (p,) and (p, p), with two members "
            f"or more."
        )
    errors = errors if errors.ndim == 2 else errors * np.eye(count)
    if (
        not all(np.isfinite(each).all() for each in (members, predicted, observed, errors))
        or (np.diag(errors) < 0).any()
    ):
        raise InputError(
            "The analysis was given a value that is not finite, or a negative variance. "
            "Leave gaps out."
        )
    return members, predicted, observed, errors


def gaspari_cohn(distance: Array) -> Array:
    """A bell that is a valid correlation, and is 0 from a distance of 2 on."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], distance)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], distance) - 2 / (
        3 * np.maximum(distance, 1)
    )
    return np.where(distance < 1, near, np.where(distance < 2, far, 0.0))
