"""Whether an outbreak takes hold, and how fast, by the next-generation matrix or operator."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from spatialsir.analysis.equilibria import disease_free
from spatialsir.analysis.linear import Linearised, linearised
from spatialsir.errors import InputError, one_of, shown, warn
from spatialsir.kernels import diffusion
from spatialsir.models.expression import evaluate
from spatialsir.models.links import reached
from spatialsir.models.parser import parse
from spatialsir.solver.method import checked_problem
from spatialsir.solver.problem import Problem
from spatialsir.solver.run import Run
from spatialsir.solver.susceptible import (
    all_susceptible,
    check_settled,
    susceptible_people,
    warn_if_strays_move_the_run,
    warn_of_strays,
)
from spatialsir.space.domain import Array


def _state(problem: Problem, state: str) -> Array:
    checked_problem(problem)
    if one_of("state", state, ("susceptible", "initial", "equilibrium")) == "initial":
        warn_if_strays_move_the_run(problem)
        return problem._initial.values
    if state == "equilibrium":
        return disease_free(problem)
    check_settled(problem)
    return all_susceptible(problem)


def _about(problem: Problem, state: Array) -> Linearised:
    local = linearised(problem, state)
    for drain in local.drains:
        warn(
            f"The flow {drain} does not slow as its source empties, so it ends any outbreak that "
            "is small enough, though a larger one may grow. To limit a rate per head instead, "
            "write it as in min(0.5 * I, 20)."
        )
    return local


def _by_node(matrices: Array) -> Any:
    """One sparse matrix over (compartment, node), from a small matrix at each node."""
    count = range(matrices.shape[1])
    return sparse.block_array(
        [[sparse.diags_array(matrices[:, i, j]) for j in count] for i in count]
    )


def _spreading(problem: Problem, compartment: str, state: Array) -> Any:
    """M⁻¹K for one compartment, as the default scheme has it."""
    domain, equations = problem.domain, problem._system.equations
    assert domain
    if compartment not in equations.diffusion:
        return sparse.coo_array((domain.size, domain.size))
    values, capacity = problem._system.values(0.0, state), problem._capacity(compartment)
    profile, rest = (
        evaluate(tree, values) + np.zeros(domain.size)
        for tree in equations.separated(equations.diffusion[compartment])
    )
    edges = domain._positive_edges
    weights = np.zeros(len(edges.ends))
    ends = edges.ends.astype(np.int32)
    diffusion.edge_weights.bind(
        len(ends), ends, edges.conductance, capacity, profile, rest, weights
    )()
    first, second = ends.T
    half = sparse.coo_array((weights, (first, second)), (domain.size, domain.size))
    stiffness = sparse.diags_array((half + half.T).sum(axis=1)) - half - half.T
    return sparse.diags_array(1 / domain.mass) @ stiffness @ sparse.diags_array(1 / capacity)


def _operators(problem: Problem, state: Array, local: Linearised) -> tuple[Any, Any, Array]:
    """Over the free nodes: F, V with diffusion, and a state that diffusion leaves alone."""
    assert problem.domain
    spreading = sparse.block_diag(
        [_spreading(problem, each, state) for each in problem.model.infected]
    )
    free = np.ones((len(problem.model.infected), problem.domain.size), bool)
    for row, compartment in enumerate(problem.model.infected):
        if problem.boundary == "absorbing" and compartment in problem.diffusion:
            free[row, problem.domain._boundary_nodes] = False
    keep = np.flatnonzero(free)
    born, lost = (
        m.tocsr()[keep][:, keep]
        for m in (_by_node(local.infections), _by_node(local.transitions) + spreading)
    )
    return born, lost, np.concatenate([*map(problem._capacity, problem.model.infected)])[keep]


def _solver(matrix: Any) -> Any:
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
    }
    return linalg.splu(matrix.tocsc(), **options).solve


def _dominant(apply: Any, start: Array) -> float:
    """The largest eigenvalue of a positive operator."""
    if len(start) < 50:
        return float(
            np.abs(np.linalg.eigvals(np.array([apply(e) for e in np.eye(len(start))]))).max()
        )
    operator = linalg.LinearOperator((len(start), len(start)), apply, dtype=float)
    return float(
        np.abs(linalg.eigs(operator, 1, v0=start, tol=1e-10, return_eigenvectors=False)[0])
    )


def r0(problem: Problem, *, state: str = "susceptible") -> float:
    """The basic reproduction number on day 0. On a domain it includes diffusion.

    state: "susceptible" undoes all infection and vaccination, with everyone in their own group.
        "initial" takes the population as it is. "equilibrium" takes the disease-free equilibrium,
        which is the threshold where vaccination or quarantine drains the susceptible.

    It is infinite if the infected never leave, or multiply without any new infection.
    """
    start = _state(problem, state)
    return _reproduction(problem, start, _about(problem, start))


def _reproduction(problem: Problem, state: Array, local: Linearised) -> float:
    if not local.diffusivities.any():
        return float(local.reproduction().max())
    if local.self_sustaining().any():
        uninfectious = local._replace(infections=0 * local.infections)
        if _growth(problem, state, uninfectious) > 0:
            return np.inf
    if not local.infections.any():
        return 0.0
    born, lost, vector = _operators(problem, state, local)
    if np.isinf(local.reproduction()).all() and problem.boundary == "no-flux":
        return np.inf
    generation = _solver(lost + 1e-30 * sparse.eye_array(len(vector)))
    for _ in range(3):
        previous, vector = vector / vector.max(), generation(born @ (vector / vector.max()))
        if not vector.any():
            return 0.0
    # The largest ratio bounds r0 from above. Shifting to it separates eigenvalues that crowd
    # together.
    reached = previous > 1e-200
    bound = 1.001 * (vector[reached] / previous[reached]).max()
    shifted = _solver(lost - born / bound)
    largest = _dominant(lambda x: shifted(born @ x), vector)
    return float(largest / (1 + largest / bound))


def growth_rate(problem: Problem, *, state: str = "susceptible") -> float:
    """The rate per day at which a small outbreak grows, or if negative fades.

    `state` is as in `r0`.
    """
    start = _state(problem, state)
    return _growth(problem, start, _about(problem, start))


def _growth(problem: Problem, state: Array, local: Linearised) -> float:
    if not local.diffusivities.any():
        return float(local.growth().max())
    born, lost, vector = _operators(problem, state, local)
    bound = ((born - lost) @ vector / vector).max() + 1e-3 * (np.abs(local.jacobian).max() or 1.0)
    return float(
        bound - 1 / _dominant(_solver(lost - born + bound * sparse.eye_array(len(vector))), vector)
    )


def herd_immunity(problem: Problem) -> float:
    """The share of every group of people that must be immune for outbreaks to fade.

    Where people infect each other it is 1 - 1/R₀, and through a vector 1 - 1/R₀². If no share is
    enough, as where animals keep the disease going, it is infinite and there is a warning.
    """
    from scipy.optimize import brentq

    state = _state(problem, "susceptible")
    warn_of_strays(problem, "the share that is made immune")
    basic = _reproduction(problem, state, _about(problem, state))
    if basic <= 1:
        return 0.0

    def excess(share: float) -> float:
        return _reproduction(problem, *_immunised(problem, state, share)) - 1

    if np.isfinite(basic) and abs(excess(1 - 1 / basic)) < 1e-9:
        return 1 - 1 / basic
    if (left := excess(1.0)) >= 0:
        warn(
            "No share of immune people is enough: with all of them immune the reproduction number "
            f"is still {left + 1:.3g}, as the disease lasts without them."
        )
        return np.inf
    return float(brentq(excess, 0, 1, xtol=1e-12)) if np.isfinite(basic) else 1.0


def _immunised(problem: Problem, state: Array, share: float) -> tuple[Array, Linearised]:
    """A wholly susceptible state with a share of the people immune, and its linearisation."""
    refuges = {home: _refuge(problem, home) for home in susceptible_people(problem)}
    if not refuges or None in refuges.values():
        # With nowhere to keep the immune, that share of the infections of people fails instead.
        local = linearised(problem, state)
        of_people = np.isin(problem.model.infected, problem.model.people)
        return state, local._replace(infections=local.infections * (1 - share * of_people)[:, None])
    state = state.copy()
    for pair in refuges.items():
        source, target = problem._rows(map(str, pair))
        state[target] += share * state[source]
        state[source] *= 1 - share
    return state, linearised(problem, state)


def _refuge(problem: Problem, home: str) -> str | None:
    """A compartment for a group's immune: best one that the rates count among the living."""
    model, roles = problem.model, problem._roles
    exposed = {flow.source for flow in model.flows if model._infects(flow)}
    recovered = reached(model.infected, model._links)
    candidates = [
        each
        for each in sorted(recovered.intersection(model.people) - {*model.infected} - exposed)
        if home in roles.origins[each]
    ]
    texts = [flow.rate for flow in model.flows if flow.source == home and model._infects(flow)]
    texts += [value for value in model.parameters.values() if isinstance(value, str)]
    named = frozenset().union(*(parse(str(text)).names for text in texts))
    return max(candidates, key=named.__contains__, default=None)


def reproduction_number(run: Run) -> Array:
    """The effective reproduction number at each saved time. Cases from outside do not count.

    On a domain it is the mean of the local one, weighted by where the infected people are.
    """
    if not isinstance(run, Run):
        raise InputError(f"{shown(run)} is not a Run. Give what `solve` returns, or use r0.")
    problem, count = run.problem, len(run.problem.model.compartments)
    if not problem.domain:
        return np.asarray(linearised(problem, run._totals[:count], run.t).reproduction())
    rows, numbers = problem._rows(problem.model._infected_people), []
    for frame, t in enumerate(run.t):
        state = run._state(frame)[:count]
        weights = state[rows].sum(axis=0) * problem.domain.mass
        local = linearised(problem, state, t).reproduction()
        occupied = weights > 0
        numbers.append(
            np.average(local[occupied], weights=weights[occupied])
            if occupied.any()
            else local.mean()
        )
    return np.array(numbers)
