"""A map of a problem's travel."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from spatialsir.arrays import Array, Integers
from spatialsir.errors import InputError
from spatialsir.plot.cartography import decorate, entitle, panel_size
from spatialsir.plot.places import extent, paint_places, positions
from spatialsir.plot.style import COLOURS, new_axes
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.space.mesh import Mesh
from spatialsir.space.places import Places, centres

_MOST_LINES = 300
_WIDEST = 5.0  # In points.


def travel(problem: Problem, *, ax: Axes | None = None) -> Axes:
    """Draw the largest flows between districts, both ways added, before any restriction.

    Args:
        problem: one with `travel`. Of several tables the first is drawn.
        ax: where to draw, by default in a new figure.

    Returns:
        The axes.

    Example:
        >>> towns = ss.Places(["Inca", "Palma"], lon=[2.91, 2.65], lat=[39.72, 39.57])
        >>> start = {"S": {"Inca": 33_000, "Palma": 416_000}}
        >>> trips = ss.Travel({"Inca": {"Palma": 8_000}, "Palma": {"Inca": 4_000}})
        >>> problem = ss.Problem(ss.models.sir(0.3, 0.1), start, domain=towns, travel=trips)
        >>> ss.plot.travel(problem).get_title()
        '12,000 people travel each day'
    """
    setup = setup_of(problem)
    domain = problem.domain
    if not setup.journeys or not isinstance(domain, Mesh | Places):
        raise InputError("The problem has no travel to draw. Give it `travel`.")
    people = setup.people()
    ax = new_axes(ax, panel_size(domain.points if isinstance(domain, Mesh) else extent(domain), 8))
    if isinstance(domain, Mesh):
        decorate(ax, domain)
        points = centres(domain, people)
    else:
        paint_places(ax, domain, people, np.full(domain.size, np.nan), Normalize(0, 1), "Greys")
        points = positions(domain)
    flows = setup.journeys.flows[0] * setup.journeys.residents[:, None]
    both_ways = (flows + flows.T).tocoo()
    is_pair = (both_ways.row < both_ways.col) & (both_ways.data > 0)
    ends = np.column_stack(both_ways.coords)[is_pair]
    travellers = both_ways.data[is_pair]
    title = f"{travellers.sum():,.0f} people travel each day"
    if travellers.size:
        drawn = _chosen(points[ends], travellers)
        _draw_lines(ax, points[ends[drawn]], travellers[drawn])
        if len(drawn) < len(ends):
            title += f", {travellers[drawn].sum() / travellers.sum():.0%} of them on these lines"
    entitle(ax, title)
    return ax


def _chosen(segments: Array, travellers: Array) -> Integers:
    """By the distance that is travelled in all, so that a ferry is not lost among the suburbs."""
    lengths = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1)
    return np.argsort(-travellers * np.sqrt(lengths), kind="stable")[:_MOST_LINES]


def _draw_lines(ax: Axes, segments: Array, travellers: Array) -> None:
    def width(people: Array) -> Array:
        return np.asarray(_WIDEST * np.sqrt(people / travellers.max()))

    colour = COLOURS[0]
    lines = LineCollection(
        list(segments), linewidths=width(travellers).tolist(), colors=colour, capstyle="round"
    )
    lines.set(alpha=0.6, zorder=3.5)
    ax.add_collection(lines)
    levels = 10 ** np.floor(np.log10(travellers.max())) / np.array([1.0, 10.0])
    keys = [Line2D([], [], color=colour, alpha=0.6, linewidth=each) for each in width(levels)]
    labels = [f"{level:,g} a day" for level in levels]
    ax.legend(keys, labels, frameon=False, loc="lower right", fontsize=8)
