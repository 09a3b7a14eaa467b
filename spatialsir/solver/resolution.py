"""How fine a run must be: the default step, and whether the grid resolves the front."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import warn
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array
from spatialsir.space.mesh import Mesh

_LEAST_STEPS_A_DAY = 2
_SAMPLED_NODES = 200
_SAMPLED_DAYS = [*range(30), *range(30, 730, 7)]


def all_susceptible(problem: Problem, state: Array) -> Array:
    """The state with everybody moved into the susceptible compartment."""
    result = np.zeros_like(state)
    result[problem.model.compartments.index(problem.model.susceptible)] = state.sum(axis=0)
    return result


def infected_rows(problem: Problem) -> list[int]:
    """Where the infected compartments are in the state."""
    return [problem.model.compartments.index(each) for each in problem.model.infected]


def fastest_rate(problem: Problem) -> float:
    """The most that one more person changes any flow, at the start or if all were susceptible."""
    system, state = problem._system, problem._initial.values
    extremes = [
        f(v)
        for v in [*state, state.sum(axis=0), *system.fields.values()]
        for f in (np.argmin, np.argmax)
    ]
    nodes = np.array([*extremes, *range(0, state.shape[1], 1 + state.shape[1] // _SAMPLED_NODES)])
    states = np.hstack([state[:, nodes], all_susceptible(problem, state[:, nodes])])
    # The days do not depend on the run's length, so an extended run keeps its step.
    days = [0.0, *(day + side for day in system.corners if day > 0 for side in (-1e-9, 1e-9))]
    days += _SAMPLED_DAYS if "t" in system.equations.used else []
    slopes = (np.abs(system.slopes(day, states, np.tile(nodes, 2))) for day in days)
    return max(float(each.max(initial=0.0, where=np.isfinite(each))) for each in slopes)


def default_step(problem: Problem, step_times_rate: float) -> float:
    """A fraction of the model's shortest time scale, which divides a day."""
    # The 3% of slack keeps the step the same for rates a little either side of a round number.
    return 1 / max(
        _LEAST_STEPS_A_DAY, float(np.ceil(0.97 * fastest_rate(problem) / step_times_rate))
    )


def warn_if_unresolved(problem: Problem) -> None:
    """Warn about a mesh whose unit is in doubt, and about a front narrower than the spacing."""
    domain, system, rows = problem.domain, problem._system, infected_rows(problem)
    if isinstance(domain, Mesh) and domain._doubt:
        warn(domain._doubt)
    if isinstance(domain, Mesh) and domain._seam_nodes:
        warn(
            f"{domain._seam_nodes} nodes of the mesh lie on others without being joined to "
            f"them, so nothing crosses there. If that is not meant, merge them in the program "
            f"that made it."
        )
    if not domain or not rows or not problem.diffusion:
        return
    node = int(problem._initial.values.sum(axis=0).argmax())
    state = all_susceptible(problem, problem._initial.values[:, node])
    jacobian = (system.stoichiometry() @ system.slopes(0.0, state, node))[np.ix_(rows, rows)]
    diffusivity = system.diffusivities(0.0, state, node)[rows].max()
    if not (diffusivity > 0 and np.isfinite(jacobian).all()):
        return
    growth = np.linalg.eigvals(jacobian).real.max()
    if growth * domain._spacing**2 > diffusivity:
        width = np.sqrt(diffusivity / growth)
        warn(
            f"The grid is too coarse for the front, which is {width:.2g} km wide while the nodes "
            f"are {domain._spacing:.2g} km apart, so its speed will be wrong. "
            f"A spacing of {width / 2:.2g} km or less would do."
        )
