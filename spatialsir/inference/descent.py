"""Bounded least squares by the Levenberg-Marquardt method.

SciPy's `least_squares` finds the same minima, but each of its iterations costs more than our
solves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialsir.space.domain import Array

_MOST_TRIALS = 500


class Minimum(NamedTuple):
    """The best point found, its sum of squares, and whether the search came to rest."""

    point: Array
    cost: float
    converged: bool


def _step(curvature: Array, gradient: Array, radius: float) -> Array:
    """The Gauss-Newton step, damped until it is no longer than the radius."""
    values, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ gradient
    values = np.maximum(values, 0) + 1e-15 * values[-1] + 1e-300
    for _ in range(30):
        step = along / values
        if (length := np.sqrt(step @ step)) <= 1.1 * radius:
            break
        values = values + (length / radius - 1) * length**2 / (step @ (step / values))
    return np.asarray(-vectors @ step)


def minimise(
    linearise: Callable[[Array], tuple[Array, Array]],
    start: Array,
    bounds: Array,
    tolerance: float,
    enough: float = 0.0,
) -> Minimum:
    """Descend from `start`, given the residuals and their Jacobian at any point in the bounds.

    It stops at a relative step below `tolerance`, or when there is less than `enough` to gain.
    """
    (low, high), point, radius = bounds, start, 0.5
    # Steps are relative, so that a rate of 1e-7 and a head count of 1e5 are treated alike.
    least = np.where(start != 0, 0.1 * np.abs(start), 0.1 * np.clip(high - low, 1e-100, 1))
    residuals, jacobian = linearise(point)
    cost = residuals @ residuals
    for _ in range(_MOST_TRIALS if np.isfinite(cost) else 0):
        unit = np.maximum(np.abs(point), least)
        gradient, scaled = residuals @ jacobian * unit, jacobian * unit
        # Coleman and Li's term slows the approach to a bound, and vanishes at a minimum inside.
        room = np.where(gradient > 0, point - low, high - point) / unit
        free = room > tolerance
        curvature = (scaled * free).T @ (scaled * free) + np.diag(
            np.abs(gradient) / np.where(free, room, 1)
        )
        trial = np.clip(point + unit * _step(curvature, gradient * free, radius), low, high)
        step = (trial - point) / unit
        promised, length = -2 * gradient @ step - np.sum((scaled @ step) ** 2), np.sqrt(step @ step)
        if not length > tolerance or 0 <= promised < 1e-4 * tolerance * cost + enough:
            return Minimum(point, float(cost), True)
        new_residuals, new_jacobian = linearise(trial)
        gained = cost - new_residuals @ new_residuals
        if gained > 0:
            point, residuals, jacobian, cost = (
                trial,
                new_residuals,
                new_jacobian,
                new_residuals @ new_residuals,
            )
        if not gained > 0.25 * abs(promised):
            radius = length / 3
        elif gained > 0.75 * promised:
            radius = max(radius, 2 * length)
    return Minimum(point, float(cost), False)


def profile_end(
    linearise: Callable[[Array], tuple[Array, Array]],
    best: Array,
    bounds: Array,
    index: int,
    guess: Array,
    rise: float,
) -> float:
    """Where one parameter, with the others fitted again, has raised the sum of squares by `rise`.

    `guess` is the way there from `best` if the model were linear. The root of the rise is nearly
    linear in the distance, so the secant method needs few steps.
    """
    least, edge = np.sum(linearise(best)[0] ** 2), bounds[int(guess[index] > 0), index]
    inside, outside, way = (0.0, 0.0), None, guess
    for attempt in range(20):
        if not (room := (edge - best[index]) / way[index]) > 0:
            break
        start, fixed = np.clip(best + min(room, 1) * way, *bounds), bounds.copy()
        fixed[:, index] = start[index]
        found = minimise(linearise, start, fixed, 1e-8, 1e-4 * rise)
        way = found.point - best
        distance, root = abs(way[index]), np.sqrt(np.maximum(found.cost - least, 0) / rise)
        if abs(root - 1) < 2e-3:
            return float(found.point[index])
        if root < 1 and room <= 1:
            break
        inside, outside = ((distance, root), outside) if root < 1 else (inside, (distance, root))
        (near, low), (far, high) = (inside, outside) if outside else ((0.0, 0.0), inside)
        part = (1 - low) / max(high - low, 0.2 * (not outside), 1e-9)
        if outside and (attempt % 3 == 2 or attempt > 8 or not np.isfinite(high)):
            part = 0.5  # On a ridge that ends in a wall, the secant would only creep.
        way = way * (near + (far - near) * part) / distance
    else:
        return float(best[index] + np.sign(guess[index]) * outside[0] if outside else edge)
    return float(edge)
