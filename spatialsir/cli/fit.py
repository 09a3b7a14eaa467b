"""`spatialsir fit`."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from spatialsir.cli import options
from spatialsir.cli.console import figure, say, say_rows, say_written
from spatialsir.cli.run import run_scenario
from spatialsir.errors import InputError

if TYPE_CHECKING:
    from spatialsir.scenarios.counts import Counts
    from spatialsir.scenarios.results import Folder
    from spatialsir.scenarios.scenario import Scenario

_FILES = ("estimates.csv", "residuals.csv", "prediction.csv", "fit.png")


def command(
    name: options.Name,
    data: options.Data = None,
    out: options.Out = None,
    changes: options.Set = None,
    until: options.Until = None,
    force: options.Force = False,
) -> None:
    """Fit a scenario's parameters to case counts, or read its rates off them and forecast."""
    from spatialsir.scenarios.counts import Counts

    began, scenario = time.perf_counter(), options.scenario_from(name, changes, until)
    if not scenario._table.keys() & {"fit", "empirical"}:
        raise InputError(
            f"{scenario.name} does not say what to estimate. Add [fit]; navarro-inverse-sir is an "
            f"example."
        )
    folder, counts = (
        options.results_folder(out, f"{scenario.name}-fit", force, files=_FILES),
        Counts(scenario, data),
    )
    if "empirical" in scenario._table:
        _forecast(scenario, counts, folder, began)
    else:
        _fit(scenario, counts, folder, options.number_or_text(until) if until else None)


def _fit(scenario: Scenario, counts: Counts, folder: Folder, until: Any) -> None:
    import numpy as np
    import pandas as pd

    from spatialsir import plot
    from spatialsir.inference.fitting import fit
    from spatialsir.problem.description import build

    observed, error = counts.observed()
    section = scenario._method() | scenario._table["fit"]
    error = error if section.get("likelihood", "least-squares") == "least-squares" else {}
    result = build(fit, section, "[fit]", problem=scenario.problem, observed=observed, error=error)
    estimates = pd.DataFrame(result.intervals, ["low", "high"]).T.rename_axis("parameter")
    estimates.insert(0, "estimate", result.values)
    rms = float(np.sqrt(result.sse / len(result.residuals)))
    folder.table("estimates.csv", estimates)
    folder.table("residuals.csv", result.residuals, index=False)
    folder.table("prediction.csv", result.predict(until), index=False)
    folder.picture("fit.png", plot.fit(result, until), scenario.title)
    figures = {
        "values": result.values,
        "intervals": result.intervals,
        "sse": result.sse,
        "rms": rms,
        "goodness": vars(result.goodness),
    }
    folder.summary(
        {"scenario": scenario.name, **figures, "correlations": result.correlations.to_dict()}
    )
    say(scenario.title)
    rows = [
        (key, f"{row.estimate:.8g}  (95%: {row.low:.5g} to {row.high:.5g})")
        for key, row in estimates.iterrows()
    ]
    rows += [("SSE", figure(result.sse)), ("rms error", figure(rms))]
    rows.append(("Variance explained", f"{result.goodness.explained:.2%}"))
    rows.append(("Residuals' autocorrelation", f"{result.goodness.autocorrelation:.2f}"))
    if error or section.get("likelihood", "least-squares") != "least-squares":
        rows.append(("χ² a degree of freedom", f"{result.goodness.chi_square:,.2f}"))
    say_rows(rows)
    say_written(folder.path, folder.written)


def _forecast(scenario: Scenario, counts: Counts, folder: Folder, began: float) -> None:
    """Put the rates and the state that the counts give into the scenario, and run it."""
    from spatialsir.inference.empirical import empirical_rates
    from spatialsir.problem.description import build

    section = dict(scenario._table["empirical"])
    section |= {
        key: counts.column(section[key])
        for key in ("confirmed", "dead", "recovered")
        if key in section
    }
    rates = build(empirical_rates, section, "[empirical]", start=scenario.problem.start)
    say("Rates read from the counts")
    say_rows((key, f"{value:.6g}") for key, value in rates.coefficients.items())
    folder.table("rates.csv", rates.table)
    fitted = scenario.with_parameters(**rates.coefficients)._changed({"initial": rates.initial})
    run_scenario(fitted, folder, began=began, extra={"values": rates.coefficients})
