"""Bounded least squares, and the ends of a profile-likelihood interval."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from spatialsir.arrays import Array

Linearise = Callable[[Array], tuple[Array, Array]]  # From a point to residuals and their Jacobian.
_MOST_TRIALS = 500
_MOST_PROFILE_POINTS = 20
# In the logarithm of each parameter. Longer first steps end in a local minimum more often.
_FIRST_RADIUS = 0.2
# One search stays within this factor of its start, and another follows if it ends at that wall.
# A single stray trial of a rate of a million a day would take minutes to solve.
_REACH = 100
_MOST_SEARCHES = 8


class Minimum(NamedTuple):
    """The best point found, its sum of squares, and whether the search came to rest."""

    point: Array
    cost: float
    converged: bool


def minimise(
    linearise: Linearise, start: Array, bounds: Array, tolerance: float, enough: float = 0.0
) -> Minimum:
    """Descend from `start`. A parameter whose two bounds are equal is held fixed.

    It stops at a relative step below `tolerance`, or when there is less than `enough` to gain.
    """
    residuals, _ = linearise(start)
    cost = float(residuals @ residuals)
    found = Minimum(start, cost, bool(np.isfinite(cost)))
    if not found.converged or (bounds[0] == bounds[1]).all():
        return found
    for _ in range(_MOST_SEARCHES):
        wall = _REACH * _sizes(found.point, bounds)
        found = _search(linearise, found, np.clip(bounds, -wall, wall), tolerance, enough)
        if (np.abs(found.point) < 0.99 * wall).all():
            return found
    return found._replace(converged=False)


def _sizes(point: Array, bounds: Array) -> Array:
    """How large each parameter is. One that is 0 takes its size from its bounds."""
    return np.where(point != 0, np.abs(point), np.clip(bounds[1] - bounds[0], 1e-100, 1))


class _Coordinates:
    """asinh(value / unit) for each free parameter, less a shift.

    That is a logarithm where the value is large, so a rate of 1e-7 and a head count of 1e5 are
    treated alike, and yet a parameter can reach 0 and cross it.
    """

    def __init__(self, start: Array, bounds: Array) -> None:
        self._start = start
        self._bounds = bounds
        self._free = bounds[0] < bounds[1]
        self._unit = 0.1 * _sizes(start, bounds)[self._free]
        # SciPy takes the size of the starting point for the first radius of its trust region.
        self._shift = np.arcsinh(start[self._free] / self._unit) - _FIRST_RADIUS

    def of(self, point: Array) -> Array:
        return np.asarray(np.arcsinh(point[self._free] / self._unit) - self._shift)

    def point(self, coordinates: Array) -> Array:
        point = self._start.copy()
        point[self._free] = self._unit * np.sinh(coordinates + self._shift)
        return point.clip(self._bounds[0], self._bounds[1])

    def chained(self, jacobian: Array, coordinates: Array) -> Array:
        """A Jacobian by the parameters, as one by the coordinates."""
        return np.asarray(jacobian[:, self._free] * self._unit * np.cosh(coordinates + self._shift))


def _search(
    linearise: Linearise, start: Minimum, bounds: Array, tolerance: float, enough: float
) -> Minimum:
    coordinates = _Coordinates(start.point, bounds)
    first = coordinates.of(start.point)

    @functools.lru_cache(maxsize=1)  # SciPy asks for the residuals and the Jacobian apart.
    def linearised(key: bytes) -> tuple[Array, Array]:
        at = np.frombuffer(key)
        is_first = key == first.tobytes()  # Which is solved already, but for round-off.
        residuals, jacobian = linearise(start.point if is_first else coordinates.point(at))
        return residuals, coordinates.chained(jacobian, at)

    found = least_squares(
        lambda at: linearised(at.tobytes())[0],
        first,
        jac=lambda at: linearised(at.tobytes())[1],
        bounds=(coordinates.of(bounds[0]), coordinates.of(bounds[1])),
        xtol=tolerance,
        # A gain of this share of the cost moves an estimate by far less than its standard error.
        ftol=max(tolerance, enough / max(start.cost, 1e-300)),
        # The gradient has the units of the data, so only one that all but vanishes may stop it.
        gtol=1e-15 if start.cost > 1e-6 else None,
        max_nfev=_MOST_TRIALS,
    )
    return Minimum(coordinates.point(found.x), 2 * float(found.cost), bool(found.success))


class _Probe(NamedTuple):
    """A point of a profile: how far out it is, and the root of its rise over that sought."""

    distance: float
    root: float


def profile_end(
    linearise: Linearise, best: Array, bounds: Array, index: int, guess: Array, rise: float
) -> float:
    """Where one parameter, with the others fitted again, has raised the sum of squares by `rise`.

    `guess` is the way there from `best` if the model were linear. The root of the rise is nearly
    linear in the distance, so the secant method needs few steps. A general root finder would need
    a bracket first, and could not start each fit from the one before.
    """
    least = np.sum(linearise(best)[0] ** 2)
    edge = bounds[int(guess[index] > 0), index]
    inside = _Probe(0.0, 0.0)
    outside: _Probe | None = None
    way = guess
    for attempt in range(_MOST_PROFILE_POINTS):
        room = (edge - best[index]) / way[index]
        if not room > 0:
            return float(edge)
        start = np.clip(best + min(room, 1) * way, bounds[0], bounds[1])
        fixed = bounds.copy()
        fixed[:, index] = start[index]
        found = minimise(linearise, start, fixed, 1e-8, 1e-4 * rise)
        way = found.point - best
        probe = _Probe(abs(way[index]), np.sqrt(np.maximum(found.cost - least, 0) / rise))
        if abs(probe.root - 1) < 2e-3:
            return float(found.point[index])
        if probe.root < 1 and room <= 1:
            return float(edge)
        if probe.root < 1:
            inside = probe
        else:
            outside = probe
        way = way * _next_distance(inside, outside, attempt) / probe.distance
    return float(best[index] + np.sign(guess[index]) * outside.distance if outside else edge)


def _next_distance(inside: _Probe, outside: _Probe | None, attempt: int) -> float:
    if outside is None:  # Go out along the secant from the best point, at most five times as far.
        return inside.distance / max(inside.root, 0.2)
    part = (1 - inside.root) / max(outside.root - inside.root, 1e-9)
    if attempt % 3 == 2 or attempt > 8 or not np.isfinite(outside.root):
        part = 0.5  # On a ridge that ends in a wall, the secant would only creep.
    return inside.distance + (outside.distance - inside.distance) * part
