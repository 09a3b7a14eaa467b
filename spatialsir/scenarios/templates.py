"""A first scenario for a user's own region."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.geo.meshing import NODES_PER_SQUARED_SIZE, outline_area
from spatialsir.problem.description import build
from spatialsir.problem.outbreak import Outbreak, distances_from
from spatialsir.scenarios.fit_template import FIRST_CASES, fitting, rounded, with_gravity
from spatialsir.scenarios.library import FORMAT_VERSION, USUAL_GRAVITY, Table
from spatialsir.scenarios.regions import Regions
from spatialsir.scenarios.survey import survey
from spatialsir.space.domain import Domain, grid_of
from spatialsir.space.mesh import Mesh

_NODES = 10_000
_NODES_TO_FIT = 2_500  # A fit with its intervals solves the problem a thousand times.
_BETA = 0.3
_GAMMA = 0.1
_EVEN_DENSITY = 100  # People per km², where there is no population file.
FIRST_PEOPLE = 10
_DAYS_TO_TAKE_OFF = 60  # The first cases have to multiply before there is a front.
_MARGIN = 1.2  # An allowance over the time that a straight crossing would take.
_ROUND_DAYS = 20


class Template(NamedTuple):
    """A scenario, and what to tell the user of the choices in it."""

    table: Table
    notes: list[str]


def for_region(regions: Regions, given: dict[str, Table], positions: list[Table]) -> Template:
    """An SIR epidemic whose front the mesh resolves, run for as long as it needs to cross.

    `given` has [domain], and perhaps [districts], [population] and the [data] to fit to.
    """
    domain = given["domain"]
    if "outline" in domain and "size" not in domain:
        nodes = _NODES_TO_FIT if "data" in given else _NODES
        domain = domain | {"size": _mesh_size(regions.folder, domain, nodes)}
    mesh, people = regions.region(domain, given.get("population"), given.get("districts"))
    assert isinstance(mesh, Mesh)
    density = np.full(mesh.size, float(_EVEN_DENSITY)) if people is None else people
    # The front is about √(D / (β − γ)) wide, which this makes a little over two edges.
    diffusion = rounded(grid_of(mesh).spacing ** 2)
    places = [_on_mesh(each, mesh) for each in positions or [_default_position(mesh, people)]]
    distances = [_distances(each, mesh, density) for each in places]
    name = Path(str(domain.get("outline") or domain["mesh"])).stem
    name = name.removesuffix(".topo").removesuffix(".geo")
    table = sir_in(_region_name(domain) or name) | {
        "diffusion": "D",
        "mobility": "population-weighted",
        "parameters": {"beta": _BETA, "gamma": _GAMMA, "D": diffusion},
        **given,
        "domain": domain,
        "outbreaks": [
            place | _first_cases(mesh, density, own)
            for place, own in zip(places, distances, strict=True)
        ],
        "solve": {"until": _days_to_cross(np.min(distances, axis=0).max(), diffusion), "every": 1},
    }
    remarks = [f"D is {diffusion:g} km² a day, which suits the mesh. Set it from your own data."]
    if people is None:
        table["initial"] = {"S": _EVEN_DENSITY}
        remarks.append(f"It has {_EVEN_DENSITY} people on each km². Give --population for yours.")
    if "data" not in given:
        return Template(table, remarks)
    keys, notes = to_fit(regions.folder, given, mesh, places, bool(positions), diffusion)
    return Template(table | keys, remarks + notes)


def sir_in(name: str) -> Table:
    """The keys that every first scenario has."""
    return {
        "version": FORMAT_VERSION,
        "title": f"An SIR epidemic in {name}",
        "model": {"name": "sir"},
        "parameters": {"beta": _BETA, "gamma": _GAMMA},
    }


def to_fit(
    folder: Path,
    given: dict[str, Table],
    domain: Domain,
    places: list[Table],
    is_told: bool,
    diffusion: float | None = None,
) -> Template:
    """The keys for a fit. Unless it `is_told`, it moves the outbreaks to the first cases."""
    found = survey(folder, given["data"], domain.districts)
    keys, shares = fitting(found, _GAMMA, diffusion)
    if given.get("travel") == USUAL_GRAVITY and found.by_district and domain.points.size:
        keys = with_gravity(keys, float(np.ptp(domain.points, axis=0).max()))
    if shares and not is_told:
        places = [{"place": district} for district in shares]
    else:
        shares = {str(index): rounded(1 / len(places)) for index in range(len(places))}
    reach = {"radius": rounded(_radius(domain))} if isinstance(domain, Mesh) else {}
    keys["outbreaks"] = [
        place | {"people": f"{share} * {FIRST_CASES}"} | reach
        for place, share in zip(places, shares.values(), strict=True)
    ]
    return Template(keys, found.notes)


def _mesh_size(folder: Path, domain: Table, nodes: int) -> float:
    options = {key: domain.get(key) for key in ("where", "crs", "layer", "encoding")}
    area = build(outline_area, options, "[domain]", outline=folder / str(domain["outline"]))
    return rounded(math.sqrt(NODES_PER_SQUARED_SIZE * area / nodes))


def _region_name(domain: Table) -> str | None:
    """The one value by which the features were picked, such as Lombardia."""
    match domain.get("where"):
        case dict(where) if len(where) == 1:
            (values,) = where.values()
            return str(values[0]) if isinstance(values, list) and len(values) == 1 else None
    return None


def _on_mesh(position: Table, mesh: Mesh) -> Table:
    """A mesh without a CRS has no longitudes, so two numbers are its own x and y."""
    if mesh.crs is None and position.keys() == {"lon", "lat"}:
        return {"x": position["lon"], "y": position["lat"]}
    return position


def _radius(mesh: Mesh) -> float:
    """Two edges, which the mesh resolves."""
    return 2 * grid_of(mesh).spacing


def _distances(position: Table, mesh: Mesh, density: Array) -> Array:
    outbreak = build(Outbreak, position, "an outbreak", people=0)
    return distances_from(outbreak, mesh, density, _radius(mesh))


def _default_position(mesh: Mesh, density: Array | None) -> Table:
    """The most crowded node, or without a population the one nearest the middle."""
    if density is None:
        node = grid_of(mesh).distances(mesh.points.mean(axis=0)).argmin()
    else:
        node = density.argmax()
    x, y = mesh.points[node]
    return {"x": round(float(x), 4), "y": round(float(y), 4)}


def _first_cases(mesh: Mesh, density: Array, distances: Array) -> Table:
    """An outbreak of at most a tenth of the people there."""
    radius = _radius(mesh)
    weights = np.exp(-((distances / radius) ** 2) / 2)
    people_near = float(mesh.integrate(density * weights))
    return {"people": min(FIRST_PEOPLE, rounded(people_near / 10)), "radius": rounded(radius)}


def _days_to_cross(distance: float, diffusion: float) -> int:
    speed = 2 * math.sqrt(diffusion * (_BETA - _GAMMA))  # Fisher's speed.
    days = _DAYS_TO_TAKE_OFF + _MARGIN * distance / speed
    return _ROUND_DAYS * math.ceil(days / _ROUND_DAYS)
