"""The tables and pictures that a scenario's runs leave in their folder."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from spatialsir import plot
from spatialsir.analysis.indicators import Indicators
from spatialsir.discrete.discs import NAMES, Discs
from spatialsir.discrete.markov import MarkovChain
from spatialsir.errors import finite, one_of
from spatialsir.models.calendar import When, as_day
from spatialsir.models.model import network_of
from spatialsir.names import plain
from spatialsir.problem.problem import setup_of
from spatialsir.results.frames import Frames
from spatialsir.results.run import Curves, Run
from spatialsir.scenarios.definition import Definition
from spatialsir.scenarios.folder import Folder
from spatialsir.scenarios.sections import Sections
from spatialsir.scenarios.summary import Summary
from spatialsir.space.mesh import Mesh

_LONGEST_SLUG = 40
_COMPARED = ("peak", "peak_day", "attack_rate", "area_above_capacity", "r0")


def variant_prefixes(scenario: Definition) -> dict[str, str]:
    """Where each run's files go: the first's in the folder itself, and the others' below it."""
    first, *others = scenario.runs
    prefixes = {first: ""}
    for number, name in enumerate(others, start=2):
        slug = re.sub("[^a-z0-9]+", "-", plain(name)).strip("-")[:_LONGEST_SLUG]
        prefixes[name] = f"{number}-{slug}".rstrip("-") + "/"
    return prefixes


def planned_files(scenario: Definition, movie: str | None) -> Iterator[str]:
    """The files that a run of a scenario is likely to write."""
    for name, prefix in variant_prefixes(scenario).items():
        for file in _files_of_one_run(scenario.runs[name], movie):
            yield prefix + file
    if scenario.variants:
        yield from ("comparison.csv", "comparison.png")


def _files_of_one_run(scenario: Definition, movie: str | None) -> list[str]:
    files = ["run.nc", "totals.csv", "curves.png"]
    if scenario.sections.plot.phase_plane:
        files.append("phase-plane.png")
    domain = scenario.problem.domain if scenario.sections.kind == "model" else None
    if isinstance(domain, Mesh):
        files += ["mesh.png", "maps.png", "arrival.png", "attack-rate.png", "districts.csv"]
    elif domain:
        files += ["profiles.png", "space-time.png"]
    if movie:
        files.append(f"movie.{movie}")
    return files


def check_requests(scenario: Definition) -> None:
    """Find any mistake in the model, [plot] and [report] before the run, not after it."""
    sections = scenario.sections
    names = _series_names(scenario)
    start = scenario.problem.start if sections.kind == "model" else None
    # A run of one empty frame knows the same names as the real one will.
    blank = Indicators(Curves(Frames(np.zeros(1), names, np.zeros((len(names), 1, 1)))))
    for name in sections.plot.curves or ():
        blank.series(str(name))
    for day in sections.plot.days or ():
        as_day("A day in [plot]", day, start)
    for threshold in sections.report.checked_thresholds():
        blank.series(None if threshold.is_of_a_flow else str(threshold.of))
        one_of("flow", threshold.flow or names[0], names, "a threshold")
        finite("A threshold", threshold.above)
        as_day("A threshold's after", threshold.after or 0, start)


def _series_names(scenario: Definition) -> tuple[str, ...]:
    model = scenario.model
    if isinstance(model, Discs):
        return NAMES
    if isinstance(model, MarkovChain):
        return (*model.groups, *model.states)
    return setup_of(scenario.problem).equations.rows


def write_run(folder: Folder, prefix: str, sections: Sections, run: Curves, title: str) -> None:
    """One run's tables and pictures."""
    folder.table(f"{prefix}totals.csv", run.to_dataframe())
    curves = plot.curves(run, sections.plot.curves, capacity=sections.report.capacity)
    folder.picture(f"{prefix}curves.png", curves, title)
    if sections.plot.phase_plane:
        folder.picture(f"{prefix}phase-plane.png", plot.phase_plane(run), title)
    if isinstance(run, Run) and run.problem.domain:
        _write_in_space(folder, prefix, sections, run, title)


def _write_in_space(folder: Folder, prefix: str, sections: Sections, run: Run, title: str) -> None:
    domain = run.problem.domain
    days = _days_within(run, sections.plot.days or [])
    if not isinstance(domain, Mesh):
        folder.picture(f"{prefix}profiles.png", plot.profiles(run, days), title)
        folder.picture(f"{prefix}space-time.png", plot.space_time(run), title)
        return
    if not prefix:
        folder.picture("mesh.png", plot.mesh(domain, setup_of(run.problem).people()))
    folder.picture(f"{prefix}maps.png", plot.maps(run, days), title)
    if not network_of(run.problem.model).infection_counts:
        return
    folder.picture(f"{prefix}arrival.png", plot.arrival(run), title)
    folder.picture(f"{prefix}attack-rate.png", plot.attack_rate(run), title)
    if domain.districts:
        districts = Indicators(run).by_district(sections.report.capacity)
        folder.table(f"{prefix}districts.csv", districts)


def _days_within(run: Run, days: list[When]) -> list[When] | None:
    """The days that the run reaches, as --until can cut it short. None lets the plot choose."""
    return [day for day in days if 0 <= as_day("A day", day, run.start) <= run.t[-1]] or None


def write_comparison(
    folder: Folder,
    scenario: Definition,
    runs: Mapping[str, Curves],
    summaries: Mapping[str, Summary],
) -> None:
    """The variants side by side."""
    sections = scenario.sections
    table = pd.DataFrame.from_dict(summaries, orient="index").rename_axis("variant")
    folder.table("comparison.csv", table.filter(_COMPARED))
    curves = plot.curves(runs, sections.plot.curves, capacity=sections.report.capacity)
    folder.picture("comparison.png", curves, scenario.title)
    if sections.plot.phase_plane:
        folder.picture("comparison-phase-plane.png", plot.phase_plane(runs), scenario.title)
