"""Whether an outbreak takes hold, and how fast, by the next-generation matrix or operator."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from spatialsir.analysis.equilibria import disease_free
from spatialsir.analysis.linear import Linearised, linearised
from spatialsir.errors import InputError, one_of, shown
from spatialsir.solver.method import checked_problem
from spatialsir.solver.problem import Problem
from spatialsir.solver.resolution import all_susceptible, infected_rows
from spatialsir.solver.run import Run
from spatialsir.space.domain import Array


def _about(problem: Problem, state: str) -> Linearised:
    initial = checked_problem(problem)._initial.values
    if one_of("state", state, ("susceptible", "initial", "equilibrium")) == "initial":
        return linearised(problem, initial)
    return linearised(
        problem,
        disease_free(problem) if state == "equilibrium" else all_susceptible(problem, initial),
    )


def _by_node(matrices: Array) -> Any:
    """One sparse matrix over (compartment, node), from a small matrix at each node."""
    count = range(matrices.shape[1])
    return sparse.block_array(
        [[sparse.diags_array(matrices[:, i, j]) for j in count] for i in count]
    )


def _spreading(problem: Problem, diffusivity: Array) -> Any:
    """M⁻¹K, as the schemes have it."""
    domain, capacity = problem.domain, problem._capacity()
    assert domain
    first, second = domain._edges.ends.T
    weights = domain._edges.conductance * (diffusivity[first] + diffusivity[second])
    weights *= capacity[first] * capacity[second] / (capacity[first] + capacity[second])
    half = sparse.coo_array((weights, (first, second)), (domain.size, domain.size))
    stiffness = sparse.diags_array((half + half.T).sum(axis=1)) - half - half.T
    return sparse.diags_array(1 / domain.mass) @ stiffness @ sparse.diags_array(1 / capacity)


def _operators(problem: Problem, local: Linearised) -> tuple[Any, Any, Array]:
    """Over the free nodes: F, V with diffusion, and a state that diffusion leaves alone."""
    assert problem.domain
    spreading = sparse.block_diag([_spreading(problem, each) for each in local.diffusivities.T])
    free = np.ones((len(problem.model.infected), problem.domain.size), bool)
    for row, compartment in enumerate(problem.model.infected):
        if problem.boundary == "absorbing" and compartment in problem.diffusion:
            free[row, problem.domain._boundary_nodes] = False
    keep = np.flatnonzero(free)
    born, lost = (
        m.tocsr()[keep][:, keep]
        for m in (_by_node(local.infections), _by_node(local.transitions) + spreading)
    )
    return born, lost, np.tile(problem._capacity(), len(free))[keep]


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

    state: "susceptible" takes the whole initial population as susceptible, "initial" takes it as it
        is, and "equilibrium" takes the disease-free equilibrium, which is the threshold where
        vaccination or quarantine drains the susceptible.
    """
    local = _about(problem, state)
    if not local.diffusivities.any() or not local.infections.any():
        return float(local.reproduction().max())
    born, lost, vector = _operators(problem, local)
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
    local = _about(problem, state)
    if not local.diffusivities.any():
        return float(local.growth().max())
    born, lost, vector = _operators(problem, local)
    bound = ((born - lost) @ vector / vector).max() + 1e-3 * (np.abs(local.jacobian).max() or 1.0)
    return float(
        bound - 1 / _dominant(_solver(lost - born + bound * sparse.eye_array(len(vector))), vector)
    )


def herd_immunity(problem: Problem) -> float:
    """The share that must be immune for outbreaks to fade: 1 - 1/R₀, or 0."""
    return 1 - 1 / max(r0(problem), 1.0)


def reproduction_number(run: Run) -> Array:
    """The effective reproduction number at each saved time.

    On a domain it is the mean of the local one, weighted by where the infected are.
    """
    if not isinstance(run, Run):
        raise InputError(f"{shown(run)} is not a Run. Give what `solve` returns, or use r0.")
    problem, numbers = run.problem, []
    for frame, t in enumerate(run.t):
        state = run._state(frame)[: len(problem.model.compartments)]
        weights = state[infected_rows(problem)].sum(axis=0) * (
            problem.domain.mass if problem.domain else 1
        )
        local = linearised(problem, state, t).reproduction()
        numbers.append(np.average(local, weights=weights if weights.any() else None))
    return np.array(numbers)
