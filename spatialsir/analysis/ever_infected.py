"""The share of the people who have had the disease, where their compartments tell it.

Infections are counted where they happen. On a mesh people move, so a village beside a town can have
more infections than residents. Who is in which compartment has no such fault.
"""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array
from spatialsir.problem.problem import setup_of
from spatialsir.problem.setup import Setup
from spatialsir.results.run import Run, frames_of


def after_infection(setup: Setup) -> set[str]:
    """The compartments of people that infection alone leads to, if nobody returns from them."""
    people = set(setup.model.people)
    others = [flow for flow in setup.model.flows if not setup.network.infects_people(flow)]
    moves = {(flow.source, flow.target) for flow in others}
    moves |= {(event.source, event.target) for event in setup.inputs.events}
    reached = set(setup.network.infected_people)
    for _ in people:
        reached |= {target for source, target in moves if source in reached and target in people}
    infected_from = {f.source for f in setup.model.flows if setup.network.infects_people(f)}
    has_other_way_in = any(
        source not in reached and target in reached - set(setup.network.infected_people)
        for source, target in moves
    )
    return set() if has_other_way_in or reached & infected_from else reached


def ever_infected(run: Run, frame: int) -> tuple[Array, Array] | None:
    """Those who have been infected and all the people, each by site, or None if it cannot be told.

    It cannot with waning immunity, if the vaccinated join the recovered, or if some are
    immune at first.
    """
    setup, frames = setup_of(run.problem), frames_of(run)
    names = after_infection(setup)
    recovered = names - set(setup.network.infected_people)
    if not names or setup.initial.state[setup.rows(recovered)].any():
        return None
    if not set(setup.model.people) <= set(frames.kept):
        return None
    fields = {name: frames.field(name, frame) for name in setup.model.people}
    ever = sum(values for name, values in fields.items() if name in names)
    return np.asarray(ever), np.asarray(sum(fields.values()))
