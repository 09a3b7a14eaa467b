"""One pass over a quantity's rows, which knows at each only the rows up to it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from spatialsir.arrays import Array, Mask
from spatialsir.inference.tracking.growth import GROWTH, LEVEL, Growth
from spatialsir.inference.tracking.guide import Guide
from spatialsir.inference.tracking.oddities import Silences, far_from_the_rest
from spatialsir.inference.tracking.rows import WEEK, Rows
from spatialsir.inference.tracking.shares import Shares
from spatialsir.inference.tracking.weekdays import Weekdays

_LEAST_PEOPLE = 1e-4  # Of them all, for a part where the model has nobody.
_MOST_MEAN = 1e15  # Of a Poisson draw.
# An epidemic that is counted by the month or year is a slow one. The filters' own week is then so
# many real ones as a row is long, to this power.
_SLOWING = 0.8


class Estimate(NamedTuple):
    """By location: the count that is expected in a row, and the growth a week with its spread."""

    counts: Array
    growth: Array
    growth_deviation: Array


class Tracker:
    """`passing` goes through the rows. In between, the other methods are as of the latest."""

    def __init__(self, rows: Rows, guide: Guide) -> None:
        self.rows = rows
        self.guide = guide
        self.expected = np.zeros(len(rows.parts))  # Of the latest row, before it was seen.
        self._row = -1
        self._weekdays = Weekdays()
        self._silences = Silences(len(rows.parts))
        self._has_begun = np.zeros(len(rows.parts), bool)
        self._unit = np.inf  # The filters' week, in real ones.
        first = np.nansum(np.maximum(rows.values[0], 0))
        self.growth = Growth(
            float(np.log(first + 0.5) - self._offsets(rows.since[0], rows.days[:1])[0])
        )
        people = np.maximum(guide.people, _LEAST_PEOPLE * guide.people.sum() or 1.0)
        self.shares = Shares(people) if len(people) > 1 else None

    def passing(self) -> Iterator[int]:
        """Take each row, and give its index."""
        rows = self.rows
        for self._row in range(len(rows.days)):
            row = self._row
            weeks = (rows.days[row] - rows.since[row]) / WEEK
            self._unit = min(self._unit, max(weeks, 1.0) ** _SLOWING)
            if row:
                self._advance(weeks / self._unit)
            offset = float(self._offsets(rows.since[row], rows.days[row : row + 1])[0])
            self.expected = np.exp(self.log_levels() + offset)
            self._take(rows.values[row], offset, weeks)
            estimate = self.estimate(weekday=False)
            parts = slice(len(rows.parts))
            self.guide.follow(row, estimate.counts[parts], estimate.growth[parts])
            yield row

    def estimate(self, weekday: bool = True) -> Estimate:
        """What is believed of the latest row."""
        day = self.rows.days[self._row : self._row + 1]
        offset = self._offsets(self.rows.since[self._row], day)[0]
        offset -= 0.0 if weekday else self._weekdays.offsets(day)[0]
        mean, variance = self.growth.mean, self.growth.variance
        log_shares, leads, variances = np.zeros((3, 1))
        if self.shares:
            log_shares, leads = np.pad(self.shares.mean, ((0, 0), (0, 1)))
            variances = np.append(self.shares.variance[1], 0.0)
        counts = np.exp(mean[LEVEL] + offset + log_shares)
        deviation = np.sqrt(variance[GROWTH] + variances)
        return Estimate(counts, (mean[GROWTH] + leads) / self._unit, deviation / self._unit)

    def paths(
        self, days: Array, count: int, random: np.random.Generator, is_guided: bool = True
    ) -> Array:
        """The logarithm of the level, the growth and the noise, each by [sample, day, part]."""
        weeks = np.diff(days, prepend=self.rows.days[self._row]) / WEEK / self._unit
        shared, own = np.zeros(len(days)), np.zeros((len(days), len(self.rows.parts)))
        if is_guided:
            shared, own = self._bends(self._row, days)
        paths = self.growth.paths(count, weeks, shared, random)[..., None]
        if self.shares:
            local = self.shares.paths(count, weeks, own, self._cases, random)
            noisy = local[0] + local[2]
            local[0] -= logsumexp(local[0], axis=-1, keepdims=True)
            local[2] = noisy - logsumexp(noisy, axis=-1, keepdims=True) - local[0]
            paths = paths + local
        paths[GROWTH] /= self._unit
        return paths

    def drawn(self, days: Array, count: int, random: np.random.Generator) -> Array:
        """Counts on some later days, by [sample, day, location]."""
        level, _, noise = self.paths(days, count, random)
        offsets = self._offsets(self.rows.days[self._row], days)
        means = np.exp(np.minimum(level + noise + offsets[:, None], np.log(self._most)))
        counts = random.poisson(means).astype(float)
        if not self.shares:
            return counts
        has_begun = ~np.isnan(self.rows.values[: self._row + 1]).all(axis=0)
        return np.dstack([counts, counts[..., has_begun].sum(axis=-1)])

    def log_levels(self) -> Array:
        """The logarithm of each part's count a week."""
        return np.asarray(self.growth.mean[LEVEL] + self._log_shares())

    @property
    def _cases(self) -> float:
        return float(np.exp(self.growth.mean[LEVEL]))

    @property
    def _most(self) -> Array:
        """No count passes a part's people, unless they are too few to be true, if scaled."""
        most_seen = np.nan_to_num(self.rows.values[: self._row + 1]).max(axis=0)
        return np.where(self.guide.people > 2 * most_seen + 2, self.guide.people, _MOST_MEAN)

    def _log_shares(self) -> Array:
        return self.shares.mean[0] if self.shares else np.zeros(1)

    def _offsets(self, since: float, days: Array) -> Array:
        """From the logarithm of the level a week to that of the count on each of some days."""
        lengths = np.diff(days, prepend=since) / WEEK if self.rows.quantity.is_count else 1.0
        return np.asarray(np.log(lengths) + self._weekdays.offsets(days))

    def _bends(self, row: int, days: Array) -> tuple[Array, Array]:
        shared, own = self.guide.bends(row, days)
        return shared * self._unit, own * self._unit

    def _advance(self, weeks: float) -> None:
        shared, own = self._bends(self._row - 1, self.rows.days[self._row : self._row + 1])
        if self.shares:
            self.shares.advance(weeks, own[0], self._cases)
        self.growth.advance(weeks, float(shared[0]))

    def _take(self, counts: Array, offset: float, weeks: float) -> None:
        day = float(self.rows.days[self._row])
        is_seen = counts >= 0
        total = np.nan
        if is_seen.any():
            total = counts[is_seen].sum() / np.exp(self._log_share_of(is_seen))
        if not self._weekdays.is_closed(day):
            believed = self._silences.as_gaps(counts, self.expected, weeks * WEEK)
            self._correct(believed, offset, weeks / self._unit)
        if self.rows.quantity.is_count:  # How many are ill has no weekdays.
            self._weekdays.take(day, total)

    def _correct(self, counts: Array, offset: float, weeks: float) -> None:
        """Parts that are new, or far from the rest, leave the others' levels as they are."""
        is_seen = counts >= 0
        is_usual = is_seen
        if (is_seen & self._has_begun).any():
            is_usual = is_seen & self._has_begun
            is_usual &= ~far_from_the_rest(np.where(is_usual, counts, np.nan), self.expected)
        self._has_begun |= is_seen
        if is_seen.any():
            seen = self._log_share_of(is_usual)
            self.growth.correct(float(counts[is_usual].sum()), offset + seen, weeks)
        if self.shares:
            self.growth.shift(*self.shares.correct(counts, is_usual, weeks))

    def _log_share_of(self, parts: Mask) -> float:
        log_shares = self._log_shares()
        return float(logsumexp(log_shares[parts]) - logsumexp(log_shares))
