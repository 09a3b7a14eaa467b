"""From a scenario's [domain] and [population] to a domain and the people on it."""

from __future__ import annotations

import copy
import functools
import inspect
import json
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of
from spatialsir.io.files import PathLike, is_island
from spatialsir.io.meshes import read_mesh
from spatialsir.problem.description import build
from spatialsir.scenarios.library import Table, flag, path_in, without
from spatialsir.space.domain import Domain
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh
from spatialsir.space.places import Places

if TYPE_CHECKING:
    from spatialsir.geo.population import Census


class Region(NamedTuple):
    """Where a scenario takes place."""

    domain: Domain | None
    density: Array | None  # People per km² at the nodes, or the people of each place.


class Regions:
    """The regions of the scenarios in a folder, each read once.

    A scenario hands this on to its variants and changed copies, so that they share one mesh.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._domains: dict[str, Domain] = {}
        self._censuses: dict[str, Census] = {}
        self._regions: dict[str, Region] = {}

    def region(
        self, domain: Table | None, population: Table | None, districts: Table | None = None
    ) -> Region:
        """The domain of [domain] with any [districts], and the density of [population] on it."""
        key = _key(domain, population, districts)
        if key not in self._regions:
            self._regions[key] = self._region(domain, population, districts)
        return self._regions[key]

    def _region(
        self, domain: Table | None, population: Table | None, districts: Table | None
    ) -> Region:
        if domain and "as_places" in domain:
            region = self.region(without(domain, "as_places"), population, districts)
            return _as_places(region) if flag(domain, "as_places") else region
        found = None if domain is None else self._domain(domain, population)
        if population is None and districts is None:
            return Region(found, found.population if isinstance(found, Places) else None)
        if isinstance(found, Places):
            raise InputError(
                "Places have their people in their own table, and are the districts. Leave out "
                "[population] and [districts]."
            )
        if not isinstance(found, Mesh):
            needing = "A population file" if districts is None else "A file of districts"
            raise InputError(f"{needing} needs a mesh. Give [domain] a mesh or an outline.")
        if districts is not None:
            found = self._with_districts(found, districts)
        return Region(found, None) if population is None else self._with_people(found, population)

    def _with_districts(self, mesh: Mesh, section: Table) -> Mesh:
        from spatialsir.geo.districts import with_districts

        outline = path_in(self.folder, section.get("file"), "file of districts")
        options = without(section, "file")
        return build(with_districts, options, "[districts]", mesh=mesh, outline=outline)

    def _domain(self, section: Table, population: Table | None) -> Domain:
        key = _key(section, population if section.get("finer_in_towns") else None)
        if key not in self._domains:
            self._domains[key] = self._read_domain(section, population)
        return self._domains[key]

    def _read_domain(self, section: Table, population: Table | None) -> Domain:
        if "places" in section:
            return self._places(section)
        if "mesh" in section:
            path = self._island_or_file(section["mesh"], "mesh")
            return build(read_mesh, without(section, "mesh"), "[domain]", path=path)
        if "outline" in section:
            return self._meshed_outline(section, population)
        for key in section:
            one_of(
                "key",
                key,
                ["mesh", "outline", "places", *inspect.signature(Line).parameters],
                "[domain]",
            )
        return build(Line, section, "[domain]")

    def _places(self, section: Table) -> Places:
        options = without(section, "places")
        if isinstance(section["places"], list):
            return build(Places, options, "[domain]", names=section["places"])
        from spatialsir.geo.place_tables import read_places

        if "outline" in section:
            options["outline"] = path_in(self.folder, section["outline"], "outline")
        path = path_in(self.folder, section["places"], "file of places")
        return build(read_places, options, "[domain]", path=path)

    def _meshed_outline(self, section: Table, population: Table | None) -> Mesh:
        from spatialsir.geo.meshing import mesh_outline

        outline = path_in(self.folder, section["outline"], "outline")
        density = None
        if flag(section, "finer_in_towns"):
            if population is None:
                raise InputError(
                    "finer_in_towns needs to know where the people are. Add [population]."
                )
            density = functools.partial(self._density, section=population)
        options = without(section, "outline", "finer_in_towns")
        return build(mesh_outline, options, "[domain]", path_or_polygon=outline, population=density)

    def _with_people(self, mesh: Mesh, section: Table) -> Region:
        from spatialsir.geo.population import towns_on

        density = self._density(mesh, section)
        if not mesh.towns:
            # A shallow copy shares the grid, and keeps these towns from another population.
            mesh = copy.copy(mesh)
            options = {"offshore": section.get("offshore")}
            census = self._census(section)
            mesh.towns = build(towns_on, options, "[population]", census=census, mesh=mesh)
        return Region(mesh, density)

    def _density(self, mesh: Mesh, section: Table) -> Array:
        from spatialsir.geo.population import read_population

        relative = flag(section, "relative")
        census = self._census(section)
        options = without(section, "file", "relative")
        density = build(read_population, options, "[population]", path=census, mesh=mesh)
        return density / density.max() if relative else density

    def _census(self, section: Table) -> Census:
        from spatialsir.geo.population import READING_OPTIONS, read_census

        path = self._island_or_file(section.get("file"), "population's file")
        options = {key: section[key] for key in READING_OPTIONS if key in section}
        key = _key({"file": str(path)}, options)
        if key not in self._censuses:
            self._censuses[key] = build(read_census, options, "[population]", source=path)
        return self._censuses[key]

    def _island_or_file(self, name: object, what: str) -> PathLike:
        return str(name) if is_island(name) else path_in(self.folder, name, what)


def _as_places(region: Region) -> Region:
    if not isinstance(region.domain, Mesh):
        raise InputError("as_places is for the districts of a mesh or an outline. Leave it out.")
    places = Places.of_districts(region.domain, region.density)
    return Region(places, places.population)


def _key(*sections: Table | None) -> str:
    """Text that is the same for equal sections, in whatever order their keys were written."""
    return json.dumps(sections, sort_keys=True, default=repr)
