"""An ensemble of states and parameters: drawing one, moving it on, and keeping it valid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatialsir import limits
from spatialsir.errors import SolverError, checked_seed, not_negative, one_of
from spatialsir.inference.observations import constants_among
from spatialsir.solver.batch import Batch
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array, Domain

_LEAST_SHARE = (
    0.02  # Of its value before, what an update leaves of a quantity that must stay positive.
)
_WAVES = 24


@dataclass
class Ensemble:
    """`states[member, row, node]` and `values[member, parameter]` on a day."""

    problem: Problem
    day: float
    states: Array
    learnt: list[str]
    values: Array

    @property
    def parameters(self) -> dict[str, Array]:
        """The learnt parameters by name."""
        return dict(zip(self.learnt, self.values.T, strict=True))

    def copy(self) -> Ensemble:
        """An ensemble that can be moved on without changing this one."""
        return Ensemble(self.problem, self.day, self.states.copy(), self.learnt, self.values.copy())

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
        """Take updated members, with nothing negative and each node's people as they were."""
        count = len(self.problem.model.compartments)
        people = self.states[:, :count].sum(axis=1, keepdims=True)
        self.states = np.maximum(states, _LEAST_SHARE * self.states)
        now = self.states[:, :count].sum(axis=1, keepdims=True)
        self.states[:, :count] *= np.divide(people, now, out=np.zeros_like(now), where=now > 0)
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


def drawn(
    problem: Problem, spread: Mapping[str, float], members: int, length: float, seed: int | None
) -> Ensemble:
    """Members about the problem's own values.

    A draw below 0 is mirrored where it must be positive.
    """
    model, domain, random = problem.model, problem.domain, np.random.default_rng(checked_seed(seed))
    rows, nodes = problem._system.equations.rows, problem._initial.values.shape[1]
    limits.check("members", members, limits.MEMBERS, "Use fewer.")
    limits.check_memory(
        "ensemble", 6 * members * len(rows) * nodes, "Use fewer members or a coarser mesh."
    )
    offsets = {}
    for name, deviation in spread.items():
        one_of(
            "compartment or parameter", name, [*model.compartments, *model.parameters], "`spread`"
        )
        draws = random.standard_normal(members)
        offsets[name] = (
            not_negative(f"The spread of {name}", deviation)
            * (draws - draws.mean())
            / draws.std(ddof=1)
        )
    start = constants_among(
        problem, [name for name in spread if name not in model.compartments], "learn"
    )
    values = (
        np.array([value + offsets[name] for name, value in start.items()]).reshape(-1, members).T
    )
    values = np.where(_kept_positive(problem, list(start)), np.abs(values), values)
    ensemble = Ensemble(problem, 0.0, np.zeros((members, len(rows), nodes)), list(start), values)
    for state, own in zip(ensemble.states, values.tolist(), strict=True):
        state[: len(model.compartments)] = problem.with_parameters(
            **dict(zip(start, own, strict=True))
        )._initial.values
    states, susceptible = ensemble.states.copy(), rows.index(model.susceptible)
    for name in (name for name in spread if name in model.compartments):
        for state, offset in zip(states, offsets[name], strict=True):
            old = state[rows.index(name)].copy()
            new = np.abs(old + offset)
            if domain:
                shape = (old if old.any() else state[susceptible]) * (
                    _patchiness(domain, length, random) if name in model.infected else 1
                )
                new = shape * abs(domain.integrate(old) + offset) / domain.integrate(shape)
            state[rows.index(name)] = new
            state[susceptible] -= (new - old) * (name != model.susceptible)
    ensemble.accept(states, values)
    return ensemble
