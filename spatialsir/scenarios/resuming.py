"""Going on with a run whose mesh or density an earlier release made from the same files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spatialsir.errors import warn
from spatialsir.results.opening import opened, stored_problem, understanding
from spatialsir.scenarios.definition import Definition
from spatialsir.scenarios.regions import Region
from spatialsir.space.mesh import Mesh

# Only release 1.0 wrote this version. It meshed coasts and spread places in other ways.
_EARLIER_FORMAT = 1


def on_stored_region(scenario: Definition, path: Path) -> Definition:
    """The scenario on the mesh and density of a stored run, if no release can make those again."""
    sections = scenario.sections
    is_derived = sections.population or "outline" in (sections.domain or {})
    if not is_derived or not path.is_file():
        return scenario
    file, contents = opened(path)
    if file.attributes["spatialsir_format"] != _EARLIER_FORMAT or "problem" not in contents:
        return scenario
    with understanding(path):
        problem = stored_problem(file, contents)
    density = problem.model.parameters.get("population")
    stored = Region(problem.domain, density if isinstance(density, np.ndarray) else None)
    if not _differ_in_values(stored, scenario.region):
        return scenario
    warn(
        f"{path} was begun by spatialsir 1.0, with another mesh or density than these files give "
        "now. It goes on with its own. To use the new ones, run it again with --force."
    )
    return scenario.on_region(stored)


def _differ_in_values(stored: Region, now: Region) -> bool:
    """Regions of different kinds are left for the result file to refuse."""
    if not isinstance(stored.domain, Mesh) or not isinstance(now.domain, Mesh):
        return False
    if stored.density is not None and now.density is not None:
        return not np.array_equal(stored.density, now.density)
    neither = stored.density is None and now.density is None
    return neither and not np.array_equal(stored.domain.points, now.domain.points)
