"""Each part's share of the total, and how much faster than the total it grows.

As in `growth` there is a filter for each of some kinds of drift and noise. The parts have their own
states, and weigh the kinds together.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import logsumexp

from spatialsir.arrays import Array, Mask
from spatialsir.inference.tracking.counts import (
    Belief,
    Outliers,
    balanced,
    dealt,
    normalised,
    substeps,
)

_DRIFT, _NOISE, _TRUST = np.array(
    list(itertools.product((0.4, 1.0, 2.5), (0.015, 0.046, 0.14), (0, 1)))
).T
_LEAD_KEPT = 0.5  # Of a part's own growth, after a week.
_SHARE_STEP, _LEAD_STEP = 0.043, 0.078
_IMPORTED = 0.011  # The share of a week's cases that fall anywhere, as the people live.
_CLUSTERING = 0.33  # Cases come in chains, which adds this over their number to the variance.
_FIRST_SHARE, _FIRST_LEAD = 0.72, 0.34  # Standard deviations.
_JUMP = 1.0  # In the log share of a part that is new, or far from the rest.
_MEMORY = 0.76
_OUTLIERS = Outliers(chance=0.026, noise=0.97)
_AHEAD = 0.25
_TAILS = 0.63


class Shares:
    """The filters, from each part's share of the people. A state is a log share and its lead."""

    def __init__(self, people: Array) -> None:
        self._people = people / people.sum()
        mean = np.zeros((len(_DRIFT), len(people), 2))
        mean[..., 0] = np.log(self._people)
        first = np.diag([_FIRST_SHARE**2, _FIRST_LEAD**2])
        self._belief = Belief(mean, np.tile(first, (*mean.shape[:2], 1, 1)))
        self._evidence = np.zeros(len(_DRIFT))

    @property
    def mean(self) -> Array:
        """The log shares and the leads, each by part."""
        return np.asarray(np.einsum("k,kpi->ip", normalised(self._evidence), self._belief.mean))

    @property
    def variance(self) -> Array:
        """Theirs."""
        within = np.einsum("kpii->kpi", self._belief.covariance)
        between = (self._belief.mean - self.mean.T) ** 2
        return np.asarray(np.einsum("k,kpi->ip", normalised(self._evidence), within + between))

    def advance(self, weeks: float, bends: Array, cases: float) -> None:
        """Go on to the next row, with so many `cases` a week in all and the model's `bends`."""
        count, step = substeps(weeks)
        kept = _LEAD_KEPT**step
        carried = np.outer([step, 1], [step, 1]) * step * _LEAD_STEP**2
        for _ in range(count):
            lead = kept * self._belief.mean[..., 1] + _TRUST[:, None] * bends / count
            own = np.exp(self._belief.mean[..., 0] + step * lead)
            share = own + _IMPORTED * step * self._people
            jacobian = np.zeros_like(self._belief.covariance)
            jacobian[..., 0, 0] = own / share
            jacobian[..., 0, 1] = own / share * kept * step
            jacobian[..., 1, 1] = kept
            noise = np.zeros_like(jacobian) + _DRIFT[:, None, None, None] ** 2 * carried
            noise[..., 0, 0] += step * _share_variance(_DRIFT[:, None], cases * share)
            mean = np.stack([np.log(share), lead], axis=-1)
            self._belief = self._belief.moved(mean, jacobian, noise)
        self._evidence *= _MEMORY**weeks

    def correct(self, counts: Array, is_usual: Mask, weeks: float) -> tuple[float, float]:
        """Take the parts' counts, given the sum of the usual ones.

        Give what the other parts have added to the total's level and growth.
        """
        is_odd = (counts >= 0) & ~is_usual
        if (total := counts[is_usual].sum()) > 0:
            mean, covariance = self._belief
            expected = mean[..., 0] + np.minimum(covariance[..., 0, 0], 1.0) / 2
            offset = np.log(total) - logsumexp(expected[:, is_usual], axis=1, keepdims=True)
            covariance[:, is_odd, 0, 0] += _JUMP**2
            noise = _NOISE[:, None] / np.sqrt(min(weeks, 1.0))
            self._belief, likelihood = self._belief.corrected(counts, offset, noise, _OUTLIERS)
            # Neighbours err together, so many parts say less than their number.
            self._evidence += likelihood.sum(axis=1) * np.sqrt(min(weeks, 1.0) / len(counts))
            if is_odd.any():
                return self._renormalised(is_usual, mean)
        self._normalise()
        return 0.0, 0.0

    def _renormalised(self, parts: Mask, before: Array) -> tuple[float, float]:
        """Normalise, and give what some parts together have lost in log share and in lead."""
        self._normalise()
        weights = normalised(self._evidence)
        level, growth = weights @ (_together(before, parts) - _together(self._belief.mean, parts))
        return float(level), float(growth)

    def _normalise(self) -> None:
        mean = self._belief.mean
        mean -= _together(mean, np.ones(mean.shape[1], bool))[:, None]

    def paths(
        self, count: int, weeks: Array, bends: Array, cases: float, random: np.random.Generator
    ) -> Array:
        """The log share, the lead and the noise of a count, each by [sample, row ahead, part]."""
        kinds = random.permutation(dealt(normalised(self._evidence), count // 2)).repeat(2)
        log_share, lead = self._belief.drawn(kinds, random)
        shape = lead.shape
        tails = np.exp(_TAILS * random.standard_normal((count // 2, shape[1]))).repeat(2, axis=0)
        drift = _AHEAD * _DRIFT[kinds, None] * tails
        paths = np.empty((3, count, len(weeks), shape[1]))
        for row, length in enumerate(weeks.tolist()):
            parts, step = substeps(length)
            for _ in range(parts):
                lead = _LEAD_KEPT**step * lead + _TRUST[kinds, None] * bends[row] / parts
                lead += drift * _LEAD_STEP * np.sqrt(step) * balanced(random, shape)
                share = np.exp(log_share + step * lead) + _IMPORTED * step * self._people
                spread = np.sqrt(step * _share_variance(drift, cases * share))
                log_share = np.log(share) + spread * balanced(random, shape)
            noise = _NOISE[kinds, None] / np.sqrt(min(length, 1.0)) * balanced(random, shape)
            paths[:, :, row] = log_share, lead, noise
        return paths


def _share_variance(drift: Array, cases: Array) -> Array:
    return np.asarray((_SHARE_STEP * drift) ** 2 + _CLUSTERING / (1 + cases))


def _together(mean: Array, parts: Mask) -> Array:
    """The log share and the lead of some parts as one, by [filter, entry]."""
    log_share = logsumexp(mean[:, parts, 0], axis=1)
    weights = np.exp(mean[:, parts, 0] - log_share[:, None])
    return np.column_stack([log_share, (weights * mean[:, parts, 1]).sum(axis=1)])
