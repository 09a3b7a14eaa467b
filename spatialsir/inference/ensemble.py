"""An ensemble of states and parameters: drawing one, moving it on, and keeping it valid."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.errors import InputError, SolverError, not_negative, one_of, warn
from spatialsir.inference.observations import constants_among
from spatialsir.solver.batch import Batch
from spatialsir.solver.initial import drawn_on
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array, Domain

# Of its value before, what an update leaves of a quantity that must stay positive.
_LEAST_SHARE = 0.02
_WAVES = 24
_SHORTFALL = 0.9  # Of the spread that was asked for, the least that passes without a word.


class Draw(NamedTuple):
    """All that is needed to draw an ensemble again."""

    spread: dict[str, float]
    members: int
    length: float
    seed: int


@dataclass
class Ensemble:
    """`states[member, row, node]` and `values[member, parameter]` on a day.

    `moved` holds, for today and each day from which a count is still running, what the model alone
    had moved by then. A count of new cases must leave the filter's corrections out.
    """

    problem: Problem
    day: float
    states: Array
    learnt: list[str]
    values: Array
    draw: Draw | None = None
    moved: dict[float, Array] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Array]:
        """The learnt parameters by name."""
        return dict(zip(self.learnt, self.values.T, strict=True))

    def copy(self) -> Ensemble:
        """An ensemble that can be moved on without changing this one."""
        return dataclasses.replace(
            self, states=self.states.copy(), values=self.values.copy(), moved=dict(self.moved)
        )

    def totals(self, by_district: bool = False) -> Array:
        """People by [row, member], with districts last on request."""
        domain = self.problem.domain
        totals = (
            domain.integrate(self.states, by_district=by_district)
            if domain
            else self.states[..., 0]
        )
        return np.array(totals.swapaxes(0, 1))

    def advance(self, batch: Batch, times: Array, by_district: bool = False) -> Array:
        """Run every member from today through the times, and return their totals."""
        totals, errors = batch.run(
            self.parameters, len(self.states), times, self.states, by_district
        )
        if errors:
            raise SolverError(
                f"Member {min(errors)} of the ensemble failed: {errors[min(errors)]} Try a "
                f"smaller spread."
            )
        self.day = float(times[-1])
        return totals

    def accept(self, states: Array, values: Array) -> None:
        """Take updated members, with nothing negative and each node's head counts as they were.

        A head count may change only where its own size was given a spread.
        """
        floored = np.maximum(states, _LEAST_SHARE * self.states)
        uncertain = {*self.problem._roles.susceptible}.intersection(
            self.draw.spread if self.draw else ()
        )
        for population in _populations(self.problem):
            rows = self.problem._rows(population)
            heads = self.states[:, rows].sum(axis=1, keepdims=True)
            if uncertain.intersection(population):
                heads = np.maximum(states[:, rows].sum(axis=1, keepdims=True), _LEAST_SHARE * heads)
            now = floored[:, rows].sum(axis=1, keepdims=True)
            floored[:, rows] *= np.divide(heads, now, out=np.zeros_like(now), where=now > 0)
        self.states = floored
        self.values = np.where(
            _kept_positive(self.problem, self.learnt),
            np.maximum(values, _LEAST_SHARE * self.values),
            values,
        )

    def inflate(self, factor: float) -> None:
        """Widen the ensemble about its mean."""
        self.accept(
            *(
                each + (factor - 1) * (each - each.mean(axis=0))
                for each in (self.states, self.values)
            )
        )


def _populations(problem: Problem) -> list[list[str]]:
    """The compartments of people, and those of vectors. A reservoir has no head count to keep."""
    model, origins = problem.model, problem._roles.origins
    people = [each for each in model.people if each not in problem._roles.strays]
    return [people, [each for each in model.compartments if origins[each] and each not in people]]


def _kept_positive(problem: Problem, names: list[str]) -> Array:
    signs, start = problem._system.equations.signs, problem.model.parameters
    return np.array([name in signs or start[name] > 0 for name in names], bool)


def _patchiness(domain: Domain, length: float, random: np.random.Generator) -> Array:
    """A smooth positive random field, which varies by a factor of about two over `length` km."""
    points = domain.points.reshape(domain.size, -1)
    phases = points @ random.normal(0, 1 / length, (points.shape[1], _WAVES)) + random.uniform(
        0, 2 * np.pi, _WAVES
    )
    return np.asarray(np.exp(np.cos(phases).sum(axis=1) / np.sqrt(_WAVES)))


def drawn(problem: Problem, draw: Draw) -> Ensemble:
    """Members about the problem's own values.

    A draw below 0 is mirrored where it must be positive.
    """
    model, members = problem.model, draw.members
    random = np.random.default_rng(draw.seed)
    rows, nodes = problem._system.equations.rows, problem._initial.values.shape[1]
    limits.check("members", members, limits.MEMBERS, "Use fewer.")
    remedy = "Use fewer members or a coarser mesh."
    limits.check_memory("ensemble", 6 * members * len(rows) * nodes, remedy)
    offsets = _offsets(problem, draw, random)
    learnt = [name for name in draw.spread if name not in model.compartments]
    start = constants_among(problem, learnt, "learn")
    values = np.array([start[name] + offsets[name] for name in learnt]).reshape(-1, members).T
    values = np.where(_kept_positive(problem, learnt), np.abs(values), values)
    states = np.zeros((members, len(rows), nodes))
    for state, own in zip(states, values.tolist(), strict=True):
        member = problem.with_parameters(**dict(zip(learnt, own, strict=True)))
        state[: len(model.compartments)] = member._initial.values
    ensemble = Ensemble(problem, 0.0, states.copy(), learnt, values, draw)
    asked = {}
    for name in (name for name in draw.spread if name in model.compartments):
        asked[name] = _disturb(problem, states, name, offsets[name], draw.length, random)
    ensemble.accept(states, values)
    _check_spread(ensemble, draw, asked)
    return ensemble


def _offsets(problem: Problem, draw: Draw, random: np.random.Generator) -> dict[str, Array]:
    """Normal draws for each name, with a mean of exactly 0 and exactly its spread."""
    known, offsets = [*problem.model.compartments, *problem.model.parameters], {}
    for name, deviation in draw.spread.items():
        one_of("compartment or parameter", name, known, "`spread`")
        draws = random.standard_normal(draw.members)
        deviation = not_negative(f"The spread of {name}", deviation)
        offsets[name] = deviation * (draws - draws.mean()) / draws.std(ddof=1)
    return offsets


def _disturb(
    problem: Problem,
    states: Array,
    name: str,
    offsets: Array,
    length: float,
    random: np.random.Generator,
) -> float:
    """Change a compartment's total in each member, at its group's expense. Return their spread."""
    model, domain = problem.model, problem.domain
    (row,) = problem._rows([name])
    sources = problem._rows(each for each in drawn_on(model, problem._roles, name) if each != name)
    totals = []
    for state, offset in zip(states, offsets, strict=True):
        old, supply = state[row].copy(), state[sources].sum(axis=0)
        totals.append(abs((domain.integrate(old) if domain else old[0]) + offset))
        shape = next(each for each in (old, supply, np.ones_like(old)) if each.any())
        if domain and name in model.infected:
            shape = shape * _patchiness(domain, length, random)
        state[row] = shape * totals[-1] / (domain.integrate(shape) if domain else shape[0])
        parts = np.divide(state[sources], supply, np.zeros_like(state[sources]), where=supply != 0)
        state[sources] -= (state[row] - old) * parts
    return float(np.std(totals, ddof=1))


def _check_spread(ensemble: Ensemble, draw: Draw, asked: dict[str, float]) -> None:
    """Refuse a spread that a population is too small for, and warn of one that it cannot supply."""
    problem = ensemble.problem
    for name, totals in zip(asked, ensemble.totals()[problem._rows(asked)], strict=True):
        achieved = totals.std(ddof=1)
        if name in problem._roles.susceptible and asked[name] < _SHORTFALL * draw.spread[name]:
            raise InputError(
                f"The spread of {name} is {draw.spread[name]:g}, which would leave many members "
                "with fewer than nobody. Give at most half of its initial total."
            )
        if achieved < _SHORTFALL * asked[name] and name not in problem._roles.susceptible:
            warn(
                f"The members' {name} has a standard deviation of {achieved:.3g}, not "
                f"{draw.spread[name]:g}: there are too few susceptible to take it from. "
                "Give a smaller spread."
            )
