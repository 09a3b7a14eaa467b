"""Drawing an ensemble's first members about a problem's own values."""

from __future__ import annotations

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.errors import InputError, not_negative, one_of, warn
from spatialsir.inference.ensemble import Draw, Ensemble, kept_positive
from spatialsir.inference.quantities import constants_among
from spatialsir.models.stages import first_part
from spatialsir.problem.setup import Setup
from spatialsir.space.sites import Sites

_WAVES = 24  # A sum of so many cosines is close to a Gaussian field.
_SHORTFALL = 0.9  # Of the spread that was asked for, the least that passes without a word.
_COPIES = 6  # Of the members' states, that an analysis holds at once.


def drawn(setup: Setup, draw: Draw) -> Ensemble:
    """The members on day 0. A draw below 0 is mirrored where it must be positive."""
    compartments = setup.model.compartments
    spread = {first_part(name, setup.model.stages): each for name, each in draw.spread.items()}
    draw = draw._replace(spread=spread)
    shape = (draw.members, len(setup.equations.rows), *setup.initial.state.shape[1:])
    limits.check("members", draw.members, limits.MEMBERS, "Use fewer.")
    remedy = "Use fewer members or a coarser mesh."
    limits.check_memory("ensemble", _COPIES * float(np.prod(shape, dtype=float)), remedy)
    random = np.random.default_rng(draw.seed)
    offsets = _offsets(setup, draw, random)
    learnt = [name for name in draw.spread if name not in compartments]
    start = constants_among(setup, learnt, "learn")
    values = np.array([start[name] + offsets[name] for name in learnt]).reshape(-1, draw.members).T
    values = np.where(kept_positive(setup, learnt), np.abs(values), values)
    states = np.zeros(shape)
    for state, own in zip(states, values.tolist(), strict=True):
        member = setup.with_constants(dict(zip(learnt, own, strict=True)))
        state[: len(compartments)] = member.initial.state
    ensemble = Ensemble(setup, 0.0, states.copy(), learnt, values, draw)
    asked = {
        name: _disturb(setup, states, name, offsets[name], draw.length, random)
        for name in draw.spread
        if name in compartments
    }
    ensemble.accept(states, values)
    _check_spread(ensemble, draw, asked)
    return ensemble


def _offsets(setup: Setup, draw: Draw, random: np.random.Generator) -> dict[str, Array]:
    """Normal draws for each name, with a mean of exactly 0 and exactly its spread."""
    known = [*setup.model.compartments, *setup.model.parameters]
    offsets = {}
    for name, spread in draw.spread.items():
        one_of("compartment or parameter", name, known, "`spread`")
        deviation = not_negative(f"The spread of {name}", spread)
        draws = random.standard_normal(draw.members)
        offsets[name] = deviation * (draws - draws.mean()) / draws.std(ddof=1)
    return offsets


def _disturb(
    setup: Setup,
    states: Array,
    name: str,
    offsets: Array,
    length: float,
    random: np.random.Generator,
) -> float:
    """Change a compartment's total in each member, at its group's expense. Return their spread."""
    sites = setup.sites
    (row,) = setup.rows([name])
    homes = setup.network.infected_from(name, setup.roles)
    sources = setup.rows(each for each in homes if each != name)
    totals = []
    for state, offset in zip(states, offsets, strict=True):
        old = state[row].copy()
        supply = state[sources].sum(axis=0)
        totals.append(abs(sites.integrate(old).sum() + offset))
        shape = next(each for each in (old, supply, np.ones_like(old)) if each.any())
        if name in setup.model.infected:
            shape = shape * _patchiness(sites, length, random)
        state[row] = shape / sites.integrate(shape).sum() * totals[-1]
        parts = np.divide(state[sources], supply, np.zeros_like(state[sources]), where=supply != 0)
        state[sources] -= (state[row] - old) * parts
    return float(np.std(totals, ddof=1))


def _patchiness(sites: Sites, length: float, random: np.random.Generator) -> Array:
    """A smooth positive random field, which varies by a factor of about two over `length` km."""
    if not sites.coordinates:
        return np.ones(sites.size)
    points = np.column_stack(list(sites.coordinates.values()))
    wavenumbers = random.normal(0, 1 / length, (points.shape[1], _WAVES))
    phases = points @ wavenumbers + random.uniform(0, 2 * np.pi, _WAVES)
    return np.asarray(np.exp(np.cos(phases).sum(axis=1) / np.sqrt(_WAVES)))


def _check_spread(ensemble: Ensemble, draw: Draw, asked: dict[str, float]) -> None:
    """Refuse a spread that a population is too small for, and warn of one that it cannot supply."""
    setup = ensemble.setup
    for name, totals in zip(asked, ensemble.totals()[setup.rows(asked)], strict=True):
        achieved = totals.std(ddof=1)
        if name in setup.roles.susceptible:
            if asked[name] < _SHORTFALL * draw.spread[name]:
                raise InputError(
                    f"The spread of {name} is {draw.spread[name]:g}, which would leave many "
                    "members with fewer than nobody. Give at most half of its initial total."
                )
        elif achieved < _SHORTFALL * asked[name]:
            warn(
                f"The members' {name} has a standard deviation of {achieved:.3g}, not "
                f"{draw.spread[name]:g}: there are too few susceptible to take it from. "
                "Give a smaller spread."
            )
