"""A problem's population with everybody susceptible."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import InputError, listed, warn
from spatialsir.models.links import joined
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array

_FEW = 0.01  # The share of the people that may be in doubt, as the first cases often are.


def all_susceptible(problem: Problem, state: Array | None = None) -> Array:
    """A state, by default the initial one, with infection and vaccination undone.

    Whoever could belong to several groups is shared out by their sizes. See `check_settled`.
    """
    model, origins = problem.model, problem._roles.origins
    state = problem._initial.given if state is None else state
    result = np.zeros((len(model.compartments), *state.shape[1:]))
    shared = []
    for row, compartment in enumerate(model.compartments):
        homes = problem._rows(origins[compartment])
        if len(homes) > 1:
            shared.append((row, homes))
        elif homes or compartment not in model.infected:
            result[homes[0] if homes else row] += state[row]
    sizes = result + 1e-300  # Where no group has anybody, they share alike.
    for row, homes in shared:
        result[homes] += state[row] * (sizes[homes] / sizes[homes].sum(axis=0))
    return result


def susceptible_people(problem: Problem) -> list[str]:
    """The wholly susceptible compartments that hold people."""
    return [each for each in problem._roles.susceptible if each in problem.model.people]


def check_settled(problem: Problem) -> None:
    """Refuse a problem in which it is open who would be susceptible, and warn of a guess."""
    model, roles = problem.model, problem._roles
    given = problem._initial.given
    amounts = problem.domain.integrate(given) if problem.domain else given[:, 0]
    held = dict(zip(model.compartments, amounts.tolist(), strict=True))
    people = [each for each in model.people if each not in roles.unclear]
    few = _FEW * sum(held[each] for each in people)

    def many_among(names: frozenset[str]) -> list[str]:
        occupied = [each for each in model.compartments if each in names and held[each]]
        return occupied if sum(held[each] for each in occupied) > few else []

    if unclear := many_among(roles.unclear):
        raise InputError(
            f"The flows do not tell whether {listed(unclear)} holds people, who would count as "
            f"susceptible. Say which compartments do, as in people={_likely_people(problem)}."
        )
    if shared := many_among(frozenset(c for c, homes in roles.origins.items() if len(homes) > 1)):
        homes = roles.origins[shared[0]]
        raise InputError(
            f"Those who start in {shared[0]} could belong to {' or '.join(homes)}, so it is open "
            f"who would be susceptible. Give each group its own {shared[0]}, or tell the model, as "
            f"in susceptible={model._example(roles, shared[0], homes[0])}. With state='initial', "
            "r0 and growth_rate take the population as it is."
        )
    for each in many_among(roles.guessed):
        home = roles.origins[each][0]
        warn(
            f"Those who start in {each} are taken to be partly immune, and count as susceptible in "
            f"{home}. Say so with susceptible={model._example(roles, each, home)}, or if {each} is "
            f"a group of its own with susceptible={[*model._example(roles, each, home), each]}."
        )


def _likely_people(problem: Problem) -> list[str]:
    """The compartments that flows join to the main susceptible one."""
    model = problem.model
    linked = joined([model.susceptible], model._links)
    return [each for each in model.compartments if each in linked]


def warn_of_strays(problem: Problem, use: str) -> None:
    """Warn that a reservoir, a tally or a vector counts as people, for some use of their number."""
    # All of them are born or die, which spares most models the search.
    if all(flow.source and flow.target for flow in problem.model.flows):
        return
    suspects = problem._roles.strays | problem._roles.vectors
    if strays := [each for each in problem.model.compartments if each in suspects]:
        others = [each for each in problem.model.compartments if each not in suspects]
        warn(
            f"No flow takes anyone from {problem.model.susceptible} to {listed(strays)}, which may "
            f"be a reservoir or a vector, yet all count as people in {use}. Give the model "
            f"people={others}, or list every compartment if that is meant."
        )


def warn_if_strays_move_the_run(problem: Problem) -> None:
    """Warn if the equations count as people what surely is not."""
    if problem._system.equations.uses_head_count:
        warn_of_strays(problem, "N")
    elif problem.mobility != "fickian":
        warn_of_strays(problem, "the weights of mobility")
