"""Steady states of any model, with its parameters as they are on day 0."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spatialsir.errors import InputError
from spatialsir.solver.method import checked_problem
from spatialsir.solver.problem import Problem
from spatialsir.solver.susceptible import all_susceptible, check_settled
from spatialsir.solver.system import System
from spatialsir.space.domain import Array

_STARTING_PREVALENCES = (1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Equilibrium:
    """A steady state, and the eigenvalues there, without the zeros of conserved quantities.

    It is `stable` if no disturbance grows, and `isolated` unless it is one of a continuum.
    """

    state: dict[str, float]
    endemic: bool
    stable: bool
    isolated: bool
    eigenvalues: Array


def _traffic(system: System, state: Array) -> tuple[Array, Array]:
    """What flows into each compartment, and what flows out."""
    moves = np.einsum("cf,f...->cf...", system.stoichiometry(), system.rates(0.0, state))
    return np.maximum(moves, 0).sum(axis=1), np.maximum(-moves, 0).sum(axis=1)


def _evened_out(problem: Problem) -> Array:
    """Everybody susceptible, and those who diffuse spread as they end up on each piece of land."""
    from scipy.sparse import coo_array, csgraph

    check_settled(problem)
    state = all_susceptible(problem)
    if domain := problem.domain:
        ends = domain._edges.ends
        joined = coo_array((np.ones(len(ends)), ends.T), (domain.size, domain.size))
        piece = csgraph.connected_components(joined, directed=False)[1]
        for row in np.flatnonzero(problem._system.diffusivities(0.0, state).all(axis=1)):
            capacity = problem._capacity(problem.model.compartments[row])
            people = np.bincount(piece, state[row] * domain.mass)
            room = np.bincount(piece, capacity * domain.mass)
            state[row] = capacity * (people / room)[piece] * (problem.boundary == "no-flux")
    return state


def disease_free(problem: Problem) -> Array:
    """Where a wholly susceptible population settles, node by node: ever longer implicit steps."""
    system, state = problem._system, _evened_out(problem)
    healthy = [row for row in range(len(state)) if row not in problem._rows(problem.model.infected)]
    effects, people = system.stoichiometry()[healthy], state.sum(axis=0)
    for stretch in np.minimum(2.0 ** np.arange(150), 1e7):
        gained, lost = (each[healthy] for each in _traffic(system, state))
        jacobian = np.einsum("cf,fjn->ncj", effects, system.slopes(0.0, state)[:, healthy])
        fastest = np.abs(jacobian).max(initial=0.0) or 1.0
        scale = np.maximum(people, state.sum(axis=0))
        if (np.abs(gained - lost) <= 1e-13 * (gained + lost) + 1e-18 * fastest * scale).all():
            if (state.sum(axis=0) >= 1e-9 * people).all() and (state >= -1e-12 * scale).all():
                return np.asarray(np.where(state > 1e-14 * scale, state, 0.0))
            break
        matrix = np.eye(len(healthy)) * (fastest / (0.37 * stretch)) - jacobian
        state[healthy] += np.linalg.solve(matrix, (gained - lost).T[..., None])[..., 0].T
    raise InputError(
        "The model has no disease-free equilibrium: its population grows or dwindles for ever, a "
        "flow at a fixed rate empties a compartment, or cases arrive from elsewhere. Balance those "
        "flows, or use state='susceptible'."
    )


def _conserved_and_free(system: System, people: float) -> tuple[Array, Array]:
    """Orthonormal rows: the sums of compartments that never change, and all other directions."""
    count = len(system.equations.compartments)
    # Any irregular states will do, and these need no seed.
    states = people * (0.05 + np.sqrt(np.arange(2, 2 + 4 * count**2) * np.pi) * 97 % 1).reshape(
        count, -1
    )
    changes = np.nan_to_num(np.subtract(*_traffic(system, states / count)))
    directions, sizes, _ = np.linalg.svd(changes)
    free = int((sizes > 1e-12 * sizes[0]).sum())
    return directions.T[free:], directions.T[:free]


def _occupied(system: System, people: float, absent: Sequence[int]) -> Array:
    """The compartments that can hold people for ever, because something keeps feeding them."""
    occupied = np.ones(len(system.equations.compartments), bool)
    occupied[list(absent)] = False
    for _ in occupied:
        occupied &= _traffic(system, occupied * people / len(occupied))[0] > 0
    return occupied


def _endemic_states(problem: Problem, conserved: Array, absent: Sequence[int]) -> Iterator[Array]:
    """Solve log(inflow/outflow) = 0 in the logarithms of the state, where it is nearly linear."""
    from scipy.optimize import least_squares

    system, start = problem._system, problem._initial.values[:, 0]
    occupied, people = _occupied(system, start.sum(), absent), start.sum()
    infected = np.isin(np.arange(len(start)), problem._rows(problem.model.infected))

    def state_of(logarithms: Array) -> Array:
        state = np.zeros(len(start))
        state[occupied] = people * np.exp(logarithms)
        return state

    def imbalance(logarithms: Array) -> Array:
        state = state_of(logarithms)
        gained, lost = (np.log(each[occupied] + 1e-300) for each in _traffic(system, state))
        return np.nan_to_num(
            np.append(gained - lost, conserved @ (state - start) / people), nan=1e3
        )

    for prevalence in _STARTING_PREVALENCES if (occupied & infected).any() else ():
        guess = np.log(np.where(infected, prevalence, 1 - prevalence) / len(start))[occupied]
        found = least_squares(
            imbalance, guess, bounds=(-60, 30), xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        state = state_of(found.x)
        steady = np.abs(found.fun).max() < 1e-11 and not _traffic(system, state)[0][~occupied].any()
        if steady and state[infected & occupied].min() > 1e-10 * people:
            yield state


def equilibria(problem: Problem) -> list[Equilibrium]:
    """The disease-free equilibrium of a well-mixed problem, then any endemic ones.

    Of a continuum of disease-free states, as in SIR, it gives the one that a wholly susceptible
    population reaches. Endemic states are sought from several prevalences, and have people flowing
    through every compartment that is not empty.
    """
    if checked_problem(problem).domain:
        raise InputError("Equilibria are for a well-mixed problem. Leave out the domain.")
    system, states = problem._system, [disease_free(problem)[:, 0]]
    conserved, free = _conserved_and_free(system, states[0].sum())
    # Of several strains, some may have died out.
    rows = problem._rows(problem.model.infected)
    absences = [
        each for size in range(min(len(rows), 3)) for each in itertools.combinations(rows, size)
    ][:30]
    for state in (
        state for absent in absences for state in _endemic_states(problem, conserved, absent)
    ):
        if not any(np.allclose(state, known, rtol=1e-5, atol=0) for known in states):
            states.append(state)
    results = []
    for index, state in enumerate(states):
        jacobian = system.stoichiometry() @ system.slopes(0.0, state)
        values = np.linalg.eigvals(free @ jacobian @ free.T)
        tiny = 1e-10 * np.abs(jacobian).max(initial=0.0)
        by_name = dict(zip(problem.model.compartments, state.tolist(), strict=True))
        stable, isolated = bool((values.real <= tiny).all()), bool((np.abs(values) > tiny).all())
        results.append(Equilibrium(by_name, index > 0, stable, isolated, values))
    return results
