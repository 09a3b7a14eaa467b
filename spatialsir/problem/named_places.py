"""Where a town or a district of a mesh is, by its name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, shown, unknown
from spatialsir.names import Gazetteer, plain
from spatialsir.space.mesh import Mesh, mesh_grid

_NEARLY_AS_CROWDED = 0.999
_SPACINGS_OFF = 2  # A town so near a district of its name belongs to it.
_FARTHEST_TOWN = 0.5  # Of the mesh's width. Only a mistake puts a town further off it.


class NamedPlace(NamedTuple):
    """A position in km, and its district if the mesh has any."""

    centre: Array
    district: str | None


def named_place(mesh: Mesh, wanted: str, density: Array) -> NamedPlace:
    """A town, or else the spot in a district where most people per km² live."""
    name, is_town = _own_spelling(mesh, str(wanted))
    if is_town:
        centre = np.array(mesh.towns[name])
        return NamedPlace(centre, _district_of_town(mesh, name, centre))
    inside = np.flatnonzero(mesh.district_of == mesh.districts.index(name))
    crowded = mesh.points[inside[density[inside] >= _NEARLY_AS_CROWDED * density[inside].max()]]
    middle = np.linalg.norm(crowded - crowded.mean(axis=0), axis=1).argmin()
    return NamedPlace(crowded[middle], name)


def _own_spelling(mesh: Mesh, wanted: str) -> tuple[str, bool]:
    """The mesh's name, and whether it is a town's. "Lodi" is the town, and "Lodi Province" not."""
    if wanted in mesh.towns:
        return wanted, True
    names = [*mesh.towns, *mesh.districts]
    if not names:
        raise InputError(
            f"The mesh has no towns or districts, so {shown(wanted)} cannot be found on it. Give "
            "lon and lat, or x and y, or read the people from a table of named places."
        )
    alike = [name for name in mesh.towns if plain(name) == plain(wanted)]
    if wanted in mesh.districts and not alike:
        return wanted, False
    towns = Gazetteer(list(mesh.towns))
    districts = Gazetteer(mesh.districts)
    for gazetteer, found in [
        (towns, towns.spellings(wanted)),
        (districts, districts.candidates(wanted)),
        (towns, towns.candidates(wanted)),
    ]:
        if len(found) > 1:
            raise InputError(
                f"The place {shown(wanted)} could be any of "
                f"{listed(gazetteer.names[index] for index in found)}. Give one of those."
            )
        if found:
            return gazetteer.names[found[0]], gazetteer is towns
    raise unknown("town or district", wanted, dict.fromkeys(names))


def _district_of_town(mesh: Mesh, name: str, centre: Array) -> str | None:
    grid = mesh_grid(mesh)
    distances = grid.distances(centre)
    nearest = distances.argmin()
    near = distances <= distances[nearest] + _SPACINGS_OFF * grid.node_spacing[nearest]
    indices = np.unique(mesh.district_of[near]).tolist() if mesh.districts else []
    candidates: list[str] = [mesh.districts[index] for index in indices]
    for district in candidates:
        if plain(district) == plain(name):
            return district
    for district, rings in mesh.borders.items():
        if _encloses(rings, centre):
            return district
    if distances[nearest] > _FARTHEST_TOWN * np.ptp(mesh.points, axis=0).max():
        raise InputError(
            f"The town {name!r} is {distances[nearest]:.4g} km from the nearest node: at sea, or "
            "outside the region. Give its position in the km of the mesh's points."
        )
    if mesh.borders and candidates and set(candidates) <= mesh.borders.keys():
        return min(candidates, key=lambda district: _distance(mesh.borders[district], centre))
    return mesh.districts[int(mesh.district_of[nearest])] if mesh.districts else None


def _edges(rings: Sequence[Array], origin: Array) -> tuple[Array, Array]:
    """The starts and the ends of the rings' edges, as seen from a point."""
    ends = [np.roll(ring, -1, axis=0) for ring in rings]
    return np.concatenate(rings) - origin, np.concatenate(ends) - origin


def _encloses(rings: Sequence[Array], point: Array) -> bool:
    """Whether a ray to the east crosses the rings an odd number of times."""
    if not rings:
        return False
    starts, ends = _edges(rings, point)
    level = (starts[:, 1] > 0) != (ends[:, 1] > 0)
    turn = starts[:, 0] * ends[:, 1] - starts[:, 1] * ends[:, 0]
    return bool(np.count_nonzero(level & (turn * (ends[:, 1] - starts[:, 1]) > 0)) % 2)


def _distance(rings: Sequence[Array], point: Array) -> float:
    if not rings:
        return np.inf
    starts, ends = _edges(rings, point)
    steps = ends - starts
    squares = np.maximum((steps**2).sum(axis=1), np.finfo(float).tiny)
    along = np.clip(-(starts * steps).sum(axis=1), 0, squares) / squares
    return float(np.linalg.norm(starts + along[:, None] * steps, axis=1).min())
