"""The analysis step of Sakov and Oke's deterministic ensemble Kalman filter."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from spatialsir.arrays import Array
from spatialsir.errors import InputError

# The two pieces of Gaspari and Cohn's function, from the fifth power down.
_WITHIN_ONE = (-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1)
_BEYOND_ONE = (1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4)


def denkf(
    members: ArrayLike,
    predicted: ArrayLike,
    observed: ArrayLike,
    covariance: ArrayLike,
    *,
    taper: tuple[ArrayLike, ArrayLike] = (1.0, 1.0),
) -> Array:
    """Correct an ensemble by some observations.

    With the members' covariance C and the gain K = CHᵀ(HCHᵀ + R)⁻¹, their mean x moves by
    K(d - Hx), and their anomalies A by -KHA/2.

    Args:
        members: the ensemble, shaped (members, state).
        predicted: what each member would observe, shaped (members, observations).
        observed: the observations, d.
        covariance: that of their errors, R, as a matrix, its diagonal or one variance.
        taper: for localisation, factors on the covariances between observations and state, and on
            those among observations.

    Returns:
        The members after the analysis, in the same shape.

    Example:
        >>> ss.denkf([[0], [1], [2]], predicted=[0, 1, 2], observed=3, covariance=1).tolist()
        [[1.25], [2.0], [2.75]]
    """
    members = np.asarray(members, float)
    predicted = np.asarray(predicted, float)
    observed = np.atleast_1d(np.asarray(observed, float))
    errors = np.asarray(covariance, float)
    if predicted.ndim == 1:
        predicted = predicted[:, None]
    _check_shapes(members, predicted, observed, errors)
    if errors.ndim < 2:
        errors = errors * np.eye(observed.size)
    _check_values(members, predicted, observed, errors)
    cross_taper = np.asarray(taper[0])
    observation_taper = np.asarray(taper[1])

    # C has the square of the state's size, so only HC and HCHᵀ are formed.
    freedom = len(members) - 1
    anomalies = members - members.mean(axis=0)
    predicted_mean = predicted.mean(axis=0)
    predicted_anomalies = predicted - predicted_mean
    cross_covariance = cross_taper * (predicted_anomalies.T @ anomalies) / freedom
    spread = observation_taper * (predicted_anomalies.T @ predicted_anomalies) / freedom
    # Each member's innovation holds the mean's and its anomaly's, so one solve moves both.
    innovations = observed - predicted_mean - predicted_anomalies / 2
    weights = np.linalg.solve(spread + errors, innovations.T).T
    return members + weights @ cross_covariance


def _check_shapes(members: Array, predicted: Array, observed: Array, errors: Array) -> None:
    count = observed.size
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


def _check_values(members: Array, predicted: Array, observed: Array, errors: Array) -> None:
    are_finite = all(np.isfinite(each).all() for each in (members, predicted, observed, errors))
    if not are_finite or (np.diag(errors) < 0).any():
        raise InputError(
            "The analysis was given a value that is not finite, or a negative variance. "
            "Leave gaps out."
        )


def gaspari_cohn(distance: Array) -> Array:
    """A bell that is a valid correlation, and is 0 from a distance of 2 on."""
    near = np.polyval(_WITHIN_ONE, distance)
    # Both pieces are evaluated everywhere, so this one must not divide by a distance of 0.
    far = np.polyval(_BEYOND_ONE, distance) - 2 / (3 * np.maximum(distance, 1))
    return np.select([distance < 1, distance < 2], [near, far], 0.0)
