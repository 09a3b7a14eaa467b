"""The default step, and where a run needs a shorter one."""

from __future__ import annotations

import numpy as np

from spatialsir.models.expression import evaluate
from spatialsir.solver.problem import Problem
from spatialsir.solver.samples import sample_nodes
from spatialsir.solver.susceptible import all_susceptible
from spatialsir.space.domain import Array

_LEAST_STEPS_A_DAY = 2
_MOST_STEPS_A_DAY_FOR_DIFFUSION = 20
_SAMPLED_DAYS = [*range(200), *range(200, 730, 5)]
_NUMBERS_AT_ONCE = 500_000


def fastest_rates(problem: Problem, days: Array) -> Array:
    """By day, the most that one more person changes a flow, at first or with all susceptible."""
    system, state = problem._system, problem._initial.values
    nodes = sample_nodes(
        [*state, state.sum(axis=0), *(system.fields[key] for key in system.equations.fields)]
    )
    states = np.hstack([state[:, nodes], all_susceptible(problem, state[:, nodes])])
    rates = []
    for some in np.array_split(days, 1 + len(days) * len(nodes) // _NUMBERS_AT_ONCE):
        values = system.values(some[:, None], states, np.tile(nodes, 2))
        fastest = np.zeros((len(some), 1))
        for tree in (tree for slopes in system.equations.slopes for tree in slopes.values()):
            slope = np.abs(evaluate(tree, values))
            fastest = np.maximum(fastest, np.where(np.isfinite(slope), slope, 0.0))
        rates.append(fastest.max(axis=1))
    return np.concatenate(rates)


def _sampled_days(problem: Problem) -> Array:
    """They do not depend on the run's length, so an extended run keeps its step."""
    system = problem._system
    days = _SAMPLED_DAYS if "t" in system.equations.used else [0]
    corners = [
        day for key in system.equations.schedules for day in system.tables[key][0] if day > 0
    ]
    return np.array([*days, *(day + side for day in corners for side in (-1e-9, 1e-9))], float)


def _flattening_rate(problem: Problem) -> float:
    """How fast diffusion flattens the first cases: the largest D·uᵀKu/uᵀMu among the infected."""
    domain, state, rates = problem.domain, problem._initial.values, [0.0]
    if not domain:
        return 0.0
    (first, second), conductance = domain._edges.ends.T, domain._edges.conductance
    diffusivities = problem._system.diffusivities(0.0, state)
    for row in problem._rows(problem.model.infected):
        if state[row].any():
            shape = state[row] / state[row].max()
            differences = shape[first] - shape[second]
            roughness = conductance * diffusivities[row, first] @ differences**2
            rates.append(float(np.nan_to_num(roughness / domain.integrate(shape**2))))
    return max(rates)


def default_step(problem: Problem, step_times_rate: float) -> float:
    """A fraction of the model's shortest time scale, which divides a day."""
    for_flows = fastest_rates(problem, _sampled_days(problem)).max() / step_times_rate
    # A narrow outbreak is soon wide, so it may shorten the whole run's step only so far.
    for_diffusion = min(_flattening_rate(problem) / 2, _MOST_STEPS_A_DAY_FOR_DIFFUSION)
    # The 3% of slack keeps the step the same for rates a little either side of a round number.
    return 1 / float(np.ceil(0.97 * max(_LEAST_STEPS_A_DAY, for_flows, for_diffusion)))


def halvings(
    problem: Problem, starts: Array, steps: Array, lengths: Array, step_times_rate: float
) -> Array:
    """How often the step must be halved in each stretch, for rates that the default did not see."""
    # Just inside its ends, since a rate may jump there.
    days = starts + lengths * np.array([[1e-6], [0.5], [1 - 1e-6]])
    rates = fastest_rates(problem, days.ravel()).reshape(days.shape).max(axis=0)
    excess = np.maximum(rates * steps / step_times_rate, 1.0)
    # An excess of less than √2 is let pass, so that sampling alone never changes a step.
    return np.asarray(np.round(np.log2(excess)))
