"""`assimilate`: following an epidemic day by day with an ensemble Kalman filter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialsir.errors import InputError, finite, listed, one_of, positive, shown, whole
from spatialsir.inference.ensemble import Ensemble, drawn
from spatialsir.inference.filtered import Assimilation, History
from spatialsir.inference.kalman import denkf, gaspari_cohn
from spatialsir.inference.observations import Observations
from spatialsir.models.expression import Node, evaluate, number
from spatialsir.models.parser import parse_using
from spatialsir.solver.batch import Batch
from spatialsir.solver.description import describe
from spatialsir.solver.method import checked_method, checked_problem, warn_of_doubts, with_step
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array


def assimilate(
    problem: Problem,
    observed: Mapping[str, Any],
    *,
    error: Mapping[str, float | str],
    spread: Mapping[str, float] | None = None,
    members: int = 50,
    seed: int | None = 0,
    inflation: float = 1.0,
    localisation: float | None = None,
    resume: Assimilation | None = None,
    scheme: str | None = None,
    dt: float | None = None,
    threads: int | None = None,
) -> Assimilation:
    """Filter observations, given as for `fit`, into an ensemble of states and parameters.

    error: each series' standard deviation: a number, or an expression of `observed` and of the mean
        `predicted`. For counts, "1 + sqrt(predicted)" does not favour the low ones.
    spread: the initial standard deviation of compartments, in people, and of parameters to learn.
    inflation: widens the ensemble by this factor before each analysis.
    localisation: a district's count corrects the state within twice this many km of it. The default
        is twice the width of an average district.
    resume: an earlier result to go on from. Observations up to its last day are passed over.
    """
    observations = Observations(checked_problem(problem), observed)
    errors = _error_trees(observations, error)
    if finite("`inflation`", inflation) < 1:
        raise InputError(
            f"`inflation` is {inflation:g}, which would shrink the ensemble. "
            f"Give 1 or a little more."
        )
    length = (
        _default_length(problem)
        if localisation is None
        else positive("`localisation`", localisation)
    )
    if resume is not None:
        _check_same(problem, resume)
        ensemble, history, method = resume._ensemble.copy(), resume._history.copy(), resume._method
    elif not isinstance(spread, Mapping) or not spread:
        raise InputError(
            f"`spread` is {shown(spread)}, so the members would all be alike. "
            f"Give, say, {{'beta': 0.05, 'I': 5}}."
        )
    else:
        method = with_step(
            checked_method(problem, scheme, dt, None), problem, observations.days.max()
        )
        ensemble, history = (
            drawn(problem, spread, whole("`members`", members, 2), length, seed),
            History(),
        )
    batch = Batch(problem, method, threads)
    warn_of_doubts(problem, batch.method, 0.0, observations.days.max())
    _Filter(ensemble, batch, observations, errors, inflation, length).run(history)
    return Assimilation(ensemble, history, method, observations.dated, threads)


def _error_trees(observations: Observations, error: Any) -> dict[str, Node]:
    if not isinstance(error, Mapping) or (observations.quantities.keys() - error.keys()):
        raise InputError(
            f"`error` is {shown(error)}. Give a standard deviation for each of "
            f"{listed(observations.quantities)}."
        )
    trees = {}
    for key, value in error.items():
        what = f"error of {one_of('observed series', key, observations.quantities, '`error`')}"
        trees[key] = (
            parse_using(value, ["observed", "predicted"], f"the {what}")
            if isinstance(value, str)
            else number(positive(f"The {what}", value))
        )
    return trees


def _default_length(problem: Problem) -> float:
    if not (domain := problem.domain):
        return 1.0
    return float(
        2 * (domain.mass.sum() / (len(domain.districts) or 50)) ** (1 / domain.points.ndim)
    )


def _check_same(problem: Problem, earlier: Any) -> None:
    if not isinstance(earlier, Assimilation):
        raise InputError(
            f"`resume` is {shown(earlier)}. Give an earlier result, or open_ensemble(path)."
        )
    ours, theirs = problem, earlier._ensemble.problem
    if describe(ours)[0] != describe(theirs)[0] or not np.array_equal(
        ours._initial.values, theirs._initial.values
    ):
        raise InputError(
            "The ensemble to resume is of another problem. "
            "Give the same one, which is its `.problem`."
        )


class _Filter:
    def __init__(
        self,
        ensemble: Ensemble,
        batch: Batch,
        observations: Observations,
        errors: dict[str, Node],
        inflation: float,
        length: float,
    ) -> None:
        self.ensemble, self.batch, self.observations = ensemble, batch, observations
        self.errors, self.inflation = errors, inflation
        self.tapers = _tapers(ensemble.problem, length) if observations.by_district else None

    def run(self, history: History) -> None:
        ensemble, observations = self.ensemble, self.observations
        times, by_district = observations.times(ensemble.day), observations.by_district
        # What the model alone has moved by each day: a count of new cases must leave out
        # corrections.
        moved = {ensemble.day: np.zeros_like(ensemble.totals(by_district))}
        for day in times[1:] if history.days else times:
            chosen = np.flatnonzero(observations.days == day)
            if day > (before := ensemble.day):
                totals = ensemble.advance(self.batch, np.array([before, day]), by_district)
                moved[day] = moved[before] + totals[:, :, 1] - totals[:, :, 0]
            if len(chosen):
                since = np.maximum(observations.since[chosen], times[0])
                starts, frames = np.unique(since, return_inverse=True)
                new = observations.gather(
                    np.stack([moved[day] - moved[s] for s in starts], axis=2), frames, chosen
                )
                predicted = self._analyse(chosen, new)
                history.record(
                    ensemble, observations.table().iloc[chosen].assign(predicted=predicted)
                )

    def _analyse(self, chosen: Array, new: Array) -> Array:
        ensemble, observations = self.ensemble, self.observations
        now = observations.gather(
            ensemble.totals(observations.by_district)[:, :, None], 0 * chosen, chosen
        )
        system = ensemble.problem._system.with_constants(ensemble.parameters)
        predicted = observations.predicted(system, chosen, now, new).T
        if self.inflation != 1:
            ensemble.inflate(self.inflation)
            predicted = predicted + (self.inflation - 1) * (predicted - predicted.mean(axis=0))
        data = (
            predicted,
            observations.values[chosen],
            self._variances(chosen, predicted.mean(axis=0)),
        )
        taper: tuple[Any, Any] = (1.0, 1.0)
        if self.tapers:
            places = observations.districts[chosen]
            taper = self.tapers[0][places], self.tapers[1][np.ix_(places, places)]
        states = np.stack(
            [denkf(rows, *data, taper=taper) for rows in ensemble.states.swapaxes(0, 1)], axis=1
        )
        # A parameter is the same everywhere, so every district informs it in full.
        ensemble.accept(states, denkf(ensemble.values, *data))
        return np.asarray(predicted.mean(axis=0))

    def _variances(self, chosen: Array, predicted: Array) -> Array:
        values = {"observed": self.observations.values[chosen], "predicted": predicted}
        deviations = np.empty(len(chosen))
        for key, tree in self.errors.items():
            own = self.observations.keys[chosen] == key
            deviations[own] = (evaluate(tree, values) + 0 * predicted)[own]
            positive(
                f"The error of {key} on day {self.ensemble.day:g}", deviations[own].min(initial=1)
            )
        return deviations**2


def _tapers(problem: Problem, length: float) -> tuple[Array, Array]:
    """From each district, and last from the whole, to each node and to each other."""
    from scipy.spatial.distance import cdist

    domain, people = problem.domain, problem._capacity()
    assert domain
    weighted = domain.integrate(np.vstack([domain.points.T * people, people]), by_district=True)
    centres = (weighted[:2] / weighted[2]).T
    to_nodes, among = (
        gaspari_cohn(cdist(centres, others) / length) for others in (domain.points, centres)
    )
    # A total is taken to be independent of the districts' counts, which keeps the taper a
    # correlation.
    among = np.pad(among, (0, 1))
    among[-1, -1] = 1.0
    return np.vstack([to_nodes, np.ones(domain.size)]), among
