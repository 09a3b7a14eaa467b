"""A first scenario for a user's own region."""

from __future__ import annotations

import math
import os
import warnings
from pathlib import Path

import numpy as np

from spatialsir.errors import SpatialsirWarning
from spatialsir.geo.meshing import outline_area
from spatialsir.io.files import located
from spatialsir.problem.outbreak import Outbreak, centre_of
from spatialsir.scenarios.building import region_of
from spatialsir.scenarios.library import FORMAT_VERSION, Table
from spatialsir.space.domain import grid_of
from spatialsir.space.mesh import Mesh

_NODES = 10_000
_BETA, _GAMMA = 0.3, 0.1


def relative_to(folder: Path, path: Path) -> str:
    """How a scenario in a folder names a file, so that the two can be moved together."""
    try:
        return Path(os.path.relpath(located(path), located(folder).resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return located(path).as_posix()


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def for_region(folder: Path, domain: Table, population: Table | None, place: str | None) -> Table:
    """An SIR epidemic whose front the mesh resolves, run for as long as it needs to cross."""
    if "outline" in domain and "size" not in domain:
        options = {key: domain.get(key) for key in ("where", "crs", "layer")}
        domain = domain | {
            "size": _rounded(
                math.sqrt(1.2 * outline_area(folder / domain["outline"], **options) / _NODES)
            )
        }
    with warnings.catch_warnings(
        action="ignore", category=SpatialsirWarning
    ):  # The run gives them.
        mesh, known = region_of(domain, population, folder)
    assert isinstance(mesh, Mesh)
    density, spacing = np.full(mesh.size, 100.0) if known is None else known, grid_of(mesh).spacing
    position: Table = {"place": place}
    if place is None:
        x, y = mesh.points[
            density.argmax()
            if known is not None
            else grid_of(mesh).distances(mesh.points.mean(axis=0)).argmin()
        ]
        position = {"x": round(float(x), 4), "y": round(float(y), 4)}
    distances = grid_of(mesh).distances(centre_of(Outbreak(people=0, **position), mesh, density))
    near = mesh.integrate(density * np.exp(-((distances / spacing) ** 2) / 8))
    diffusion = _rounded(spacing**2)
    days = 60 + 1.2 * distances.max() / (2 * math.sqrt(diffusion * (_BETA - _GAMMA)))
    return {
        "version": FORMAT_VERSION,
        "title": f"An SIR epidemic in {Path(domain.get('outline') or domain['mesh']).stem}",
        "diffusion": "D",
        "mobility": "population-weighted",
        "model": {"name": "sir"},
        "parameters": {"beta": _BETA, "gamma": _GAMMA, "D": diffusion},
        "domain": domain,
        **({"population": population} if population else {"initial": {"S": 100}}),
        "outbreaks": [
            position | {"people": min(10, _rounded(near / 10)), "radius": _rounded(2 * spacing)}
        ],
        "solve": {"until": 20 * math.ceil(days / 20), "every": 1},
    }
