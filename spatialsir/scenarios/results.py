"""What a scenario's runs leave in their folder: tables, a summary and pictures."""

from __future__ import annotations

import contextlib
import datetime
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialsir import plot
from spatialsir.analysis.indicators import Indicators
from spatialsir.analysis.reproduction import r0
from spatialsir.analysis.totals import main_series
from spatialsir.analysis.wave_theory import wave_speed
from spatialsir.analysis.waves import measure_wave
from spatialsir.discrete.discs import NAMES
from spatialsir.errors import InputError, finite, one_of
from spatialsir.io.files import is_taken, located, replacing
from spatialsir.io.writing import write_csv, write_json
from spatialsir.models.calendar import When, as_day, date_of
from spatialsir.models.model import network_of
from spatialsir.names import plain
from spatialsir.plot.style import literal
from spatialsir.problem.description import build
from spatialsir.problem.problem import setup_of
from spatialsir.results.frames import Frames
from spatialsir.results.run import Curves, Run
from spatialsir.scenarios.scenario import Scenario
from spatialsir.space.line import Line
from spatialsir.space.mesh import Mesh
from spatialsir.version import __version__

SUMMARY_VERSION = 1
_SERIES_OF_A_FLOW = ("daily", "incidence", "rate")  # Methods of `Indicators`.
_OUR_PICTURES_AND_TABLES = r"(\d+[a-z0-9-]*/)?[a-z-]+\.(png|gif|mp4|csv)"
_MOST_NODES_FOR_R0 = 300_000  # Beyond this, SciPy's factorisation costs more than the run.


class Folder:
    """A folder of results, which remembers what was written to it.

    Nothing in it is replaced without `force`. `path` is as the user gave it, for messages.
    """

    def __init__(self, path: Path, force: bool) -> None:
        self.path = path
        self.written: list[str] = []
        self._location = located(path)
        self._force = force

    def check_free(self, names: Iterable[str]) -> None:
        """Refuse to go on if that would replace one of these files."""
        for name in () if self._force else names:
            if is_taken(self._location / name):
                raise InputError(
                    f"{self.path / name} already exists. Choose another folder with --out, or "
                    "replace it with --force."
                )

    def file(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        self.check_free([name])
        self.written.append(name)
        return self._location / name

    def table(self, name: str, frame: pd.DataFrame, index: bool = True) -> None:
        """Write a CSV file."""
        write_csv(frame, self.file(name), index=index)

    def picture(self, name: str, axes: Any, title: str | None = None) -> None:
        """Save and close the figure that some axes are on."""
        import matplotlib.pyplot as plt

        figure = np.ravel(axes)[0].figure
        if title:
            figure.suptitle(literal(title), fontsize=11, wrap=True)
        with replacing(self.file(name)) as draft:
            figure.savefig(draft, dpi=120)
        plt.close(figure)

    def summary(self, content: dict[str, Any]) -> None:
        """Write summary.json."""
        path = self.file("summary.json")
        self._remove_outdated(path)
        write_json(
            {
                "version": SUMMARY_VERSION,
                "spatialsir": __version__,
                **content,
                "files": self.written,
            },
            path,
        )

    def _remove_outdated(self, summary: Path) -> None:
        """Remove the pictures and tables of the result that this one replaces, if
        it has no such.
        """
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            for name in set(json.loads(summary.read_bytes())["files"]) - set(self.written):
                path = self._location / name
                if re.fullmatch(_OUR_PICTURES_AND_TABLES, name) and not path.parent.is_symlink():
                    path.unlink(missing_ok=True)


def variant_folders(names: list[str]) -> list[str]:
    """Where each variant's files go: the first's in the folder itself, and the others' below it."""
    slugs = (re.sub("[^a-z0-9]+", "-", plain(name)).strip("-")[:40] for name in names[1:])
    return [
        "",
        *(f"{number}-{slug}".rstrip("-") + "/" for number, slug in enumerate(slugs, start=2)),
    ]


def planned_files(scenario: Scenario, movie: str | None) -> Iterator[str]:
    """The files that a run of a scenario is likely to write."""
    variants = scenario.variants or {"": scenario}
    for variant, prefix in zip(variants.values(), variant_folders(list(variants)), strict=True):
        names = ["run.nc", "totals.csv", "curves.png"]
        domain = variant.problem.domain if variant._kind == "model" else None
        if variant._pictures.phase_plane:
            names.append("phase-plane.png")
        if isinstance(domain, Mesh):
            names += ["mesh.png", "maps.png", "arrival.png", "attack-rate.png", "districts.csv"]
        elif domain:
            names += ["profiles.png", "space-time.png"]
        if movie:
            names.append(f"movie.{movie}")
        yield from (prefix + name for name in names)
    if scenario.variants:
        yield from ("comparison.csv", "comparison.png")


def _threshold(
    indicators: Indicators,
    start: datetime.date | None,
    of: str,
    above: float,
    flow: str | None = None,
    after: When | None = None,
) -> dict[str, Any]:
    series = getattr(indicators, of)(flow) if of in _SERIES_OF_A_FLOW else of
    day = indicators.first_day_above(series, above, after=after)
    label = f"{of} of {flow or 'infection'}" if series is not of else of
    return {
        "of": label,
        "above": above,
        "day": day,
        "date": date_of(day, start) if start and day is not None else None,
    }


def check_requests(scenario: Scenario) -> None:
    """Find any mistake in the model, [plot] and [report] before the run, not after it."""
    model = scenario.model
    if scenario._kind == "model":
        names, start = setup_of(scenario.problem).equations.rows, scenario.problem.start
    else:
        names, start = NAMES if scenario._kind == "discs" else model._names, None
    blank = Indicators(Curves(Frames(np.zeros(1), names, np.zeros((len(names), 1, 1)))))
    for name in scenario._pictures.curves or ():
        blank.series(str(name))
    for day in scenario._pictures.days or ():
        as_day("A day in [plot]", day, start)

    def check(of: str, above: float, flow: str | None = None, after: When | None = None) -> None:
        blank.series(None if of in _SERIES_OF_A_FLOW else of)
        one_of("flow", flow or names[0], names, "a threshold")
        finite("A threshold", above)
        as_day("A threshold's after", after or 0, start)

    for threshold in scenario._report.thresholds:
        build(check, threshold, "a threshold")


def summary_of(scenario: Scenario, run: Curves) -> dict[str, Any]:
    """The main figures of a run."""
    indicators, report = Indicators(run), scenario._report
    peak = indicators.peak()
    summary: dict[str, Any] = {
        "peak_of": main_series(run),
        "peak": peak.value,
        "peak_day": peak.day,
    }
    if run.start:
        summary["peak_date"] = date_of(peak.day, run.start)
    with contextlib.suppress(InputError):  # Not every model has infections to count.
        summary["attack_rate"] = indicators.attack_rate()
    if report.capacity is not None:
        summary |= {
            "capacity": report.capacity,
            "area_above_capacity": indicators.area_above(report.capacity),
        }
    if report.thresholds:
        summary["thresholds"] = [
            _threshold(indicators, run.start, **each) for each in report.thresholds
        ]
    summary |= {"until": run.t[-1], "final": {name: run.total(name)[-1] for name in run.names}}
    return summary | (_theory(run) | {"stats": dict(run.stats)} if isinstance(run, Run) else {})


def _theory(run: Run) -> dict[str, Any]:
    """What applies of r0 and the wave's speed. A model need have neither."""
    problem, figures = run.problem, dict[str, Any]()
    with contextlib.suppress(InputError):
        if not problem.domain or problem.domain.size <= _MOST_NODES_FOR_R0:
            figures["r0"] = r0(problem)
        if isinstance(problem.domain, Line):
            figures["wave"] = {**vars(measure_wave(run)), "speed_in_theory": wave_speed(problem)}
            del figures["wave"]["t"], figures["wave"]["front"]
    return figures


def write_run(folder: Folder, prefix: str, scenario: Scenario, run: Curves, title: str) -> None:
    """One run's tables and pictures."""
    pictures, capacity = scenario._pictures, scenario._report.capacity
    folder.table(f"{prefix}totals.csv", run.to_dataframe())
    folder.picture(
        f"{prefix}curves.png", plot.curves(run, pictures.curves, capacity=capacity), title
    )
    if pictures.phase_plane:
        folder.picture(f"{prefix}phase-plane.png", plot.phase_plane(run), title)
    if not isinstance(run, Run) or not (domain := run.problem.domain):
        return
    days = [
        day for day in pictures.days or () if 0 <= as_day("A day", day, run.start) <= run.t[-1]
    ] or None
    if not isinstance(domain, Mesh):
        folder.picture(f"{prefix}profiles.png", plot.profiles(run, days), title)
        folder.picture(f"{prefix}space-time.png", plot.space_time(run), title)
        return
    if not prefix:
        folder.picture("mesh.png", plot.mesh(domain, setup_of(run.problem).people()))
    folder.picture(f"{prefix}maps.png", plot.maps(run, days), title)
    if network_of(run.problem.model).infection_counts:
        folder.picture(f"{prefix}arrival.png", plot.arrival(run), title)
        folder.picture(f"{prefix}attack-rate.png", plot.attack_rate(run), title)
    if domain.districts and network_of(run.problem.model).infection_counts:
        folder.table(f"{prefix}districts.csv", Indicators(run).by_district(capacity))


def write_comparison(
    folder: Folder, scenario: Scenario, runs: dict[str, Curves], summaries: dict[str, Any]
) -> None:
    """The variants side by side."""
    table = pd.DataFrame.from_dict(summaries, orient="index").rename_axis("variant")
    folder.table(
        "comparison.csv",
        table.filter(["peak", "peak_day", "attack_rate", "area_above_capacity", "r0"]),
    )
    axes = plot.curves(runs, scenario._pictures.curves, capacity=scenario._report.capacity)
    folder.picture("comparison.png", axes, scenario.title)
    if scenario._pictures.phase_plane:
        folder.picture("comparison-phase-plane.png", plot.phase_plane(runs), scenario.title)
