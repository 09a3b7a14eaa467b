"""The people a day along a run's flows."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from spatialsir.arrays import Array
from spatialsir.problem.exchanges import true_rates
from spatialsir.problem.problem import setup_of
from spatialsir.problem.system import System
from spatialsir.results.run import Run, frames_of

_PASSES = 1000  # As in `kernels.rationing`, which does the same during a run.


def flow_rates(run: Run, names: Collection[str], district: int | None, group: int | None) -> Array:
    """The rate of the flows with some names at each saved time, in any district or group."""
    setup, frames = setup_of(run.problem), frames_of(run)
    chosen = [any(name in flow.names for name in names) for flow in setup.model.flows]
    counted = 1.0 if district is None else setup.sites.district_of == district
    rates = []
    for frame, t in enumerate(run.t):
        state = frames.state(frame, setup.model.compartments)
        asked = true_rates(setup.during(frames.spells, t), t, state)
        cells = _met(setup.system, asked.reshape(len(asked), -1), state.reshape(len(state), -1))
        by_group = cells.reshape(asked.shape)[chosen].sum(axis=0)
        local = by_group.sum(axis=0) if group is None else by_group[group]
        rates.append(setup.sites.integrate(local * counted))
    return np.array(rates)


def _met(system: System, asked: Array, state: Array) -> Array:
    """Each flow's rate, where an empty compartment passes on only what it receives."""
    if not system.equations.overdrawn:
        return asked
    moves = system.stoichiometry()[:, :, None] * asked
    leaving = moves < 0
    demand = -(moves * leaving).sum(axis=1)
    short = (state[: len(moves)] <= 0) & (demand > 0)

    def shares(met: Array) -> Array:
        """For each flow, the share of its demand that its source meets."""
        return np.asarray(np.where(leaving, met[:, None], 1.0).min(axis=0))

    met = np.where(short, 0.0, 1.0)
    for _ in range(_PASSES if short.any() else 0):
        before = met
        supply = (np.maximum(moves, 0) * shares(met)).sum(axis=1)
        met = np.minimum(np.divide(supply, demand, np.ones_like(met), where=short), 1)
        if np.allclose(met, before, rtol=1e-12, atol=0):
            break
    return asked * shares(met)
