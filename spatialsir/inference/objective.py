"""What a problem predicts for observations, and how that changes with its parameters."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import InputError
from spatialsir.inference.observations import Observations
from spatialsir.solver.batch import Batch
from spatialsir.space.domain import Array


class Predictor:
    """Solves a point and its neighbours as one batch, for a value and a Jacobian together.

    Well-mixed members share their steps, so their differences are free of the step control's noise.
    """

    def __init__(self, batch: Batch, observations: Observations, names: list[str], bounds: Array) -> None:
        self.batch, self.observations, self.names, self.bounds = batch, observations, names, bounds
        self.times = observations.times()
        if len(self.times) < 2:
            raise InputError("All the observations are on day 0, so there are too few. Give later ones.")
        self._frames = [np.searchsorted(self.times, days) for days in (observations.days, observations.since)]
        self._typical = np.abs([batch.problem.model.parameters[name] for name in names])
        self._last: tuple[bytes, Array, Array] = (b"", np.zeros(0), np.zeros(0))
        self.failure = ""

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The predictions, and their derivatives by [observation, parameter]."""
        if point.tobytes() != self._last[0]:
            self._last = (point.tobytes(), *self._differences(point))
        return self._last[1:]

    def at(self, points: Array) -> Array:
        """The predictions by [observation, member], for parameters by [member, parameter]."""
        observations, values = self.observations, dict(zip(self.names, points.T, strict=True))
        totals, errors = self.batch.run(values, len(points), self.times, by_district=observations.by_district)
        self.failure = next(iter(errors.values()), "")
        chosen = np.arange(len(observations.values))
        now, before = (observations.gather(totals, frames, chosen) for frames in self._frames)
        return observations.predicted(self.batch.problem._system.with_constants(values), chosen, now, now - before)

    def _differences(self, point: Array) -> tuple[Array, Array]:
        low, high = self.bounds
        scale = np.maximum(np.abs(point), 1e-3 * np.where(self._typical > 0, self._typical, np.minimum(high - low, 1)))
        if self.batch.problem.domain:  # Each member is dear there, so the differences are one-sided.
            steps = np.where(point + 1e-7 * scale <= high, 1e-7, -1e-7) * scale
            predicted = self.at(np.vstack([point, point + np.diag(steps)]))
            return predicted[:, 0], np.nan_to_num((predicted[:, 1:] - predicted[:, :1]) / steps)
        above, below = (np.clip(point + sign * np.diag(1e-5 * scale), low, high) for sign in (1, -1))
        value, *_ = (predicted := self.at(np.vstack([point, above, below]))).T
        rise = predicted[:, 1 : 1 + len(point)] - predicted[:, 1 + len(point) :]
        return value, np.nan_to_num(rise / np.diag(above - below))
