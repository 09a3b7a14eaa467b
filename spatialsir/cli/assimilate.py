"""`spatialsir assimilate`."""

from __future__ import annotations

from typing import Annotated

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import figure, say, say_rows, say_written
from spatialsir.errors import InputError, positive

_FILES = ("estimates.csv", "predictions.csv", "forecast.csv", "assimilation.png")


def command(
    name: options.Name,
    data: options.Data = None,
    out: options.Out = None,
    changes: options.Set = None,
    resume: Annotated[
        bool,
        Option("--resume", help="Go on from the ensemble in the folder, with the newer counts."),
    ] = False,
    force: options.Force = False,
) -> None:
    """Follow case counts day by day with an ensemble Kalman filter, and forecast from there."""
    from spatialsir import plot
    from spatialsir.inference.assimilation import assimilate
    from spatialsir.inference.filtered import open_ensemble
    from spatialsir.problem.description import build
    from spatialsir.scenarios.counts import Counts

    scenario = options.scenario_from(name, changes)
    if "assimilate" not in scenario._table:
        raise InputError(
            f"{scenario.name} does not describe an ensemble. Add [assimilate]; balearic-filter is "
            f"an example."
        )
    folder = options.results_folder(
        out, f"{scenario.name}-assimilate", force, resume, "ensemble.nc", _FILES
    )
    section, (observed, error) = (
        scenario._method() | scenario._table["assimilate"],
        Counts(scenario, data).observed(),
    )
    ahead = positive("The days to forecast", section.pop("forecast", 14))
    earlier = open_ensemble(folder.path / "ensemble.nc") if resume else None
    result = build(
        assimilate,
        section,
        "[assimilate]",
        problem=scenario.problem,
        observed=observed,
        error=error,
        resume=earlier,
    )
    forecast = result.forecast(result.day + ahead)
    result.save(folder.file("ensemble.nc"))
    folder.table("estimates.csv", result.mean.join(result.std.add_suffix(" sd")))
    folder.table("predictions.csv", result.predictions, index=False)
    folder.table("forecast.csv", forecast.set_axis([" ".join(pair) for pair in forecast], axis=1))
    folder.picture("assimilation.png", plot.assimilation(result, forecast), scenario.title)
    mean, std = result.mean.iloc[-1].to_dict(), result.std.iloc[-1].to_dict()
    folder.summary({"scenario": scenario.name, "day": result.day, "mean": mean, "std": std})
    say(f"{scenario.title}\nOn day {result.day:g}")
    say_rows((key, f"{figure(value)} ± {std[key]:.2g}") for key, value in mean.items())
    say_written(folder.path, folder.written)
