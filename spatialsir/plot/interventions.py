"""The days on which interventions were in force, as shaded spans."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from spatialsir.problem.problem import setup_of
from spatialsir.results.run import Curves, Run
from spatialsir.results.runs import Runs

_SHADES = ("0.35", "#CC79A7", "#E69F00")


class Span(NamedTuple):
    """Some days of an intervention, and the `share` of its districts in which it then held."""

    intervention: int
    start: float
    end: float
    share: float


def spans_of(run: Curves) -> Iterator[Span]:
    """Each intervention's, the widest spread first. Runs by chance differ in their triggers."""
    if not isinstance(run, Run | Runs):
        return
    units = {each.number: len(each.units) for each in setup_of(run.problem).triggers}
    table = (run if isinstance(run, Run) else run.first).in_force()
    for _, own in table.fillna({"end": run.t[-1]}).groupby("intervention"):
        number = int(own["intervention"].iloc[0])
        if isinstance(run, Runs) and number in units:
            continue
        starts, ends = np.maximum(own[["start", "end"]].to_numpy(float), run.t[0]).T
        edges = np.union1d(starts, ends)
        holding = ((starts <= edges[:-1, None]) & (edges[:-1, None] < ends)).sum(axis=1)
        for k in np.argsort(-holding)[: np.count_nonzero(holding)]:
            yield Span(number, edges[k], edges[k + 1], holding[k] / units.get(number, 1))


def shade_interventions(ax: Axes, run: Curves) -> None:
    """The more of its districts an intervention holds in, the darker."""
    named: list[int] = []
    for span in spans_of(run):
        label = "_"  # The legend has the darkest.
        if span.intervention not in named:
            named.append(span.intervention)
            label = f"intervention {span.intervention}"
        shade = _SHADES[(len(named) - 1) % len(_SHADES)]
        alpha = 0.04 + 0.16 * span.share
        ax.axvspan(span.start, span.end, color=shade, alpha=alpha, linewidth=0, label=label)
