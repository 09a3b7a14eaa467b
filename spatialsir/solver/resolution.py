"""How fine a run must be: the default step, and whether the grid resolves the front."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import warn
from spatialsir.models.model import Model
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array
from spatialsir.space.mesh import Mesh

_LEAST_STEPS_A_DAY = 2
_MOST_STEPS_A_DAY_FOR_DIFFUSION = 20
_SAMPLED_NODES = 200
_SAMPLED_DAYS = [*range(200), *range(200, 730, 5)]


def _downstream(model: Model, origin: str, infections: bool = True) -> set[str | None]:
    flows = [
        flow for flow in model.flows if flow.source and (infections or not model._infects(flow))
    ]
    reached: set[str | None] = {origin}
    while new := {flow.target for flow in flows if flow.source in reached} - reached:
        reached |= new
    return reached


def _homes(model: Model) -> list[int]:
    """For each compartment, the susceptible one that its people belong to.

    Vectors, or a second risk group, have their own. The recovered and the vaccinated do not, even
    if they can be infected.
    """
    homes = [model.susceptible]
    for source in (flow.source for flow in model.flows if flow.source and model._infects(flow)):
        recovered = any(f.target == source and f.source in model.infected for f in model.flows)
        if not any(source in _downstream(model, home, recovered) for home in homes):
            homes.append(source)
    reach = {home: _downstream(model, home) for home in homes}
    own = (
        c if c in homes else next((h for h in homes if c in reach[h]), homes[0])
        for c in model.compartments
    )
    return [model.compartments.index(home) for home in own]


def all_susceptible(problem: Problem, state: Array) -> Array:
    """The state with everybody susceptible."""
    result = np.zeros_like(state)
    for row, home in enumerate(_homes(problem.model)):
        result[home] += state[row]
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
    corners = system.corners(_SAMPLED_DAYS[-1])[:400]
    corners += [
        day for days, _ in system.tables.values() for day in days if day > _SAMPLED_DAYS[-1]
    ]
    days = [0.0, *(day + side for day in corners for side in (-1e-9, 1e-9))]
    days += _SAMPLED_DAYS if "t" in system.equations.used else []
    slopes = (np.abs(system.slopes(day, states, np.tile(nodes, 2))) for day in days)
    return max(float(each.max(initial=0.0, where=np.isfinite(each))) for each in slopes)


def _flattening_rate(problem: Problem) -> float:
    """How fast diffusion flattens the first cases: the largest D·uᵀKu/uᵀMu among the infected."""
    domain, state, rates = problem.domain, problem._initial.values, [0.0]
    if not domain:
        return 0.0
    (first, second), conductance = domain._edges.ends.T, domain._edges.conductance
    diffusivities = problem._system.diffusivities(0.0, state)
    for row in infected_rows(problem):
        if state[row].any():
            shape = state[row] / state[row].max()
            roughness = (
                conductance * diffusivities[row, first] @ (shape[first] - shape[second]) ** 2
            )
            rates.append(float(np.nan_to_num(roughness / domain.integrate(shape**2))))
    return max(rates)


def default_step(problem: Problem, step_times_rate: float) -> float:
    """A fraction of the model's shortest time scale, which divides a day."""
    for_flows = fastest_rate(problem) / step_times_rate
    # A narrow outbreak is soon wide, so it may shorten the whole run's step only so far.
    for_diffusion = min(_flattening_rate(problem) / 2, _MOST_STEPS_A_DAY_FOR_DIFFUSION)
    # The 3% of slack keeps the step the same for rates a little either side of a round number.
    return 1 / float(np.ceil(0.97 * max(_LEAST_STEPS_A_DAY, for_flows, for_diffusion)))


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
