"""From a table of cases and one of people to a problem, and to the rows that are forecast."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from spatialsir.errors import InputError
from spatialsir.geo.place_tables import read_places
from spatialsir.inference.tracking.tables import COLUMNS
from spatialsir.io.writing import as_written
from spatialsir.models.catalogue import seir
from spatialsir.problem.description import build
from spatialsir.problem.problem import Problem
from spatialsir.remedies import option
from spatialsir.scenarios.library import Table
from spatialsir.scenarios.survey import may_be_rising_cases, survey

CASES = "new(infection)"
DEFAULT_DISEASE = "SEIR, with 3 days latent and 3 days infectious, and every infection reported"
_OF_MONDAYS = (
    "Took each week to end on its Monday. If it begins there, give --with data.dated_by=first."
)
_SATURDAY = 5  # On which the forecast hubs' weeks end.


class Forecasting(NamedTuple):
    """The arguments of a backtest, and what to tell the user of them."""

    problem: Problem
    observed: dict[str, pd.Series | pd.DataFrame]
    notes: list[str]
    is_cumulative: bool | None = None  # How a table was read.


def from_tables(data: Table, people: Table | float, is_cumulative: bool | None) -> Forecasting:
    """The default disease, among some places or so many people."""
    places = None
    if not isinstance(people, float):
        options = {key: value for key, value in people.items() if key != "file"}
        places = build(read_places, options, "[population]", path=people["file"])
    found = survey(Path(), data, places.districts if places else (), is_cumulative)
    if is_cumulative is None and may_be_rising_cases(found):
        raise InputError(
            f"The counts in {data['file']} hardly ever fall. They could be running totals, or new "
            "cases early in an epidemic. Give --cumulative or --new."
        )
    model = seir(beta=0.4, gamma=1 / 3, sigma=1 / 3)
    if places and found.by_district:
        problem = Problem(model, {"S": places.population}, domain=places)  # type: ignore[dict-item]
        cases = found.new_cases
    else:
        everybody = people if isinstance(people, float) else sum(places.population)  # type: ignore[union-attr, arg-type]
        problem, cases = Problem(model, {"S": everybody}), found.new_cases.iloc[:, 0]
    reading = found.notes[0].partition(" If it is not")[0]
    notes = [f"{reading} If it is not, give --cumulative or --new.", *found.notes[1:]]
    if "dated_by" not in data and _are_mondays(cases.index):
        notes.append(_OF_MONDAYS)
    notes.append(f"The disease is {DEFAULT_DISEASE}. For another, give a scenario.")
    observed = {CASES: cases.iloc[int(found.is_cumulative) :]}
    return Forecasting(problem, observed, notes, found.is_cumulative)


def _are_mondays(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bool((times.day_of_week == 0).all())


def in_weeks(key: str, values: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame | None:
    """Daily rows as the whole weeks that end on Saturdays, or None if the rows are not daily."""
    if not isinstance(values.index, pd.DatetimeIndex) or len(values) < 2:
        return None
    days = values.set_axis(values.index.normalize())
    if days.index.has_duplicates or days.index.to_series().diff().min() > pd.Timedelta(days=1):
        return None
    if "new(" in key:
        # A day without a row is in the next row's count, but a gap in a row leaves its week open.
        sums = days.fillna(0).asfreq("D", fill_value=0).rolling(7).sum()
        days = sums.mask(days.isna().asfreq("D", fill_value=False).rolling(7).sum() > 0)
        days = days.iloc[6:]
    weeks = days[days.index.day_of_week == _SATURDAY]
    if len(weeks) < 2:
        raise InputError(f"{key!r} has under two whole weeks. Give --daily, to forecast its days.")
    if weeks.isna().all(axis=None):
        raise InputError(
            f"Every week of {key!r} has a blank day. If its cases are in the next day's count, "
            "write 0 there or leave the row out. If they are unknown, give --daily."
        )
    return weeks


def earlier_forecasts(path: Path, problem: Problem, targets: list[str]) -> pd.DataFrame:
    """Those that an earlier run wrote."""
    remedy = f"Start again, with {option('force', True, section='solve')}."
    try:
        table = pd.read_csv(
            path, dtype={"location": str}, keep_default_na=False, encoding="utf-8-sig"
        )
        for key in ("reference_date", "target_end_date"):
            if not pd.api.types.is_numeric_dtype(table[key]):
                table[key] = pd.to_datetime(table[key], format="ISO8601")
        table = table[list(COLUMNS)].astype({"value": float, "horizon": int})
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is not as it was written ({error}). {remedy}") from error
    names = [*targets, *(problem.domain.districts if problem.domain else ())]
    names += problem.groups.names if problem.groups else ()
    own = {as_written(name): name for name in names}
    return table.replace({"location": own, "target": own})


def earlier_reading(summary: Path) -> bool | None:
    """Whether an earlier run took its table for running totals, if it says."""
    try:
        reading = json.loads(summary.read_bytes())["cumulative"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return reading if isinstance(reading, bool) else None
