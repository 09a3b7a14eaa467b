"""A first scenario for a user's own region."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import SpatialsirWarning
from spatialsir.geo.meshing import outline_area
from spatialsir.problem.description import build
from spatialsir.problem.outbreak import Outbreak, centre_of
from spatialsir.scenarios.library import FORMAT_VERSION, Table
from spatialsir.scenarios.regions import Regions
from spatialsir.space.domain import grid_of
from spatialsir.space.mesh import Mesh

_NODES = 10_000
_NODES_PER_SQUARE = 1.2  # A square of one edge length holds 2/√3 nodes of an equilateral mesh.
_BETA = 0.3
_GAMMA = 0.1
_EVEN_DENSITY = 100  # People per km², where there is no population file.
_FIRST_CASES = 10
_DAYS_TO_TAKE_OFF = 60  # The first cases have to multiply before there is a front.
_MARGIN = 1.2  # An allowance over the time that a straight crossing would take.
_ROUND_DAYS = 20


def for_region(folder: Path, domain: Table, population: Table | None, place: str | None) -> Table:
    """An SIR epidemic whose front the mesh resolves, run for as long as it needs to cross."""
    if "outline" in domain and "size" not in domain:
        domain = domain | {"size": _mesh_size(folder, domain)}
    with warnings.catch_warnings(action="ignore", category=SpatialsirWarning):  # The run warns.
        region = Regions(folder).region(domain, population)
    mesh = region.domain
    assert isinstance(mesh, Mesh)
    grid = grid_of(mesh)
    density = region.density
    if density is None:
        density = np.full(mesh.size, float(_EVEN_DENSITY))

    position: Table = _default_position(mesh, region.density) if place is None else {"place": place}
    centre = centre_of(build(Outbreak, position, "outbreaks", people=0), mesh, density)
    distances = grid.distances(centre)
    # The front is about √(D / (β − γ)) wide, which this makes a little over two edges.
    diffusion = _rounded(grid.spacing**2)

    name = Path(str(domain.get("outline") or domain["mesh"])).stem
    people = {"population": population} if population else {"initial": {"S": _EVEN_DENSITY}}
    return {
        "version": FORMAT_VERSION,
        "title": f"An SIR epidemic in {name}",
        "diffusion": "D",
        "mobility": "population-weighted",
        "model": {"name": "sir"},
        "parameters": {"beta": _BETA, "gamma": _GAMMA, "D": diffusion},
        "domain": domain,
        **people,
        "outbreaks": [position | _first_cases(mesh, density, distances)],
        "solve": {"until": _days_to_cross(distances.max(), diffusion), "every": 1},
    }


def _rounded(value: float) -> float:
    """To two digits, for a file that people read."""
    return float(f"{value:.2g}")


def _mesh_size(folder: Path, domain: Table) -> float:
    options = {key: domain.get(key) for key in ("where", "crs", "layer")}
    area = build(outline_area, options, "[domain]", outline=folder / str(domain["outline"]))
    return _rounded(math.sqrt(_NODES_PER_SQUARE * area / _NODES))


def _default_position(mesh: Mesh, density: Array | None) -> Table:
    """The most crowded node, or without a population the one nearest the middle."""
    if density is None:
        node = grid_of(mesh).distances(mesh.points.mean(axis=0)).argmin()
    else:
        node = density.argmax()
    x, y = mesh.points[node]
    return {"x": round(float(x), 4), "y": round(float(y), 4)}


def _first_cases(mesh: Mesh, density: Array, distances: Array) -> Table:
    """An outbreak two edges wide, of at most a tenth of the people there."""
    radius = 2 * grid_of(mesh).spacing
    weights = np.exp(-((distances / radius) ** 2) / 2)
    people_near = float(mesh.integrate(density * weights))
    return {"people": min(_FIRST_CASES, _rounded(people_near / 10)), "radius": _rounded(radius)}


def _days_to_cross(distance: float, diffusion: float) -> int:
    speed = 2 * math.sqrt(diffusion * (_BETA - _GAMMA))  # Fisher's speed.
    days = _DAYS_TO_TAKE_OFF + _MARGIN * distance / speed
    return _ROUND_DAYS * math.ceil(days / _ROUND_DAYS)
