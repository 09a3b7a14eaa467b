"""The infected compartments, linearised about a state."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spatialsir.analysis.secants import secant
from spatialsir.errors import InputError
from spatialsir.models.expression import sum_of, terms_of
from spatialsir.solver.method import checked_problem
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array

_TRACE = 1e-100  # Of infected, where there are none, so that a flow's rate per head has a meaning.
_AT_ONCE = 1e6  # Per head and day. A flow at a fixed rate empties a small enough outbreak so fast.
_NO_FINITE_SLOPE = 1e15


class Linearised(NamedTuple):
    """Matrices over the infected compartments, with any axis of nodes first.

    The Jacobian is `infections + arrivals - departures`. The first is new infections, and the
    others are every other flow, into a compartment and out of it. `drains` describes any flow that
    takes a fixed number a day out of a nearly empty compartment.
    """

    infections: Array
    arrivals: Array
    departures: Array
    diffusivities: Array
    drains: tuple[str, ...] = ()

    @property
    def transitions(self) -> Array:
        """The V of the next-generation matrix F·V⁻¹."""
        return np.asarray(self.departures - self.arrivals)

    @property
    def jacobian(self) -> Array:
        """F - V."""
        return np.asarray(self.infections - self.transitions)

    def reproduction(self) -> Any:
        """The spectral radius of F·V⁻¹ at each node, without diffusion."""
        if self.infections.shape[-1] == 1:
            born, lost = self.infections[..., 0, 0], self.transitions[..., 0, 0]
            endless = np.where((born > 0) | (lost < 0), np.inf, 0.0)
            return np.where(lost > 0, born / np.where(lost > 0, lost, 1), endless)
        # A compartment that nobody leaves matters only if it infects, and then without bound.
        identity = np.eye(self.infections.shape[-1])
        transitions = self.transitions + 1e-30 * identity
        stuck = np.linalg.slogdet(transitions)[0] == 0  # People go round for ever.
        transitions += np.multiply.outer(stuck * np.abs(transitions).max(), 1e-13 * identity)
        generation = self.infections @ np.linalg.inv(transitions)
        radius = np.abs(np.linalg.eigvals(generation)).max(axis=-1)
        endless = self.self_sustaining() | (radius > np.where(stuck, 1e8, 1e20))
        return np.where(endless, np.inf, radius)

    def self_sustaining(self) -> Any:
        """Whether the infected grow with no new infections at all, as bacteria in water may."""
        if not (self.transitions.sum(axis=-2) < 0).any():  # Nothing gives more than it loses.
            return np.zeros(self.transitions.shape[:-2], bool)
        growth = np.linalg.eigvals(-self.transitions).real.max(axis=-1)
        return growth > 1e-12 * np.abs(self.transitions).max(axis=(-2, -1))

    def growth(self) -> Any:
        """The largest real part of the Jacobian's eigenvalues at each node, without diffusion."""
        return np.linalg.eigvals(self.jacobian).real.max(axis=-1)


def linearised(
    problem: Problem, state: Array, t: float | Array = 0.0, nodes: Any = ...
) -> Linearised:
    """Each flow for each infected person, about a state. See `secants`."""
    model, system = checked_problem(problem).model, problem._system
    if not (rows := problem._rows(model.infected)):
        raise InputError("The model lists no compartment as infected. Give it `infected=[...]`.")
    traced = np.array(state)
    traced[rows] = np.maximum(traced[rows], _TRACE)
    values = system.values(t, traced, nodes)
    slopes, drains = _slopes(problem, values, state.shape[1:])
    effects, infects = system.stoichiometry()[rows], _new_infections(problem)
    parts = (effects > 0) & infects, (effects > 0) & ~infects, effects < 0
    infections, arrivals, departures = (np.einsum("cf,fj...->...cj", p, slopes) for p in parts)
    # A flow of infection may be written net of recovery, or may even run backwards.
    returning = np.maximum(_returning(problem, values, infections.shape), -infections)
    diffusivities = system.diffusivities(t, state, nodes)[rows].T
    return Linearised(
        infections + returning, arrivals, departures + returning, diffusivities, drains
    )


def _new_infections(problem: Problem) -> Array:
    """Which flows they are. In a model without susceptibles, they are those from outside."""
    model = problem.model
    infects = [model._infects(flow) for flow in model.flows]
    from_outside = [flow.source is None for flow in model.flows]
    return np.array(infects if any(infects) else from_outside, bool)


def _returning(problem: Problem, values: dict[str, Any], shape: tuple[int, ...]) -> Array:
    """What flows of infection take off for each infected, as βSI/N - γI does."""
    model, result = problem.model, np.zeros(shape)
    for flow, rate in zip(model.flows, problem._system.equations.rates, strict=True):
        if model._infects(flow) and (taken := terms_of(rate)[1]):
            row = model.infected.index(str(flow.target))
            slope = secant(sum_of(taken), model.infected, values).slopes.get(str(flow.target), 0.0)
            result[..., row, row] += np.maximum(slope, 0)
    return result


def _slopes(
    problem: Problem, values: dict[str, Any], shape: tuple[int, ...]
) -> tuple[Array, tuple[str, ...]]:
    """By flow and infected compartment; and the flows that drain one at a fixed rate."""
    infected, equations = problem.model.infected, problem._system.equations
    slopes = np.zeros((len(equations.flows), len(infected), *shape))
    drains = []
    for own, flow, rate in zip(slopes, equations.flows, equations.rates, strict=True):
        if flow.source not in infected and flow.target not in infected:
            continue
        line = secant(rate, infected, values)
        for name, slope in line.slopes.items():
            own[infected.index(name)] = slope
        if flow.source in infected:
            # Whatever else leaves an infected compartment still comes out of the few who are in it.
            row = infected.index(flow.source)
            per_head = own[row] + np.maximum(line.base, 0) / values[flow.source]
            fixed = (per_head > _AT_ONCE) & ((line.base > 0) | (per_head > _NO_FINITE_SLOPE))
            own[row] = np.where(fixed, _AT_ONCE, per_head)
            if np.any(fixed):
                drains.append(f"{flow} ({flow.rate})")
        if not (np.abs(own) < _NO_FINITE_SLOPE).all():
            raise InputError(
                f"The flow {flow} ({flow.rate}) has no finite slope where nobody is infected, as "
                "I ** 0.5 has none, so the model cannot be linearised. Use a rate that is "
                "proportional to the infected there."
            )
    return slopes, tuple(drains)
