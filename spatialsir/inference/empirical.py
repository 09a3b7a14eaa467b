"""Rates read straight off the counts, day by day, and the exponentials that they follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, not_negative, positive, warn, whole
from spatialsir.models.calendar import as_date

_DAYS_FOR_GAMMA = 20


@dataclass(frozen=True)
class EmpiricalRates:
    """beta = beta_floor + exp(a·t + b) for mass action, and a death rate death_floor + exp(c·t +
    d).

    table: the rates of each day from the start.
    coefficients: a, b, c, d, gamma, beta_floor and death_floor.
    initial: S, I and R on day 0.
    """

    table: pd.DataFrame
    coefficients: dict[str, float]
    initial: dict[str, float]

    @property
    def parameters(self) -> dict[str, Any]:
        """beta, gamma and disease_death_rate, as `with_parameters` takes them."""
        return {
            "beta": "{beta_floor!r} + exp({a!r} * t + {b!r})".format(**self.coefficients),
            "gamma": self.coefficients["gamma"],
            "disease_death_rate": "{death_floor!r} + exp({c!r} * t + {d!r})".format(
                **self.coefficients
            ),
        }


def _line_through_logarithm(rates: pd.Series, floor: float) -> list[float]:
    above = rates[rates > floor]
    if len(above) < 3:
        raise InputError(
            f"Only {len(above)} days have a {rates.name} above its floor, {floor:g}. "
            f"Lower it, or use more days."
        )
    if len(above) < len(rates):
        warn(
            f"{len(rates) - len(above)} days have no {rates.name} above its floor, and are "
            f"left out."
        )
    return list(np.polyfit(above.index, np.log(above - floor), 1).tolist())


def empirical_rates(
    confirmed: pd.Series,
    dead: pd.Series,
    recovered: pd.Series,
    *,
    population: float,
    start: Any,
    days: int = 40,
    beta_floor: float | None = None,
    death_floor: float = 2.2e-4,
) -> EmpiricalRates:
    """Estimate rates from cumulative counts by date, over the `days` after `start`, as Averno does.

    With I the active cases, beta(t + 1) = new cases(t + 1)/(I(t)·population), and likewise the
    death rate. gamma is the mean of recoveries(t)/I(t) over the last 20 days. The floors are what
    the rates decay to; that of beta defaults to 0.005/population.
    """
    population, days = positive("`population`", population), whole("`days`", days, 3)
    floors = {
        "beta_floor": 0.005 / population
        if beta_floor is None
        else not_negative("`beta_floor`", beta_floor),
        "death_floor": not_negative("`death_floor`", death_floor),
    }
    counts = pd.DataFrame({"confirmed": confirmed, "dead": dead, "recovered": recovered})
    dates = pd.date_range(as_date("`start`", start), periods=days + 1)
    if (
        not isinstance(counts.index, pd.DatetimeIndex)
        or dates[0] not in counts.dropna().index
        or dates[-1] > counts.index.max()
    ):
        raise InputError(
            f"The rates need counts from {dates[0].date()} to {dates[-1].date()}, and those "
            f"available run from {counts.index.min()} to {counts.index.max()}. "
            f"Change `start` or `days`."
        )
    counts = counts.reindex(dates).set_axis(pd.RangeIndex(days + 1, name="t"))
    active, new = counts["confirmed"] - counts["dead"] - counts["recovered"], counts.diff()
    active = active.where(active > 0)
    rates = {
        "beta": new["confirmed"] / active.shift() / population,
        "disease_death_rate": new["dead"] / active.shift(),
    }
    table = pd.DataFrame(rates | {"gamma": new["recovered"] / active}).iloc[1:]
    lines = [
        *_line_through_logarithm(table["beta"], floors["beta_floor"]),
        *_line_through_logarithm(table["disease_death_rate"], floors["death_floor"]),
    ]
    coefficients = dict(zip("abcd", lines, strict=True)) | {
        "gamma": float(table["gamma"].tail(_DAYS_FOR_GAMMA).mean())
    }
    infected, immune = float(active[0]), float(counts["recovered"][0])
    return EmpiricalRates(
        table,
        coefficients | floors,
        {"S": population - infected - immune, "I": infected, "R": immune},
    )
