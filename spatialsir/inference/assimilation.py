"""`assimilate`: following an epidemic day by day with an ensemble Kalman filter."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialsir.errors import (
    InputError,
    checked_seed,
    finite,
    listed,
    one_of,
    positive,
    shown,
    warn,
    whole,
)
from spatialsir.inference import counting
from spatialsir.inference.ensemble import Draw, Ensemble, drawn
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
        That of a susceptible compartment is of its population's size, which is then learnt too.
    inflation: widens the ensemble by this factor before each analysis.
    localisation: a district's count corrects the state within twice this many km of it. The default
        is twice the width of an average district.
    resume: an earlier result to go on from. Observations up to its last day are passed over.
    """
    if resume is not None:
        _check_same(checked_problem(problem), resume)
    earlier = resume._history.series(problem) if resume else None
    observations = Observations(checked_problem(problem), observed, earlier)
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
        ensemble, history, observations = _resumed(resume, observations)
        method = resume._method
    elif not isinstance(spread, Mapping) or not spread:
        raise InputError(
            f"`spread` is {shown(spread)}, so the members would all be alike. "
            f"Give, say, {{'beta': 0.05, 'I': 5}}."
        )
    else:
        method = with_step(
            checked_method(problem, scheme, dt, None), problem, observations.days.max()
        )
        # A fresh seed is noted too, as resuming may have to draw the members again.
        seed = checked_seed(secrets.randbits(48) if seed is None else seed)
        draw = Draw(_plain_spread(spread), whole("`members`", members, 2), length, seed or 0)
        ensemble, history = drawn(problem, draw), History()
    batch = Batch(problem, method, threads)
    warn_of_doubts(problem, method, 0.0, observations.days.max(initial=ensemble.day))
    _Filter(ensemble, batch, observations, errors, inflation, length).run(history)
    return Assimilation(ensemble, history, method, observations.dated, threads)


def _plain_spread(spread: Mapping[str, float]) -> dict[str, float]:
    return {name: finite(f"The spread of {name}", value) for name, value in spread.items()}


def _resumed(
    earlier: Assimilation, observations: Observations
) -> tuple[Ensemble, History, Observations]:
    """Where to go on from, so that every count covers what it would in an unbroken run.

    Until its second row comes, nobody knows what a series' first covers. If that turns out to
    matter, the filter starts again from the same members.
    """
    ensemble, history = earlier._ensemble.copy(), earlier._history.copy()
    shape = ensemble.totals(observations.by_district).shape
    if ensemble.day not in ensemble.moved or ensemble.moved[ensemble.day].shape != shape:
        ensemble.moved = {ensemble.day: np.zeros(shape)}
    straddling = (observations.since < ensemble.day) & (observations.days > ensemble.day)
    unknown = straddling & ~np.isin(observations.since, list(ensemble.moved))
    misread = any(
        len(history.rows.get(key, ())) == 1
        and len(days) > 1
        and counting.interval_starts(days, ensemble.problem.start)[0]
        for key, days in observations.count_days.items()
    )
    still_given = {row["quantity"] for row in history.predictions} <= observations.quantities.keys()
    if (unknown.any() or misread) and ensemble.draw and still_given:
        return drawn(ensemble.problem, ensemble.draw), History(), observations
    if unknown.any():
        first = int(unknown.argmax())
        warn(
            f"The {observations.keys[first]!r} of day {observations.days[first]:g} counts from day "
            f"{observations.since[first]:g}, of which the resumed ensemble has no record, so it is "
            "left out. To use it, assimilate again without `resume`."
        )
    return ensemble, history, observations.without(unknown)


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
        moved = ensemble.moved
        moved.setdefault(ensemble.day, np.zeros_like(ensemble.totals(by_district)))
        for day in times[1:] if history.days else times:
            chosen = np.flatnonzero(observations.days == day)
            if day > (before := ensemble.day):
                totals = ensemble.advance(self.batch, np.array([before, day]), by_district)
                moved[day] = moved[before] + totals[:, :, 1] - totals[:, :, 0]
            if len(chosen):
                starts, frames = np.unique(observations.since[chosen], return_inverse=True)
                new = observations.gather(
                    np.stack([moved[day] - moved[s] for s in starts], axis=2), frames, chosen
                )
                predicted = self._analyse(chosen, new)
                history.record(
                    ensemble, observations.table().iloc[chosen].assign(predicted=predicted)
                )
        seen = {key: days[days <= ensemble.day] for key, days in observations.row_days.items()}
        history.rows |= {key: days.tolist() for key, days in seen.items()}
        open_since = {0.0, ensemble.day, *(days[-1] for days in history.rows.values() if days)}
        ensemble.moved = {float(day): moved[day] for day in sorted(open_since & moved.keys())}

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
