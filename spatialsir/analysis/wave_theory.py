"""The speed of a travelling wave, from the equations at its leading edge."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialsir.analysis.equilibria import disease_free
from spatialsir.analysis.linear import Linearised, linearised
from spatialsir.analysis.mixed import at_each_site
from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of, positive, warn
from spatialsir.problem.outbreak import Outbreak, distances_from
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.problem.setup import Setup
from spatialsir.problem.state import over_groups
from spatialsir.problem.susceptible import susceptible_people, warn_if_strays_move_the_run
from spatialsir.space.line import Line

_SHARES_WITHIN = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
_OFF_THE_COAST = 0.3  # km, as the radius of an outbreak that may lie there.


class Front(NamedTuple):
    """A front's speed, and the θ of its leading edge exp(-θx), which is NaN if there is none."""

    speed: float
    steepness: float


class Ground(NamedTuple):
    """The state that a wave runs into, at one node, and the infected linearised about it."""

    state: Array
    edge: Linearised
    node: int


def wave_speed(
    problem: Problem,
    *,
    x: float | None = None,
    y: float | None = None,
    lon: float | None = None,
    lat: float | None = None,
    place: str | None = None,
    state: str = "initial",
    scheme: str | None = None,
    dt: float | None = None,
) -> float:
    """The speed of the epidemic's front: the least, over θ > 0, of λ(J + θ²D)/θ.

    J is the infected's Jacobian ahead of the front, and λ the largest eigenvalue. If the infected
    spread faster within the front than at its edge, that is a lower bound, and a warning says so.

    Args:
        problem: a problem on a domain.
        x: where the density varies, a position as for `Outbreak`. Without one, the speed is that
            at the median density.
        y: with `x`, on a mesh.
        lon: or a longitude,
        lat: with its latitude,
        place: or a town or district.
        state: "initial", or "equilibrium" where quarantine or vaccination drains the susceptible
            ahead of the front.
        scheme: "semi-implicit", for that scheme's own speed on the problem's line.
        dt: that scheme's step.

    Returns:
        The speed in km a day, or 0 if no wave can form.

    Example:
        >>> model = ss.models.sir(beta=0.35, gamma=0.1)
        >>> problem = ss.Problem(model, {"S": 100}, domain=ss.Line(0, 50, 0.5), diffusion=4.0)
        >>> round(ss.wave_speed(problem), 6)
        2.0
    """
    setup = setup_of(problem)
    position = None
    if any(each is not None for each in (x, y, lon, lat, place)):
        position = Outbreak(people=0, x=x, y=y, lon=lon, lat=lat, place=place)
    ground = ground_ahead(setup, position, state)
    edge = ground.edge
    speed = front_of(edge).speed
    warn_if_strays_move_the_run(setup)
    if pushing(setup, ground, edge):
        warn(
            f"The speed of the leading edge, {speed:.4g} km a day, is only a lower bound: each "
            "case spreads faster where there are more, so the front may be pushed from behind. "
            "Solve the problem and use measure_wave."
        )
    if scheme is None and dt is None:
        return speed
    one_of("scheme with a known speed", scheme, ["semi-implicit"])
    if not isinstance(problem.domain, Line) or problem.groups:
        raise InputError(
            "The scheme's own speed is known on a Line only, and without groups. "
            "Leave out `scheme`."
        )
    return _semi_implicit_speed(setup, edge, positive("`dt`", dt), problem.domain.spacing)


def ground_ahead(setup: Setup, position: Outbreak | None = None, about: str = "initial") -> Ground:
    """What a wave runs into, at a position or else at the median density."""
    domain = setup.inputs.domain
    if not domain:
        raise InputError(
            "A wave needs a problem on a domain, with diffusion. Give it a Line or a Mesh."
        )
    setup.sites.as_grid("A wave")
    if setup.inputs.travel:
        raise InputError(
            "With travel there is no front: cases leap to every district at once, so the epidemic "
            "has no one speed. Use Indicators.arrival, or the problem with `travel=None`."
        )
    settled = one_of("state", about, ("initial", "equilibrium")) == "equilibrium"
    by_group = disease_free(setup)[:, None] if settled else _uninfected(setup)
    state = over_groups(by_group)
    density = state[setup.rows(susceptible_people(setup))].sum(axis=0)
    if position:
        node = int(distances_from(position, domain, density, _OFF_THE_COAST).argmin())
    else:
        inhabited = np.flatnonzero(density > 0) if density.any() else np.arange(domain.size)
        by_density = inhabited[np.argsort(density[inhabited], kind="stable")]
        node = int(by_density[len(inhabited) // 2])
    if not setup.inputs.groups:
        return Ground(state[:, node], linearised(setup, state[:, node], 0.0, node), node)
    local = at_each_site(setup, by_group)
    born, arriving, leaving, moving = (each[node] for each in local[:4])
    return Ground(state[:, node], Linearised(born, arriving, leaving, moving), node)


def _uninfected(setup: Setup) -> Array:
    if setup.inputs.outbreaks:
        setup = Setup(dataclasses.replace(setup.inputs, outbreaks=()))
    state = setup.initial.state.copy()
    state[setup.infected_rows] = 0.0
    return state


def front_of(local: Linearised) -> Front:
    """The front that a linearised state pulls."""
    spreading = np.diag(local.diffusivities)

    def growth(theta: float) -> float:
        return float(np.linalg.eigvals(local.jacobian + theta**2 * spreading).real.max())

    return _slowest(local, growth)


def _slowest(local: Linearised, growth: Callable[[float], float]) -> Front:
    """The least of growth(θ)/θ. A scan finds its neighbourhood, as the scale of θ is unknown."""
    from scipy.optimize import minimize_scalar

    grows = local.growth() > 1e-14 * np.abs(local.departures).max()
    if not grows or not local.diffusivities.any():
        return Front(0.0, np.nan)

    def speed(theta: float) -> float:
        return growth(theta) / theta

    scan = np.sqrt(local.growth() / local.diffusivities.max()) * np.logspace(-2, 4, 121)
    best = int(np.clip(np.argmin([speed(each) for each in scan]), 1, len(scan) - 2))
    found = minimize_scalar(
        speed,
        bounds=scan[[best - 1, best + 1]],
        method="bounded",
        options={"xatol": 1e-9 * scan[best]},
    )
    return Front(float(found.fun), float(found.x))


def pushing(setup: Setup, ground: Ground, edge: Linearised) -> Linearised | None:
    """The state within the front that spreads fastest, if it outruns the leading edge.

    Only then can the bulk push the front beyond its linear speed. With groups it is not sought.
    """
    if setup.inputs.groups:
        return None
    states = (_partly_infected(setup, ground.state, edge, share) for share in _SHARES_WITHIN)
    within = [linearised(setup, state, 0.0, ground.node) for state in states]
    rising = [
        each
        for each in within
        if (each.jacobian > edge.jacobian + 1e-9 * np.abs(edge.jacobian).max()).any()
        or (each.diffusivities > edge.diffusivities * (1 + 1e-9)).any()
    ]
    fastest = max(rising, key=lambda each: front_of(each).speed, default=None)
    # Within 0.1% the linear speed is still the answer, whichever end drives the front.
    return fastest if fastest and front_of(fastest).speed > 1.001 * front_of(edge).speed else None


def _partly_infected(setup: Setup, ahead: Array, edge: Linearised, share: float) -> Array:
    """A state within the front: a share of each group is infected, and reservoirs are to match."""
    infected, origins = setup.model.infected, setup.roles.origins
    state = ahead.copy()
    for home in setup.roles.susceptible:
        if own := setup.rows(each for each in infected if home in origins[each]):
            (row,) = setup.rows([home])
            state[own] += share * ahead[row] / len(own)
            state[row] *= 1 - share
    rows = setup.infected_rows
    for index, each in enumerate(infected):
        if not origins[each]:
            shed = edge.arrivals[index] @ state[rows]
            decay = edge.departures[index, index]
            state[rows[index]] = shed / decay if shed > 0 and decay > 0 else share
    return state


def _semi_implicit_speed(setup: Setup, local: Linearised, dt: float, spacing: float) -> float:
    """From the amplification matrix of one step of the scheme, for the profile exp(-θx)."""
    rows = np.array(setup.infected_rows)
    updated_first = rows[None, :] < rows[:, None]
    inflow = local.infections + local.arrivals
    identity = np.eye(len(rows))

    def growth(theta: float) -> float:
        curvature = (2 * np.sinh(min(theta * spacing, 200) / 2) / spacing) ** 2
        spreading = curvature * np.diag(local.diffusivities)
        implicit = identity + dt * (local.departures - spreading - inflow * updated_first)
        if (np.diag(implicit) <= 0).any():  # So steep a profile is no solution of the scheme.
            return 1e100
        step = np.linalg.solve(implicit, identity + dt * inflow * ~updated_first)
        return float(np.log(np.abs(np.linalg.eigvals(step)).max()) / dt)

    return _slowest(local, growth).speed
