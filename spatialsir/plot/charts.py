"""Curves over time, phase planes, and results against parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialsir.analysis.closed_forms import escape_fraction
from spatialsir.analysis.indicators import Indicators
from spatialsir.analysis.sweeps import outcomes
from spatialsir.analysis.totals import HEADS, main_series
from spatialsir.analysis.waves import Wave
from spatialsir.discrete.discs import DiscRuns
from spatialsir.plot.style import (
    COLOURS,
    DASHES,
    by_label,
    finish,
    literal,
    new_axes,
    styles,
    time_label,
)
from spatialsir.results.run import Curves, Run, frames_of
from spatialsir.solver.sweep import OUTCOMES


def _usual_curves(run: Curves) -> Sequence[str]:
    if isinstance(run, Run):
        return run.problem.model.people
    return [name for name in HEADS if name in run.names] or run.names


def curves(
    runs: Curves | Mapping[str, Curves],
    names: Sequence[str] | None = None,
    *,
    capacity: float | None = None,
    ax: Any = None,
) -> Any:
    """Totals over time: one run's compartments, or the infected of several labelled runs."""
    labelled = by_label(runs)
    first = next(iter(labelled.values()))
    names = [names] if isinstance(names, str) else names
    names = names or (_usual_curves(first) if len(labelled) == 1 else [main_series(first)])
    ax, own = new_axes(ax), styles(names)
    for index, (label, run) in enumerate(labelled.items()):
        for order, name in enumerate(names):
            style, text = own[name], name
            if len(labelled) > 1:
                dash = DASHES[(order + index // len(COLOURS)) % len(DASHES)]
                style = {"color": COLOURS[index % len(COLOURS)], "linestyle": dash}
                text = label if len(names) == 1 else f"{name}, {label}"
            ax.plot(run.t, Indicators(run).series(name), label=literal(text), **style)
            if isinstance(run, DiscRuns) and name in run.names:
                ax.fill_between(
                    run.t, *run.band(name), color=style["color"], alpha=0.13, linewidth=0
                )
    if capacity is not None:
        ax.axhline(capacity, color="0.35", linestyle=":", label="capacity")
    ax.margins(x=0)
    unit = "people" if frames_of(first).totals.max() > 1 + 1e-9 else "share"
    return finish(
        ax, time_label(first), f"{names[0]} ({unit})" if len(names) == 1 else unit, legend=True
    )


def phase_plane(
    runs: Curves | Mapping[str, Curves],
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Any = None,
) -> Any:
    """The path of two totals, by default the susceptible and the infected.

    A dot marks the start.
    """
    labelled, ax = by_label(runs), new_axes(ax, size=(5.5, 4.5))
    for index, (label, run) in enumerate(labelled.items()):
        x = x or (run.problem.model.susceptible if isinstance(run, Run) else run.names[0])
        y = y or main_series(run)
        path = (Indicators(run).series(name) for name in (x, y))
        ax.plot(
            *path, "-o", markevery=[0], color=COLOURS[index % len(COLOURS)], label=literal(label)
        )
    return finish(ax, str(x), str(y), legend=len(labelled) > 1)


def wave_theory(measured: Mapping[float, Wave] | None = None, *, axes: Any = None) -> Any:
    """The escape fraction and the scaled speed against λ, with any waves measured at some λ."""
    axes, lam = new_axes(axes, 1, 2, (4.8, 3.8)), np.linspace(0, 1, 401)
    panels = [
        ("escape_fraction", escape_fraction(lam), "escape fraction σ", "σ − λ log σ = 1"),
        ("speed", 2 * np.sqrt(1 - lam), "wave speed c", "2√(1 − λ)"),
    ]
    for ax, (key, theory, title, formula) in zip(axes, panels, strict=False):
        ax.plot(lam, theory, color=COLOURS[0], label=formula)
        if measured:
            values = [getattr(wave, key) for wave in measured.values()]
            ax.plot(list(measured), values, "o", color=COLOURS[1], label="measured")
        finish(ax, "λ = 1/R₀", title, legend=True)
    return axes


def sweep(results: Any, *, axes: Any = None) -> Any:
    """The peak, its day and the attack rate of a sweep's members, in a row for each parameter.

    The colour is the next parameter, and members that differ in one parameter alone are joined.
    """
    table = outcomes(results)
    varied = [name for name in table if name not in (*OUTCOMES, "error")]
    axes = new_axes(axes, len(varied), len(OUTCOMES), (4.2, 3.3))
    for row, name in enumerate(varied):
        others, own = varied[row + 1 :] + varied[:row], axes[3 * row : 3 * row + 3]
        groups = [each for _, each in table.groupby(others)] if others else [table]
        colour = {"c": table[others[0]], "cmap": "viridis"} if others else {"color": COLOURS[0]}
        for ax, outcome in zip(own, OUTCOMES, strict=True):
            for group in groups if len(groups) <= 30 else ():
                ax.plot(
                    *group.sort_values(name)[[name, outcome]].to_numpy().T,
                    color="0.7",
                    linewidth=1,
                    zorder=1,
                )
            dots = ax.scatter(
                table[name], table[outcome], s=np.clip(2000 / len(table), 3, 25), zorder=2, **colour
            )
            finish(ax, name, outcome.replace("_", " "))
        if others:
            own[0].figure.colorbar(dots, ax=own, label=literal(others[0]))
    return axes
