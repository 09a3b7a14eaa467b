"""Maps of a mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import PercentFormatter
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from spatialsir.analysis.indicators import Indicators
from spatialsir.arrays import Array
from spatialsir.models.calendar import When
from spatialsir.models.model import network_of
from spatialsir.plot.style import (
    day_label,
    density_label,
    domain_of,
    field,
    frames_at,
    literal,
    new_axes,
)
from spatialsir.problem.problem import setup_of
from spatialsir.results.run import Run
from spatialsir.space.mesh import Mesh, mesh_grid

_DECADES = 5
_MOST_TOWNS = 7
_HALO = [withStroke(linewidth=2.2, foreground="white", alpha=0.85)]


def panel_size(region: Mesh, width: float) -> tuple[float, float]:
    """Inches for one map."""
    across, up = np.ptp(region.points, axis=0)
    return width, float(width * np.clip(0.85 * up / across, 0.3, 1.2) + 0.5)


def log_scale(largest: float) -> LogNorm:
    """Densities span towns and countryside, so colours are logarithmic."""
    top = largest if largest > 0 else 1.0
    return LogNorm(top / 10**_DECADES, top)


def _triangulation(region: Mesh) -> Triangulation:
    return Triangulation(region.points[:, 0], region.points[:, 1], region.triangles)


def shade(ax: Any, region: Mesh, values: Array, scale: LogNorm, colours: str = "magma_r") -> Any:
    """Paint a density, with the coast, the main towns and a scale."""
    lowest = float(scale.vmin or 0)
    image = ax.tripcolor(
        _triangulation(region),
        np.maximum(values, lowest),
        shading="gouraud",
        cmap=colours,
        norm=scale,
        rasterized=True,
    )
    _decorate(ax, region)
    return image


def _decorate(ax: Any, region: Mesh) -> None:
    ax.add_collection(
        LineCollection(
            list(region.points[mesh_grid(region).coast]), colors="0.2", linewidths=0.7, zorder=3
        )
    )
    low, high = region.points.min(axis=0), region.points.max(axis=0)
    span = (high - low).max()
    ax.set(
        aspect="equal",
        xlim=(low[0] - 0.03 * span, high[0] + 0.03 * span),
        ylim=(low[1] - 0.08 * span, high[1] + 0.02 * span),
    )
    ax.set_axis_off()
    power = 10 ** math.floor(math.log10(span / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= span / 4 * (1 + 1e-9))
    ax.plot(
        [low[0], low[0] + length],
        [low[1] - 0.05 * span] * 2,
        color="0.1",
        linewidth=2,
        solid_capstyle="butt",
    )
    ax.annotate(
        f"{length:g} km",
        (low[0] + length, low[1] - 0.05 * span),
        (4, 0),
        textcoords="offset points",
        va="center",
        fontsize=8,
    )
    _name_towns(ax, region, span)


def _name_towns(ax: Any, region: Mesh, span: float) -> None:
    drawn: list[tuple[float, float]] = []
    for name, (x, y) in region.towns.items():
        if len(drawn) < _MOST_TOWNS and all(
            abs(x - a) > span / 4 or abs(y - b) > span / 12 for a, b in drawn
        ):
            drawn.append((x, y))
            ax.plot(x, y, "o", color="white", markeredgecolor="black", markersize=3.5, zorder=4)
            label = {
                "textcoords": "offset points",
                "ha": "center",
                "fontsize": 8,
                "path_effects": _HALO,
            }
            ax.annotate(literal(name), (x, y), (0, 4), zorder=5, **label)


def maps(
    run: Run, days: Sequence[When] | None = None, name: str | None = None, *, axes: Any = None
) -> Any:
    """The density of the infected, or of `name`, on some days, under one colour bar."""
    region, frames = domain_of(run, Mesh), frames_at(run, days, 4)
    columns = 2 if len(frames) == 4 else min(len(frames), 3)
    shape = (-(-len(frames) // columns), columns) if axes is None else (1, len(frames))
    axes = np.ravel(new_axes(axes, *shape, panel_size(region, 4.8)))
    fields = [field(run, name, frame) for frame in frames]
    scale = log_scale(max(each.max() for each in fields))
    for ax in axes[len(frames) :]:
        ax.set_axis_off()
    for ax, frame, values in zip(axes, frames, fields, strict=False):
        image = shade(ax, region, values, scale)
        ax.set_title(day_label(run, frame))
    axes[0].figure.colorbar(
        image, ax=list(axes), label=density_label(run, name), shrink=0.7, extend="min"
    )
    return axes[: len(frames)]


def mesh(region: Mesh, density: ArrayLike | None = None, *, ax: Any = None) -> Any:
    """The triangles, over the people per km² if they are given."""
    ax = new_axes(ax, size=panel_size(region, 9))
    if density is None:
        _decorate(ax, region)
    else:
        people, values = (
            region.integrate(density),
            np.broadcast_to(np.asarray(density, float), region.size),
        )
        image = shade(ax, region, values, log_scale(values.max()), "YlGnBu")
        ax.figure.colorbar(
            image, ax=ax, label=f"people per km² ({people:,.0f} in all)", shrink=0.7, extend="min"
        )
    if region.size < 200_000:  # Beyond that the edges would only blacken the map.
        ax.triplot(
            _triangulation(region),
            color="0.15",
            linewidth=np.clip(20 / math.sqrt(region.size), 0.1, 0.6),
            alpha=0.5,
        )
    ax.set_title(f"{region.size:,} nodes, {region.area:,.6g} km²")
    return ax


def _flat(
    ax: Any, region: Mesh, by_triangle: Array, colours: str, lowest: float | None, **bar: Any
) -> Any:
    """Paint each triangle one colour, and grey where it has no value."""
    palette = matplotlib.colormaps[colours].with_extremes(bad="0.88")
    image = ax.tripcolor(
        _triangulation(region),
        facecolors=np.ma.masked_invalid(by_triangle),
        cmap=palette,
        vmin=lowest,
        rasterized=True,
    )
    _decorate(ax, region)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, **bar)
    return ax


def arrival(run: Run, share: float = 0.01, *, ax: Any = None) -> Any:
    """The day by which a share of the people at each place have been infected."""
    region = domain_of(run, Mesh)
    days = Indicators(run).arrival(share)[region.triangles].mean(axis=1)
    label = f"day when {100 * share:g}% have been infected (grey: never)"
    return _flat(
        new_axes(ax, size=panel_size(region, 7)), region, days, "viridis", None, label=label
    )


def attack_rate(run: Run, *, ax: Any = None) -> Any:
    """The infections for each resident, by district if there are districts."""
    region, ax = domain_of(run, Mesh), new_axes(ax, size=panel_size(domain_of(run, Mesh), 7))
    cases = sum(
        run.at(name, run.t[-1]) for name in network_of(run.problem.model).infection_counts
    ) + np.zeros(region.size)
    people = setup_of(run.problem).people()
    if len(region.districts) > 1:
        corners = region.district_of[region.triangles]
        labels = np.where(corners[:, 1] == corners[:, 2], corners[:, 1], corners[:, 0])
        cases, people = (
            region.integrate(each, by_district=True)[labels] for each in (cases, people)
        )
        edges, of_side = mesh_grid(region).sides.facing.ravel(), np.repeat(labels, 3)
        border = (
            np.bincount(edges, of_side**2) * np.bincount(edges) != np.bincount(edges, of_side) ** 2
        )
        ax.add_collection(
            LineCollection(
                list(region.points[mesh_grid(region).sides.ends[border]]),
                colors="white",
                linewidths=0.5,
                zorder=2,
            )
        )
    else:
        cases, people = (each[region.triangles].sum(axis=1) for each in (cases, people))
    rates = cases / np.where(people > 0, people, np.nan)
    return _flat(
        ax,
        region,
        rates,
        "cividis",
        0.0,
        label="attack rate (infections there for each resident)",
        format=PercentFormatter(1),
    )
