"""`spatialsir fit`."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from spatialsir.cli import inputs, options, outputs, parsing
from spatialsir.cli.console import progress_bar, say, say_rows, say_written
from spatialsir.cli.diagnosis import DIAGNOSIS_FILES, worst_rows, write_diagnosis
from spatialsir.cli.running import run_scenario
from spatialsir.errors import InputError
from spatialsir.markup import Row
from spatialsir.scenarios.library import Table

if TYPE_CHECKING:
    from spatialsir.inference.fitted import Fit
    from spatialsir.models.calendar import When
    from spatialsir.scenarios.counts import Counts
    from spatialsir.scenarios.definition import Definition
    from spatialsir.scenarios.folder import Folder

_PARTS = ("district", "group")
_FILES = (
    "estimates.csv",
    "residuals.csv",
    "prediction.csv",
    "fit.png",
    *DIAGNOSIS_FILES,
    *(f"fit-by-{by}.png" for by in _PARTS),
)


def command(
    name: options.Name,
    data: options.Data = None,
    out: options.Out = None,
    changes: options.Set = None,
    until: options.Until = None,
    force: options.Force = False,
    keys: options.With = None,
    pictures: options.Pictures = None,
) -> None:
    """Fit a scenario's parameters to case counts, or read its rates off them and forecast."""
    from spatialsir.scenarios.counts import Counts

    began = time.perf_counter()
    scenario = inputs.scenario_from(name, changes, until, keys)
    sections = scenario.sections
    if sections.fit is None and sections.empirical is None:
        raise InputError(
            f"{scenario.name} does not say what to estimate. Add [fit], as in navarro-inverse-sir, "
            "or write the scenario with `spatialsir new ... --data FILE`."
        )
    folder = outputs.results_folder(
        out, f"{scenario.name}-fit", force, files=_FILES, pictures=pictures
    )
    counts = Counts(scenario, data)
    if sections.empirical is not None:
        _forecast(scenario, sections.empirical, counts, folder, began)
    elif sections.fit is not None:
        _fit(scenario, sections.fit, counts, folder, parsing.day_or_date(until))


def _fit(
    scenario: Definition, section: Table, counts: Counts, folder: Folder, until: When | None
) -> None:
    from spatialsir.inference.fitting import fit
    from spatialsir.problem.description import build

    observed, error = counts.observations()
    is_least_squares = section.get("likelihood", "least-squares") == "least-squares"
    say(scenario.title)
    with progress_bar("Trials of the fit", None) as progress:
        result = build(
            fit,
            scenario.sections.for_many_runs() | section,
            "[fit]",
            problem=scenario.problem,
            observed=observed,
            error=error if is_least_squares else {},  # The others set their own variance.
            progress=progress,
        )
        _write(scenario, result, folder, until)
    say_rows(_rows(result, has_variance=bool(error) or not is_least_squares))
    say_written(folder.path, folder.written)


def _rms(result: Fit) -> float:
    return math.sqrt(result.sse / len(result.residuals))


def _write(scenario: Definition, result: Fit, folder: Folder, until: When | None) -> None:
    import pandas as pd

    from spatialsir import plot

    estimates = pd.DataFrame(result.intervals, ["low", "high"]).T.rename_axis("parameter")
    estimates.insert(0, "estimate", result.values)
    folder.table("estimates.csv", estimates)
    folder.table("residuals.csv", result.residuals, index=False)
    folder.table("prediction.csv", result.predict(until), index=False)
    folder.picture("fit.png", plot.fit(result, until), scenario.title)
    for by in _PARTS:
        if by in result.residuals:
            folder.picture(f"fit-by-{by}.png", plot.fit(result, until, by=by), scenario.title)
    write_diagnosis(result, folder, scenario.title)
    folder.summary(
        {
            "scenario": scenario.name,
            "values": result.values,
            "intervals": result.intervals,
            "sse": result.sse,
            "rms": _rms(result),
            "goodness": vars(result.goodness),
            "correlations": result.correlations.to_dict(),
        }
    )


def _rows(result: Fit, has_variance: bool) -> Iterator[Row]:
    from spatialsir.inference.fitted import overview_of

    yield from overview_of(result)
    if has_variance:  # Without one, χ² has no scale to be near 1 on.
        yield "χ² a degree of freedom", f"{result.goodness.chi_square:,.2f}"
    yield from worst_rows(result)


def _forecast(
    scenario: Definition, section: Table, counts: Counts, folder: Folder, began: float
) -> None:
    """Put the rates and the state that the counts give into the scenario, and run it."""
    from spatialsir.inference.empirical import empirical_rates
    from spatialsir.problem.description import build

    arguments = dict(section)
    for key in ("confirmed", "dead", "recovered"):
        if key in section:
            arguments[key] = counts.file.column(section[key])
    rates = build(empirical_rates, arguments, "[empirical]", start=scenario.problem.start)
    say("Rates read from the counts")
    say_rows((key, f"{value:.6g}") for key, value in rates.coefficients.items())
    folder.table("rates.csv", rates.table)
    fitted = scenario.with_parameters(rates.coefficients).changed({"initial": rates.initial})
    run_scenario(fitted, folder, began=began, extra={"values": rates.coefficients})
