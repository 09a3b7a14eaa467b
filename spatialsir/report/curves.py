"""A run's curves, for everybody and for each district and group."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialsir.analysis.totals import Totals, main_series
from spatialsir.arrays import Array, Integers
from spatialsir.discrete.discs import DiscRuns
from spatialsir.plot.charts import usual_curves
from spatialsir.plot.style import line_style, styles
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.report.content import EVERYBODY, Chart, Line, Part
from spatialsir.report.thinning import evenly, with_extremes
from spatialsir.results.run import Curves, Run, frames_of, is_of_people
from spatialsir.results.runs import Runs, band_at_hand

MOST_DISTRICTS = 1000
_MOST_CURVES = 14
_MOST_TIMES = 400
_FEWEST_TIMES = 30
_NUMBERS = 300_000  # In the curves of a whole report.


def listed_districts(problem: Problem) -> Integers:
    """Those that can be chosen: all of them, or the most populous."""
    setup = setup_of(problem)
    if len(setup.sites.district_names) < 2:
        return np.zeros(0, int)
    people = setup.sites.integrate_by_district(setup.people())
    return np.sort(np.argsort(-people, kind="stable")[:MOST_DISTRICTS])


def parts_of(problem: Problem) -> list[Part]:
    """Everybody, then the districts, then the groups."""
    names = setup_of(problem).sites.district_names
    districts = [Part("district", names[index]) for index in listed_districts(problem)]
    groups = [Part("group", name) for name in problem.groups.names] if problem.groups else []
    return [EVERYBODY, *districts, *groups]


def by_district(run: Run | Runs, name: str, frames: Integers) -> Array | None:
    """A total by [frame, district], if the run has kept what that takes."""
    if isinstance(run, Runs):
        return run.total(name, by="district")[frames]
    if name not in frames_of(run).kept:
        return None
    sites = setup_of(run.problem).sites
    return np.array([sites.integrate_by_district(frames_of(run).field(name, k)) for k in frames])


def charts_of(run: Curves, capacity: float | None, share: float) -> list[Chart]:
    """The infected, and then all the compartments. `share` is the run's of the report's room."""
    names = list(usual_curves(run))[:_MOST_CURVES]
    infected = main_series(run).split(" + ")
    every = list(dict.fromkeys([*infected, *names]))
    width = len(parts_of(run.problem)) if isinstance(run, Run | Runs) else 1
    room = share * _NUMBERS / (width * len(every) * (1 if isinstance(run, Run) else 3))
    most = int(np.clip(room, _FEWEST_TIMES, _MOST_TIMES))
    frames = evenly(len(run.t), most)
    if width == 1:  # Sharp peaks in a long run would fall between even steps.
        frames = with_extremes(np.array([run.total(name) for name in infected]), most)
    style_of = styles(every)
    lines = {name: _line(run, name, style_of[name]["color"], frames) for name in every}
    remark = " (mean and 90% of the runs)" if isinstance(run, Runs | DiscRuns) else ""
    return [
        Chart(f"The infected{remark}", [lines[name] for name in infected], capacity),
        Chart(f"All compartments{remark}", [lines[name] for name in names]),
    ]


def _line(run: Curves, name: str, colour: str, frames: Integers) -> Line:
    values, bands = run.total(name)[None, frames], []
    if isinstance(run, Run | Runs):
        values = _by_part(run, name, frames)
    if isinstance(run, Runs):
        low, high = _bands_by_part(run, name, frames)
        bands.append((low, high))
    if isinstance(run, DiscRuns):
        low, high = run.band(name)[:, None, frames]
        bands.append((low, high))
    return Line(name, colour, run.t[frames], values, bands)


def _by_part(run: Run | Runs, name: str, frames: Integers) -> Array:
    problem = run.problem
    columns = [run.total(name)[frames, None]]
    if len(chosen := listed_districts(problem)):
        totals = by_district(run, name, frames)
        columns.append(_gaps(frames, len(chosen)) if totals is None else totals[:, chosen])
    if problem.groups and is_of_people(setup_of(problem), name):
        columns.append(run.total(name, by="group")[frames])
    elif problem.groups:
        columns.append(_gaps(frames, len(problem.groups.names)))
    return np.hstack(columns).T


def _bands_by_part(runs: Runs, name: str, frames: Integers) -> Array:
    """By [end, part, frame]."""
    groups = runs.problem.groups.names if runs.problem.groups else ()
    ways = {
        "total": np.arange(1),
        "district": listed_districts(runs.problem),
        "group": np.arange(len(groups)),
    }
    columns = []
    for way, chosen in ways.items():
        band = band_at_hand(runs, name, way) if len(chosen) else None
        if band is None:
            columns.append(np.array([_gaps(frames, len(chosen))] * 2))
        else:
            columns.append(band[:, frames][..., chosen])
    return np.concatenate(columns, axis=2).swapaxes(1, 2)


def _gaps(frames: Integers, count: int) -> Array:
    return np.full((len(frames), count), np.nan)


def comparison_of(runs: Mapping[str, Curves], capacity: float | None) -> Chart:
    """The infected in each variant."""
    lines = []
    for index, (label, run) in enumerate(runs.items()):
        infected = Totals(run).evaluated(None)[None]
        frames = with_extremes(infected, _MOST_TIMES)
        lines.append(Line(label, line_style(index)["color"], run.t[frames], infected[:, frames]))
    return Chart("The infected", lines, capacity)
