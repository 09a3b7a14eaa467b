"""What a model says of an infection's course: who is where in an epidemic that grows evenly."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array, Number
from spatialsir.errors import InputError, listed
from spatialsir.inference.quantities import Quantity
from spatialsir.problem.setup import Setup
from spatialsir.problem.susceptible import all_susceptible, susceptible_people

_NEAR_THE_EDGE = 0.8  # Nothing can fade faster than its slowest stage empties.
_LEAST_RATE = 1e-4  # A day. It keeps a stage that nobody leaves from holding everybody.
_GENERATIONS = 8


class Disease:
    """`rows` are the infected, and whatever lies between them and an observed quantity.

    It is linearised where everybody is susceptible, for each group, at the site where most live.
    """

    def __init__(self, setup: Setup, key: str, quantity: Quantity) -> None:
        if not setup.network.infection_counts:
            raise InputError("The model has no flow of new infections. List its `infected`.")
        self.rows = setup.rows(_followed(setup, key, quantity))
        state = setup.system.as_whole_places(all_susceptible(setup))
        site = int(np.argmax(setup.people() * setup.sites.mass))
        linear = [self._linearised(setup, g, state[:, g], site) for g in range(state.shape[1])]
        self._infecting, self._leaving = np.moveaxis(np.array(linear), 1, 0)
        self._entries = np.array(list(map(_entry, self._infecting, self._leaving)))
        slowest = np.linalg.eigvals(self._leaving).real.min()
        self.fastest_fall = -_NEAR_THE_EDGE * max(float(slowest), 0.0)
        self._shares = setup.inputs.groups.shares if setup.inputs.groups else np.ones(1)

    def _linearised(self, setup: Setup, group: int, state: Array, site: int) -> tuple[Array, Array]:
        """The new infections of people that each row causes, and all else as rates of leaving."""
        system = setup.system.of_group(group)
        jacobian = system.rate_jacobian(0.0, state)[:, self.rows, site]
        effects = system.stoichiometry()[self.rows]
        infects = np.array(list(map(setup.network.infects_people, setup.model.flows)))
        leaving = -effects[:, ~infects] @ jacobian[~infects] + _LEAST_RATE * np.eye(len(self.rows))
        infecting = effects[:, infects] @ np.nan_to_num(jacobian[infects])
        if not infecting.any():  # As where nobody meets on day 0. The first stage then stands in.
            infecting = np.outer(effects[:, infects].sum(axis=1), np.ones(len(self.rows)))
        return np.maximum(infecting, 0.0), np.nan_to_num(leaving)

    def made_up(self, growth: Array) -> Array:
        """The people in each row for one infection a day, from growth a day by [group, ...]."""
        growth = np.maximum(growth, self.fastest_fall)
        people = np.empty((len(self.rows), *growth.shape))
        for group, (leaving, entry) in enumerate(zip(self._leaving, self._entries, strict=True)):
            rates, where = np.unique(growth[group], return_inverse=True)
            matrices = leaving + rates[:, None, None] * np.eye(len(entry))
            solved = np.linalg.solve(matrices, entry[:, None])[..., 0]
            people[:, group] = np.moveaxis(solved[where.reshape(growth[group].shape)], -1, 0)
        return np.maximum(people, 0.0)

    def reproduction(self, growth: Number) -> Array:
        """The reproduction number that gives a growth a day (Wallinga and Lipsitch, 2007)."""
        rates = np.append(0.0, growth)
        people = self.made_up(np.tile(rates, (len(self._shares), 1)))
        infections = np.einsum("gji,igr,g->r", self._infecting, people, self._shares)
        return np.asarray(infections[0] / infections[1:]).reshape(np.shape(growth))


def _entry(infecting: Array, leaving: Array) -> Array:
    """Where new cases begin, as the generations settle."""
    entry = infecting.sum(axis=1)
    for _ in range(_GENERATIONS):
        following = infecting @ np.abs(np.linalg.solve(leaving, entry))
        entry = following if following.any() else entry
        entry = entry / entry.sum()
    return np.asarray(entry)


def _followed(setup: Setup, key: str, quantity: Quantity) -> list[str]:
    model = setup.model
    names = quantity.tree.names
    read = {each for each in model.compartments if each in _without_head_count(setup, quantity)}
    read |= {part for whole, parts in model.stages.items() if whole in names for part in parts}
    counted = [f for f in model.flows if any(f"new({name})" in names for name in f.names)]
    read |= {f.source for f in counted if f.source and not setup.network.infects(f)}
    susceptible = set(susceptible_people(setup))
    followed = set(model.infected) | read
    waiting = list(read - set(model.infected))
    while waiting:
        later = waiting.pop()
        sources = {f.source for f in model.flows if f.source and f.target == later}
        waiting += sources - followed
        followed |= sources
    never_left = read - {flow.source for flow in model.flows}
    if wrong := sorted(followed & susceptible | never_left | names & set(setup.equations.counters)):
        raise InputError(
            f"{key!r} has {listed(wrong)} in it, which does not rise and fall with the epidemic. "
            "Give new counts, as in 'new(infection)', or those who are ill, as in 'I'."
        )
    return [each for each in model.compartments if each in followed]


def _without_head_count(setup: Setup, quantity: Quantity) -> set[str]:
    """The names in a quantity, but for those that are there only as part of N."""
    heads = setup.equations.definitions["N"]
    names: set[str] = set()
    waiting = [quantity.tree]
    while waiting:
        tree = waiting.pop()
        if tree != heads:
            waiting += tree.args
            names |= set() if tree.args else tree.names
    return names
