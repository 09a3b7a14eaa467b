"""Pictures of a run on a line."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np

from spatialsir.arrays import Array
from spatialsir.models.calendar import When
from spatialsir.plot.style import (
    day_label,
    density_label,
    domain_of,
    field,
    finish,
    frames_at,
    new_axes,
    time_label,
)
from spatialsir.results.run import Run
from spatialsir.space.line import Line

_MOST_PIXELS = 1500


def profiles(
    run: Run, days: Sequence[When] | None = None, name: str | None = None, *, ax: Any = None
) -> Any:
    """The density of the infected, or of `name`, along the line on some days."""
    line, frames, ax = domain_of(run, Line), frames_at(run, days, 6), new_axes(ax, size=(8, 3.6))
    for frame, colour in zip(
        frames, matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(frames))), strict=True
    ):
        ax.plot(line.points, field(run, name, frame), color=colour, label=day_label(run, frame))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    finish(ax, "x (km)", "").set_ylabel(density_label(run, name))
    return ax


def thinned(run: Run, name: str | None, most: int) -> tuple[Array, Array, Array]:
    """Positions, times and the field over them, with at most so many of each."""
    line = domain_of(run, Line)
    nodes, frames = (
        slice(None, None, 1 + line.size // most),
        range(0, len(run.t), 1 + len(run.t) // most),
    )
    return (
        line.points[nodes],
        run.t[frames],
        np.array([field(run, name, frame)[nodes] for frame in frames]),
    )


def space_time(run: Run, name: str | None = None, *, ax: Any = None) -> Any:
    """The density over position and time, in which a wave is a straight ridge."""
    x, t, values = thinned(run, name, _MOST_PIXELS)
    ax = new_axes(ax)
    image = ax.pcolormesh(x, t, values, cmap="magma_r", shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=density_label(run, name))
    ax.set(xlabel="x (km)", ylabel=time_label(run))
    return ax
