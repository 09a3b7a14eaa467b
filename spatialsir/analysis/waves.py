"""Travelling waves: their speed in theory, and as measured in a run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialsir.analysis.closed_forms import escape_fraction
from spatialsir.analysis.equilibria import disease_free
from spatialsir.analysis.linear import Linearised, linearised
from spatialsir.errors import InputError, one_of, positive, shown, warn
from spatialsir.solver.method import checked_problem
from spatialsir.solver.outbreak import Outbreak, distances_from
from spatialsir.solver.problem import Problem
from spatialsir.solver.run import Run
from spatialsir.solver.susceptible import susceptible_people, warn_if_strays_move_the_run
from spatialsir.space.domain import Array, Domain
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh

_MARGIN = 8  # Front widths from the boundary at which it starts to be felt.
_FORMING, _LEAST_TRAVEL = 5, 12  # Front widths that it travels to take shape, and to be measured.
_LEAST_FRAMES = 10
_SHARES_WITHIN = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


@dataclass(frozen=True)
class Wave:
    """A measured wave.

    `front` is its distance from the first cases at the times `t` that were used.
    """

    speed: float
    uncertainty: float
    escape_fraction: float
    t: Array
    front: Array


def _domain_of(problem: Problem) -> Domain:
    if not checked_problem(problem).domain:
        raise InputError(
            "A wave needs a problem on a domain, with diffusion. Give it a Line or a Mesh."
        )
    assert problem.domain
    return problem.domain


def _uninfected(problem: Problem) -> Array:
    """The state that a wave runs into."""
    state = (problem.replace(outbreaks=()) if problem.outbreaks else problem)._initial.values.copy()
    state[problem._rows(problem.model.infected)] = 0.0
    return state


def _ahead_of_front(
    problem: Problem, position: dict[str, float | str | None], about: str = "initial"
) -> tuple[Array, int]:
    """The state that a wave runs into, at a position or the median density, and its node."""
    domain = _domain_of(problem)
    settled = one_of("state", about, ("initial", "equilibrium")) != "initial"
    state = disease_free(problem) if settled else _uninfected(problem)
    density = state[problem._rows(susceptible_people(problem))].sum(axis=0)
    if any(value is not None for value in position.values()):
        where = Outbreak(people=0, **position)  # type: ignore[arg-type]
        node = int(distances_from(where, domain, density, 0.3).argmin())
    else:
        inhabited = np.flatnonzero(density > 0) if density.any() else np.arange(domain.size)
        node = int(inhabited[np.argsort(density[inhabited], kind="stable")[len(inhabited) // 2]])
    return state[:, node], node


def _partly_infected(problem: Problem, ahead: Array, edge: Linearised, share: float) -> Array:
    """A state within the front: a share of each group is infected, and reservoirs are to match."""
    model, origins, state = problem.model, problem._roles.origins, ahead.copy()
    for home in problem._roles.susceptible:
        if own := problem._rows(each for each in model.infected if home in origins[each]):
            (row,) = problem._rows([home])
            state[own] += share * ahead[row] / len(own)
            state[row] *= 1 - share
    rows = problem._rows(model.infected)
    for index, each in enumerate(model.infected):
        if not origins[each]:
            shed, decay = edge.arrivals[index] @ state[rows], edge.departures[index, index]
            state[rows[index]] = shed / decay if shed > 0 and decay > 0 else share
    return state


def _pushing(problem: Problem, ahead: Array, node: int, edge: Linearised) -> Linearised | None:
    """The state within the front that spreads fastest, if it outruns the leading edge.

    Only then can the bulk push the front beyond its linear speed.
    """
    states = (_partly_infected(problem, ahead, edge, share) for share in _SHARES_WITHIN)
    within = [linearised(problem, state, 0.0, node) for state in states]
    rising = [
        each
        for each in within
        if (each.jacobian > edge.jacobian + 1e-9 * np.abs(edge.jacobian).max()).any()
        or (each.diffusivities > edge.diffusivities * (1 + 1e-9)).any()
    ]
    fastest = max(rising, key=lambda each: _continuous(each)[0], default=None)
    # Within 0.1% the linear speed is still the answer, whichever end drives the front.
    return fastest if fastest and _continuous(fastest)[0] > 1.001 * _continuous(edge)[0] else None


def _slowest(local: Linearised, growth: Callable[[float], float]) -> tuple[float, float]:
    """The least of growth(θ)/θ, and the steepness θ that has it."""
    from scipy.optimize import minimize_scalar

    if not (local.growth() > 1e-14 * np.abs(local.departures).max() and local.diffusivities.any()):
        return 0.0, np.nan
    steepness = np.sqrt(local.growth() / local.diffusivities.max()) * np.logspace(-2, 4, 121)
    best = int(
        np.clip(np.argmin([growth(each) / each for each in steepness]), 1, len(steepness) - 2)
    )
    bounds, options = steepness[[best - 1, best + 1]], {"xatol": 1e-9 * steepness[best]}
    found = minimize_scalar(
        lambda each: growth(each) / each, bounds=bounds, method="bounded", options=options
    )
    return float(found.fun), float(found.x)


def _continuous(local: Linearised) -> tuple[float, float]:
    spreading = np.diag(local.diffusivities)
    return _slowest(
        local, lambda theta: np.linalg.eigvals(local.jacobian + theta**2 * spreading).real.max()
    )


def _semi_implicit_speed(problem: Problem, local: Linearised, dt: float, spacing: float) -> float:
    rows = np.array(problem._rows(problem.model.infected))
    updated_first = rows[None, :] < rows[:, None]
    inflow, identity = local.infections + local.arrivals, np.eye(len(rows))

    def growth(theta: float) -> float:
        curvature = (2 * np.sinh(min(theta * spacing, 200) / 2) / spacing) ** 2
        implicit = identity + dt * (
            local.departures - curvature * np.diag(local.diffusivities) - inflow * updated_first
        )
        if (np.diag(implicit) <= 0).any():
            return 1e100
        step = np.linalg.solve(implicit, identity + dt * inflow * ~updated_first)
        return float(np.log(np.abs(np.linalg.eigvals(step)).max()) / dt)

    return _slowest(local, growth)[0]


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
    """The speed of the epidemic's front in km a day, or 0 if no wave can form.

    It is the least, over θ > 0, of the largest eigenvalue of J + θ²D, divided by θ. Where the
    density varies, give a position as for `Outbreak`; otherwise it is taken at the median density.
    With scheme="semi-implicit" and `dt`, it is that scheme's own speed on the problem's line.
    Where quarantine or vaccination drains the susceptible ahead of it, give state="equilibrium".

    If the infected spread faster within the front than at its edge, that is only a lower bound,
    and a warning says so.
    """
    position = {"x": x, "y": y, "lon": lon, "lat": lat, "place": place}
    ahead, node = _ahead_of_front(problem, position, state)
    local = linearised(problem, ahead, 0.0, node)
    warn_if_strays_move_the_run(problem)
    if _pushing(problem, ahead, node, local):
        warn(
            f"The speed of the leading edge, {_continuous(local)[0]:.4g} km a day, is only a lower "
            "bound: each case spreads faster where there are more, so the front may be pushed "
            "from behind. Solve the problem and use measure_wave."
        )
    if scheme is None and dt is None:
        return _continuous(local)[0]
    one_of("scheme with a known speed", scheme, ["semi-implicit"])
    if not isinstance(problem.domain, Line):
        raise InputError("The scheme's own speed is known on a Line only. Leave out `scheme`.")
    return _semi_implicit_speed(problem, local, positive("`dt`", dt), problem.domain.spacing)


def _distances_and_room(domain: Domain, seeds: Array, margin: float) -> tuple[Array, float]:
    """How far each node is from the first cases, and how far the boundary that the front meets.

    On a line only the longer side is followed; the other is at an infinite distance.
    """
    from scipy.spatial import KDTree

    points = domain.points.reshape(domain.size, -1)
    distances, nearest = KDTree(points[seeds]).query(points)
    if not isinstance(domain, Mesh):
        end = 0 if distances[0] > distances[-1] * (1 + 1e-9) else -1
        beyond = (
            domain.points >= points[seeds].max() if end else domain.points <= points[seeds].min()
        )
        return np.where(beyond, distances, np.inf), float(distances[end])
    first, second = domain._coast.T
    along, outward = points[second] - points[first], points[first] - points[seeds][nearest[first]]
    facing = (
        np.abs((along * outward).sum(axis=1))
        < 0.5 * np.linalg.norm(along, axis=1) * distances[first]
    )
    return distances, float(
        distances[first][facing & (distances[first] > margin)].min(initial=distances.max())
    )


def _track(run: Run, distances: Array, level: float) -> Array:
    """How far from the first cases there is as much ground as the epidemic has reached."""
    problem, domain = run.problem, _domain_of(run.problem)
    people = problem._people()
    nodes = np.flatnonzero(np.isfinite(distances) & (people > 0))
    nodes = nodes[np.argsort(distances[nodes], kind="stable")]
    ground = np.cumsum(domain.mass[nodes]) - domain.mass[nodes] / 2
    shells, shell_of = np.unique(distances[nodes].round(9), return_inverse=True)
    ground = np.bincount(shell_of, ground * domain.mass[nodes]) / np.bincount(
        shell_of, domain.mass[nodes]
    )
    reached = [
        -np.expm1(-((cases[:, nodes] / (level * people[nodes])) ** 2)) @ domain.mass[nodes]
        for cases in run._infections()
    ]
    return np.asarray(np.interp(np.concatenate(reached), ground, shells))


def _fitted_speed(t: Array, front: Array, power: float) -> tuple[float, float]:
    """Fit c·t + a·log t + b + d/t^power, because a front only approaches its speed like 1/t."""
    scaled = t / t[-1]
    basis = np.column_stack([scaled, np.log(scaled), np.ones_like(t), scaled**-power])
    inverse = np.linalg.pinv(basis)
    scatter = np.linalg.norm(front - basis @ (inverse @ front)) / np.sqrt(len(t) - 4)
    return float(inverse[0] @ front / t[-1]), float(scatter * np.linalg.norm(inverse[0]) / t[-1])


def _settled_speed(t: Array, front: Array, forming: float) -> tuple[float, float]:
    """The speed over the last three quarters, and how far scatter and another formula move it.

    In the long run the last term is d/√t, but d/t also takes up the time that the wave took to
    form.
    """
    first = min(max(int(np.argmax(front > front[0] + forming)), len(t) // 4), len(t) - 7)
    (speed, scatter), (other, _) = (_fitted_speed(t[first:], front[first:], p) for p in (1, 0.5))
    uncertainty = float(np.hypot(scatter, speed - other))
    if uncertainty > 0.1 * abs(speed):
        raise InputError(
            f"The front has no steady speed: the fit gives {speed:.3g} ± {uncertainty:.2g} km a "
            f"day. The density may vary along its way, or the run is too short. "
            f"Use even ground, or run longer."
        )
    return speed, uncertainty


def measure_wave(run: Run) -> Wave:
    """The speed of the front in a run, its uncertainty, its track and the share that it leaves.

    Frames from when the front nears the boundary are left out. If there is no wave, or too little
    of one to measure, an `InputError` says so.
    """
    if not isinstance(run, Run):
        raise InputError(f"{shown(run)} is not a Run. Give what `solve` returns.")
    problem = run.problem
    ahead, node = _ahead_of_front(problem, {})
    local = linearised(problem, ahead, 0.0, node)
    if not _continuous(local)[0]:  # A front with D = I, say, has no leading edge to pull it.
        local = _pushing(problem, ahead, node, local) or local
    speed, steepness = _continuous(local)
    first_cases = problem._initial.values[problem._rows(problem.model.infected)].sum(axis=0)
    if not speed or not first_cases.any() or not problem.model._infection_counts:
        raise InputError(
            f"There is no wave: the local reproduction number is {local.reproduction():.3g}. "
            f"A wave needs it above 1, some first cases, and infected who diffuse."
        )
    margin = _MARGIN / steepness
    distances, room = _distances_and_room(
        _domain_of(problem), first_cases >= first_cases.max() / 2, margin
    )
    front = _track(run, distances, 0.1 * (1 - escape_fraction(1 / local.reproduction())))
    count = int(np.append(front > room - margin, True).argmax())
    t, front = run.t[:count], front[:count]
    if (
        (first_cases > 1e-9 * first_cases.max()) & np.isfinite(distances) & (distances > 3 * margin)
    ).any():
        raise InputError(
            "There are first cases far from the largest outbreak, so there is no one front to "
            "measure. Start from one compact outbreak."
        )
    _check_length(t, front, _LEAST_TRAVEL / steepness, count < len(run.t))
    speed, uncertainty = _settled_speed(t, front, _FORMING / steepness)
    before, after = (
        np.sum([run.at(each, day) for each in susceptible_people(problem)], axis=0)
        for day in (0.0, float(run.t[-1]))
    )
    behind = (distances > 0.35 * front[-1]) & (distances < 0.55 * front[-1]) & (before > 0)
    escaped = np.median(after[behind] / before[behind])
    return Wave(speed, uncertainty, float(escaped), t, front)


def _check_length(t: Array, front: Array, least: float, met_boundary: bool) -> None:
    travelled = front[-1] - front[0] if len(t) else 0.0
    if travelled < least:
        remedy = (
            "It then nears the boundary: use a larger domain." if met_boundary else "Run it longer."
        )
        raise InputError(
            f"The run is too short to measure a wave: the front moves {travelled:.3g} km, and "
            f"{least:.3g} are needed. {remedy}"
        )
    if len(t) < _LEAST_FRAMES:
        raise InputError(
            f"The run is too short to measure a wave: it has {len(t)} usable frames, and "
            f"{_LEAST_FRAMES} are needed. Save more often, with `every`."
        )
