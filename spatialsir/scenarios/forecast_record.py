"""What an earlier `spatialsir forecast` wrote, for the next to go on from."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from spatialsir.errors import InputError
from spatialsir.inference.tracking.tables import COLUMNS
from spatialsir.io.writing import as_written
from spatialsir.problem.problem import Problem
from spatialsir.remedies import option

_MOST_REVISED = 0.5  # Of the counts. With more, it is another series.
_FEW = 10  # Cases, which may always be revised.
_OF_A_COUNT = ["target", "location", "date"]


def earlier_forecasts(path: Path, problem: Problem, targets: list[str]) -> pd.DataFrame:
    """Those that an earlier run wrote."""
    dates = ["reference_date", "target_end_date"]
    table = _read(path, COLUMNS, dates, {"value": float, "horizon": int})
    return _with_own_names(table, problem, targets)


def check_is_same_series(path: Path, estimates: pd.DataFrame, problem: Problem) -> None:
    """Old forecasts must not be scored against another column or place, or another reading."""
    if not path.is_file():
        return
    table = _read(path, [*_OF_A_COUNT, "observed"], ["date"], {"observed": float})
    table = _with_own_names(table, problem, list(estimates["target"].unique()))
    both = table.merge(estimates, on=_OF_A_COUNT, suffixes=("_then", ""))
    for target, own in both.dropna(subset=["observed_then", "observed"]).groupby("target"):
        then, now = own["observed_then"], own["observed"]
        if (now - then).abs().sum() > _MOST_REVISED * then.sum() + _FEW:
            worst = own.iloc[(now - then).abs().argmax()]
            raise InputError(
                f"The counts of {target!r} are not those that were forecast in {path.parent}. One "
                f"for {worst['location']} was {worst['observed_then']:,.0f} and is now "
                f"{worst['observed']:,.0f}. Read the table as before, or start again, with "
                f"{option('force', True, section='solve')} in place of --resume."
            )


def earlier_reading(summary: Path) -> bool | None:
    """Whether an earlier run took its table for running totals, if it says."""
    try:
        reading = json.loads(summary.read_bytes())["cumulative"]
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return reading if isinstance(reading, bool) else None


def _read(
    path: Path, columns: Sequence[str], dates: Sequence[str], numbers: dict[str, type]
) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            path,
            dtype={"location": str},
            keep_default_na=False,
            na_values={"observed": [""]},
            encoding="utf-8-sig",
        )
        for key in dates:
            if not pd.api.types.is_numeric_dtype(table[key]):
                table[key] = pd.to_datetime(table[key], format="ISO8601")
        return table[list(columns)].astype(numbers)
    except (ValueError, KeyError) as error:
        remedy = f"Start again, with {option('force', True, section='solve')}."
        raise InputError(f"{path} is not as it was written ({error}). {remedy}") from error


def _with_own_names(table: pd.DataFrame, problem: Problem, targets: list[str]) -> pd.DataFrame:
    """Names that a spreadsheet would take for formulas were written with a mark."""
    names = [*targets, *(problem.domain.districts if problem.domain else ())]
    names += problem.groups.names if problem.groups else ()
    own = {as_written(name): name for name in names}
    return table.replace({"location": own, "target": own})
