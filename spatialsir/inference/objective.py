"""What a problem predicts for observations, and how that changes with its parameters."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import InputError
from spatialsir.inference.likelihood import Noise
from spatialsir.inference.observations import Observations
from spatialsir.solver.batch import Batch
from spatialsir.space.domain import Array


class Predictor:
    """Solves a point and its neighbours as one batch, for a value and a Jacobian together.

    Well-mixed members share their steps, so their differences are free of the step control's noise.
    """

    def __init__(
        self, batch: Batch, observations: Observations, names: list[str], bounds: Array
    ) -> None:
        self.batch, self.observations, self.names, self.bounds = batch, observations, names, bounds
        self.times = observations.times()
        if len(self.times) < 2:
            raise InputError(
                "All the observations are on day 0, so there are too few. Give later ones."
            )
        self._frames = [
            np.searchsorted(self.times, days) for days in (observations.days, observations.since)
        ]
        typical = np.abs([batch.problem.model.parameters[name] for name in names])
        self._least = 0.01 * np.where(typical > 0, typical, np.minimum(bounds[1] - bounds[0], 1))
        self._neighbours = np.eye(len(names) + 1)[:, 1:]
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
        totals, errors = self.batch.run(
            values, len(points), self.times, by_district=observations.by_district
        )
        self.failure = next(iter(errors.values()), "")
        chosen = np.arange(len(observations.values))
        now, before = (observations.gather(totals, frames, chosen) for frames in self._frames)
        return observations.predicted(
            self.batch.problem._system.with_constants(values), chosen, now, now - before
        )

    def _differences(self, point: Array) -> tuple[Array, Array]:
        high, scale = self.bounds[1], np.maximum(np.abs(point), self._least)
        steps = np.where(point + 1e-7 * scale <= high, 1e-7, -1e-7) * scale
        predicted = self.at(point + self._neighbours * steps)
        slopes = (predicted[:, 1:] - predicted[:, :1]) / steps
        return predicted[:, 0], np.where(np.isfinite(slopes), slopes, 0.0)

    def linearised(self, noise: Noise, point: Array) -> tuple[Array, Array]:
        """The residuals under a noise model, and their Jacobian."""
        (mean, slopes), observed = self(point), self.observations.values
        return noise.residuals(mean, observed), slopes * noise.slopes(mean, observed)[:, None]
