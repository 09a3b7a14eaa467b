"""Score the filter's seven-day forecasts on real counts against "the same as last week".

    python -m benchmarks.forecasts school-1978 FILE
    python -m benchmarks.forecasts balearic-filter FILE
    python -m benchmarks.forecasts mallorca-assimilation FILE

Each forecast uses only the days before it. Its error is in the count of the next seven days, or for
a number of active cases in its value seven days on.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialsir as ss
from spatialsir.scenarios.counts import Counts
from spatialsir.scenarios.scenario import definition_of
from spatialsir.space.domain import grid_of

WEEK = pd.Timedelta(days=7)


def scores(
    problem: ss.Problem, quantity: str, data: Any, first_day: int, stride: int, **options: Any
) -> dict[str, float]:
    """The mean absolute errors of the filter and of the naive forecast, and how many were made."""
    flow = quantity.removeprefix("new(").removesuffix(")")
    known = data.rolling(7).sum() if flow != quantity else data
    by, result, errors = "district" if data.ndim == 2 else None, None, []
    for today in data.index[first_day:-7:stride]:
        result = ss.assimilate(problem, {quantity: data.loc[:today]}, resume=result, **options)
        ahead = result.forecast(today + WEEK, every=7, by=by)[flow]["mean"]
        forecast = ahead.iloc[-1] - (ahead.iloc[0] if flow != quantity else 0)
        if by:
            forecast = forecast.iloc[
                [
                    problem.domain.district_of[grid_of(problem.domain).within([name])][0]
                    for name in data
                ]
            ].to_numpy()
        errors.append(
            [
                np.abs(guess - known.loc[today + WEEK]).mean()
                for guess in (forecast, known.loc[today])
            ]
        )
    ours, naive = np.nanmean(errors, axis=0)
    return {"filter": float(ours), "same as last week": float(naive), "forecasts": len(errors)}


def scenario_scores(name: str, path: Path, stride: int = 7, **changes: Any) -> dict[str, float]:
    scenario = definition_of(ss.read_scenario(name))
    observed, error = Counts(scenario, path).observations()
    options = scenario.sections.for_many_runs() | scenario.sections.assimilate | changes
    del options["forecast"]
    ((quantity, data),) = observed.items()
    return scores(
        scenario.problem,
        quantity,
        data,
        min(7, len(data) - 11),
        1 if len(data) < 21 else stride,
        error=error,
        **options,
    )


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(scenario_scores(sys.argv[1], Path(sys.argv[2])))
