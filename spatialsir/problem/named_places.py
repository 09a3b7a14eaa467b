"""Where a town or a district of a mesh is, by its name."""

from __future__ import annotations

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, listed, shown, unknown
from spatialsir.names import Gazetteer, plain
from spatialsir.space.mesh import Mesh

_NEARLY_AS_CROWDED = 0.999


def position_of(mesh: Mesh, wanted: str, density: Array) -> Array:
    """A town, or else the spot in a district where most people per km² live."""
    name, is_town = _own_spelling(mesh, str(wanted))
    if is_town:
        return np.array(mesh.towns[name])
    inside = np.flatnonzero(mesh.district_of == mesh.districts.index(name))
    crowded = mesh.points[inside[density[inside] >= _NEARLY_AS_CROWDED * density[inside].max()]]
    middle = np.linalg.norm(crowded - crowded.mean(axis=0), axis=1).argmin()
    return crowded[middle]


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
