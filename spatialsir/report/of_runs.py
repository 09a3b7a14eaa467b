"""The view of a run, and what it assumes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from spatialsir.analysis.totals import Totals
from spatialsir.discrete.discs import DiscRuns
from spatialsir.markup import Row
from spatialsir.plot.interventions import spans_of
from spatialsir.problem.overview import overview
from spatialsir.problem.problem import setup_of
from spatialsir.report.content import EVERYBODY, Spell, View
from spatialsir.report.curves import charts_of, parts_of
from spatialsir.report.layers import ground_and_layers
from spatialsir.results.run import Curves, Run
from spatialsir.results.runs import Runs


def view_of_run(
    run: Curves, *, capacity: float | None = None, first_map: str | None = None, share: float = 1.0
) -> View:
    """It opens at the peak. `share` is the run's of the room in a report that has several."""
    charts = charts_of(run, capacity, share)
    peak = float(run.t[Totals(run).evaluated(None).argmax()])
    if not isinstance(run, Run | Runs):
        return View([EVERYBODY], charts, None, "step", opens_at=peak)
    ground, layers = ground_and_layers(run, first_map, share)
    spells = [
        Spell(f"intervention {each.intervention}", each.start, each.end, each.share)
        for each in spans_of(run)
    ]
    return View(parts_of(run.problem), charts, run.start, "day", ground, layers, spells, peak)


def assumptions_of(run: Curves) -> Iterator[Row]:
    """The problem, and how it was solved."""
    if isinstance(run, Run | Runs):
        yield from overview(setup_of(run.problem))
        step = f"steps of at most {run.stats.dt:.4g} days" if run.stats.dt else "steps of its own"
        yield "Scheme", f"{run.stats.scheme}, in {step}"
    elif isinstance(run, DiscRuns):
        yield from ((key, str(value)) for key, value in dataclasses.asdict(run.discs).items())
