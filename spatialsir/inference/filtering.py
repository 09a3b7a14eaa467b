"""The ensemble Kalman filter's cycle: run to the next observations, then correct the members."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array, Integers, Number
from spatialsir.errors import positive
from spatialsir.inference.ensemble import Ensemble, widened
from spatialsir.inference.history import History
from spatialsir.inference.kalman import denkf, gaspari_cohn
from spatialsir.inference.observations import Observations
from spatialsir.models.expression import Node, evaluate
from spatialsir.problem.setup import Setup
from spatialsir.solver.batch import Batch


class Tuning(NamedTuple):
    """Each quantity's error as an expression, the inflation, and the length of localisation."""

    errors: Mapping[str, Node]
    inflation: float
    length: float


class _Tapers(NamedTuple):
    """From each district, and last from the whole, to each node and to each other."""

    to_nodes: Array
    among: Array


class Filter:
    """Moves an ensemble on through some observations, in place."""

    def __init__(
        self, ensemble: Ensemble, batch: Batch, observations: Observations, tuning: Tuning
    ) -> None:
        self._ensemble = ensemble
        self._batch = batch
        self._observations = observations
        self._tuning = tuning
        is_local = observations.breakdown.by_district
        self._tapers = _tapers(ensemble.setup, tuning.length) if is_local else None

    def run(self, history: History) -> None:
        """Go to the last observation, and add each analysis to the history."""
        ensemble, observations = self._ensemble, self._observations
        nothing = np.zeros_like(ensemble.totals(observations.breakdown))
        ensemble.moved.setdefault(ensemble.day, nothing)
        times = observations.times(ensemble.day)
        for day in times[1:] if history.days else times:  # A resumed filter has seen its own day.
            self._advance_to(day)
            chosen = np.flatnonzero(observations.days == day)
            if len(chosen):
                predicted = self._analyse(chosen)
                table = observations.table().iloc[chosen]
                history.record(ensemble, table.assign(predicted=predicted))
        for key, days in observations.row_days.items():
            history.rows[key] = days.tolist()  # The next count starts after any gaps at the end.
        passed = ([day for day in days if day <= ensemble.day] for days in history.rows.values())
        running = {0.0, ensemble.day, *(days[-1] for days in passed if days)}
        kept = sorted(running & ensemble.moved.keys())
        ensemble.moved = {float(day): ensemble.moved[day] for day in kept}

    def _advance_to(self, day: float) -> None:
        ensemble, before = self._ensemble, self._ensemble.day
        if day > before:
            times = np.array([before, day])
            totals = ensemble.advance(self._batch, times, self._observations.breakdown)
            ensemble.moved[day] = ensemble.moved[before] + totals[:, :, 1] - totals[:, :, 0]

    def _predicted(self, chosen: Integers) -> Array:
        """What each member would observe today, by [member, observation]."""
        ensemble, observations = self._ensemble, self._observations
        totals = ensemble.totals(observations.breakdown)
        now = observations.gather(totals[:, :, None], np.zeros_like(chosen), chosen)
        starts, frames = np.unique(observations.since[chosen], return_inverse=True)
        moved = [ensemble.moved[ensemble.day] - ensemble.moved[start] for start in starts]
        new = observations.gather(np.stack(moved, axis=2), frames, chosen)
        system = ensemble.setup.system.with_constants(ensemble.parameters)
        return observations.predicted(system, chosen, now, new).T

    def _analyse(self, chosen: Integers) -> Array:
        """Correct the members by some of today's observations. Return their mean prediction."""
        ensemble, inflation = self._ensemble, self._tuning.inflation
        predicted = self._predicted(chosen)
        if inflation != 1:
            ensemble.inflate(inflation)
            predicted = widened(predicted, inflation)
        expected: Array = predicted.mean(axis=0)
        observed = self._observations.values[chosen]
        variances = self._variances(chosen, expected)
        taper = self._taper(chosen)
        states = np.empty_like(ensemble.states)
        # A field at a time, so that the gain is never larger than one field times the observations.
        for row, group in np.ndindex(states.shape[1:3]):
            members = ensemble.states[:, row, group]
            states[:, row, group] = denkf(members, predicted, observed, variances, taper=taper)
        # A parameter is the same everywhere, so every district informs it in full.
        ensemble.accept(states, denkf(ensemble.values, predicted, observed, variances))
        return expected

    def _taper(self, chosen: Integers) -> tuple[Number, Number]:
        if not self._tapers:
            return 1.0, 1.0
        places = self._observations.districts[chosen]
        return self._tapers.to_nodes[places], self._tapers.among[np.ix_(places, places)]

    def _variances(self, chosen: Integers, predicted: Array) -> Array:
        values = {"observed": self._observations.values[chosen], "predicted": predicted}
        deviations = np.empty(len(chosen))
        for key, tree in self._tuning.errors.items():
            own = self._observations.keys[chosen] == key
            deviations[own] = np.broadcast_to(evaluate(tree, values), len(chosen))[own]
            what = f"The error of {key} on day {self._ensemble.day:g}"
            positive(what, deviations[own].min(initial=1))
        return deviations**2


def _tapers(setup: Setup, length: float) -> _Tapers:
    from scipy.spatial.distance import cdist

    sites = setup.sites
    if sites.coordinates:
        points = np.column_stack(list(sites.coordinates.values()))
        people = setup.capacity()
        moments = sites.integrate_by_district(points.T * people)
        centres = (moments / sites.integrate_by_district(people)).T
        to_nodes = gaspari_cohn(cdist(centres, points) / length)
        among = gaspari_cohn(cdist(centres, centres) / length)
    else:  # Nothing says which places are near, so a count corrects its own.
        to_nodes = among = np.eye(sites.size)
    # A total is taken to be independent of the districts' counts, which keeps the taper a
    # correlation.
    among = np.pad(among, (0, 1))
    among[-1, -1] = 1.0
    return _Tapers(np.vstack([to_nodes, np.ones(sites.size)]), among)
