"""What a map shows of its problem: the first cases, and names where the mesh has no towns."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from spatialsir.arrays import Array
from spatialsir.plot.cartography import Towns, name_towns
from spatialsir.plot.places import positions
from spatialsir.problem.outbreak import bell, centre_of
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.space.mesh import Mesh
from spatialsir.space.places import Places

_MOST_OUTBREAKS = 8  # More are no longer a place where it began.
_MOST_NAMES = 40


def towns_of(problem: Problem) -> Towns:
    """A mesh's towns, or else its largest districts, each at the middle of its people."""
    mesh = problem.domain
    assert isinstance(mesh, Mesh)
    if mesh.towns or len(mesh.districts) < 2:
        return mesh.towns
    setup = setup_of(problem)
    density = setup.people()
    people = setup.sites.integrate_by_district(density)
    towns = {}
    for index in np.argsort(-people, kind="stable")[:_MOST_NAMES]:
        if people[index] > 0:
            is_inside = mesh.district_of == index
            points = mesh.points[is_inside]
            middle = np.average(points, axis=0, weights=(density * setup.sites.mass)[is_inside])
            nearest = np.linalg.norm(points - middle, axis=1).argmin()  # The middle may be at sea.
            towns[mesh.districts[index]] = tuple(points[nearest])
    return towns


def first_cases(problem: Problem) -> Array:
    """The positions of the outbreaks on a mesh or among places."""
    region, people = problem.domain, setup_of(problem).people()
    assert isinstance(region, Mesh | Places)
    outbreaks = problem.outbreaks if len(problem.outbreaks) <= _MOST_OUTBREAKS else ()
    if isinstance(region, Mesh):
        return np.reshape([centre_of(each, region, people) for each in outbreaks], (-1, 2))
    chosen = [int(bell(each, region, people, 1.0, False).argmax()) for each in outbreaks]
    return positions(region)[chosen]


def add_landmarks(ax: Axes, problem: Problem) -> None:
    """To a map that has its frame."""
    region = problem.domain
    if isinstance(region, Mesh) and not region.towns:
        name_towns(ax, towns_of(problem), float(np.ptp(region.points, axis=0).max()))
    if len(points := first_cases(problem)):
        style = {"color": "#56B4E9", "markeredgecolor": "black", "markeredgewidth": 0.6}
        (stars,) = ax.plot(*points.T, "*", markersize=11, zorder=4.5, label="first cases")
        stars.set(**style)
        ax.legend(handles=[stars], loc="lower right", frameon=False, fontsize=8, handletextpad=0)
