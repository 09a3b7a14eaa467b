"""Pictures of a run on a line."""

from __future__ import annotations

from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from spatialsir.arrays import Array
from spatialsir.plot.dates import mark_dates
from spatialsir.plot.reading import (
    Days,
    density_label,
    domain_of,
    field,
    frame_title,
    frames_at,
    time_label,
)
from spatialsir.plot.style import DENSITY_COLOURS, Inches, finish, new_axes
from spatialsir.results.run import Run
from spatialsir.space.line import Line

_MOST_PIXELS = 1500  # Each way. A figure of the usual size shows no more.
_PALEST = 0.85  # Beyond this, viridis is a yellow that is hard to see on white.


class SpaceTime(NamedTuple):
    """A density over a line and over time."""

    x: Array
    t: Array
    values: Array  # By [time, position].


def profiles(
    run: Run, days: Days | None = None, name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a density along the line on some days.

    Args:
        run: a run on a line.
        days: days or dates, by default six that are spread over the run.
        name: a compartment or an expression of them. By default it is the infected, or if their
            field was not kept, one that was.
        ax: where to draw, by default in a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ss.models.sir(0.3, 0.1)
        >>> line = ss.Line(0, 50, 0.25)
        >>> problem = ss.Problem(model, {"S": 100, "I": "x < 1"}, domain=line, diffusion=1.0)
        >>> ax = ss.plot.profiles(ss.solve(problem, until=40), days=[20, 40])
        >>> [profile.get_label() for profile in ax.lines]
        ['Day 20', 'Day 40']
    """
    line = domain_of(run, Line)
    frames = frames_at(run, days, 6)
    fields = [field(run, name, frame) for frame in frames]
    ax = new_axes(ax, Inches(8, 3.6))
    colours = matplotlib.colormaps["viridis"](np.linspace(0, _PALEST, len(frames)))
    for frame, values, colour in zip(frames, fields, colours, strict=True):
        ax.plot(line.points, values, color=colour, label=frame_title(run, frame))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    finish(ax, "x (km)", "")
    ax.set_ylabel(density_label(run, name))
    return ax


def space_time(run: Run, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a density over position and time, in which a wave is a straight ridge.

    Args:
        run: a run on a line.
        name: a compartment or an expression of them. By default it is the infected, or if their
            field was not kept, one that was.
        ax: where to draw, by default in a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ss.models.sir(0.3, 0.1)
        >>> line = ss.Line(0, 50, 0.25)
        >>> problem = ss.Problem(model, {"S": 100, "I": "x < 1"}, domain=line, diffusion=1.0)
        >>> ax = ss.plot.space_time(ss.solve(problem, until=40))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('x (km)', 'day')
    """
    x, t, values = thinned(run, name, _MOST_PIXELS)
    ax = new_axes(ax)
    image = ax.pcolormesh(x, t, values, cmap=DENSITY_COLOURS, shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=density_label(run, name))
    ax.set(xlabel="x (km)", ylabel=time_label(run))
    mark_dates(ax.yaxis, run.start)
    return ax


def thinned(run: Run, name: str | None, most: int) -> SpaceTime:
    """A density at no more than `most` positions, and as many times."""
    line = domain_of(run, Line)
    nodes = slice(None, None, 1 + line.size // most)
    frames = range(0, len(run.t), 1 + len(run.t) // most)
    values = np.array([field(run, name, frame)[nodes] for frame in frames])
    return SpaceTime(line.points[nodes], run.t[frames], values)
