"""`spatialsir run`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import figure, progress_bar, say, say_rows, say_written
from spatialsir.errors import InputError, one_of
from spatialsir.io.files import located

if TYPE_CHECKING:
    from spatialsir.results.run import Curves
    from spatialsir.scenarios.results import Folder
    from spatialsir.scenarios.scenario import Scenario


def command(
    name: options.Name,
    out: options.Out = None,
    changes: options.Set = None,
    until: options.Until = None,
    mesh: options.MeshFile = None,
    crs: options.Crs = None,
    unit: options.Unit = None,
    population: options.Population = None,
    population_crs: options.PopulationCrs = None,
    population_column: options.PopulationColumn = None,
    movie: Annotated[str | None, Option(metavar="gif|mp4", help="Also write a movie.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Finish or extend the run in the folder.")
    ] = False,
    force: options.Force = False,
) -> None:
    """Run a scenario, and write its totals, summary, result file and pictures."""
    began, scenario = time.perf_counter(), options.scenario_from(name, changes, until)
    if ((crs or unit) and not mesh) or (population_crs and not population):
        raise InputError(
            "--crs and --unit describe --mesh, and --population-crs --population. "
            "Give that file too."
        )
    if mesh:
        scenario = scenario._changed(
            {"domain": options.given(mesh=str(located(mesh)), crs=crs, unit=unit)}
        )
    if population:
        relative = scenario._table.get("population", {}).get("relative")
        section = options.given(
            file=str(located(population)),
            crs=population_crs,
            column=population_column,
            relative=relative,
        )
        scenario = scenario._changed({"population": section})
    folder = options.results_folder(out, scenario.name, force, resume, "run.nc")
    run_scenario(scenario, folder, movie=movie, resume=resume, began=began)


def run_scenario(
    scenario: Scenario,
    folder: Folder,
    *,
    began: float,
    movie: str | None = None,
    resume: bool = False,
    extra: dict[str, Any] | None = None,
) -> None:
    """Run every variant, write the results and say what came of it."""
    from spatialsir import plot
    from spatialsir.scenarios import results

    variants = scenario.variants or {"": scenario}
    for variant in variants.values():
        results.check_requests(variant)
        _check_movie(variant, movie)
    folder.check_free(results.planned_files(scenario, movie))
    say(scenario.title)
    runs, summaries = {}, {}
    for (label, variant), prefix in zip(
        variants.items(), results.variant_folders(list(variants)), strict=True
    ):
        runs[label] = run = _simulate(
            variant, label or scenario.name, folder.file(f"{prefix}run.nc"), resume, bool(movie)
        )
        summaries[label] = results.summary_of(variant, run)
        say_rows(
            [
                *[("Variant", label)] * bool(label),
                *_rows(summaries[label], "day" if variant._kind == "model" else "step"),
            ]
        )
        results.write_run(folder, prefix, variant, run, label or scenario.title)
        if movie:
            plot.movie(
                run,
                folder.file(f"{prefix}movie.{movie}"),
                frames=60 if variant._kind == "model" else 200,
            )
    summary = {
        "scenario": scenario.name,
        "title": scenario.title,
        **next(iter(summaries.values())),
        **(extra or {}),
    }
    if scenario.variants:
        results.write_comparison(folder, scenario, runs, summaries)
        summary["variants"] = summaries
    folder.summary(summary | {"seconds": time.perf_counter() - began})
    say(f"Took {time.perf_counter() - began:.1f} s.")
    say_written(folder.path, folder.written)


def _check_movie(scenario: Scenario, movie: str | None) -> None:
    from spatialsir.plot.animation import check_movie_file

    if movie:
        check_movie_file(f"movie.{one_of('kind of movie', movie, ['gif', 'mp4'])}")
        if scenario._kind != "discs" and "domain" not in scenario._table:
            raise InputError(
                f"{scenario.name} has no domain and no discs to film. Leave out --movie."
            )


def _simulate(scenario: Scenario, label: str, path: Path, resume: bool, tracks: bool) -> Curves:
    from spatialsir.models.calendar import as_day
    from spatialsir.results.storage import write_curves

    if scenario._kind != "model":
        if resume and path.exists():
            raise InputError("A discrete model cannot be resumed. Run it again with --force.")
        run = scenario.run(tracks=tracks) if scenario._kind == "discs" else scenario.run()
        write_curves(path, run)
        return run
    with progress_bar(
        label, as_day("`until`", scenario._settings.get("until", 0), scenario.problem.start)
    ) as progress:
        try:
            return scenario.run(out=path, resume=resume, force=True, progress=progress)
        except KeyboardInterrupt:
            say(
                "\nInterrupted. The saved frames are kept: repeat the command with --resume.",
                error=True,
            )
            raise


def _rows(summary: dict[str, Any], time_unit: str) -> Iterator[tuple[str, str]]:
    date = f" ({summary['peak_date']})" if "peak_date" in summary else ""
    yield (
        f"Peak of {summary['peak_of']}",
        f"{figure(summary['peak'])} on {time_unit} {summary['peak_day']:.2f}".removesuffix(".00")
        + date,
    )
    if "attack_rate" in summary:
        yield "Attack rate", f"{100 * summary['attack_rate']:.3g}%"
    if "r0" in summary:
        yield (
            "r0",
            f"{summary['r0']:.4g}"
            + ", below 1: no outbreak can take hold at these rates" * (summary["r0"] < 1),
        )
    if wave := summary.get("wave"):
        yield (
            "Wave speed",
            f"{wave['speed']:.4g} ± {wave['uncertainty']:.1g} km a day "
            f"({wave['speed_in_theory']:.4g} in theory)",
        )
    if "capacity" in summary:
        yield f"Area above {summary['capacity']:g}", figure(summary["area_above_capacity"])
    for each in summary.get("thresholds", ()):
        when = (
            "never"
            if each["day"] is None
            else f"{time_unit} {each['day']:.5g}" + (f" ({each['date']})" if each["date"] else "")
        )
        yield f"{each['of']} above {each['above']:g}", when
