"""The numbers that people ask of a run."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, finite, one_of, positive, shown
from spatialsir.models.calendar import When, as_day, date_of
from spatialsir.models.expression import evaluate
from spatialsir.models.parser import parse_using
from spatialsir.solver import mixed
from spatialsir.solver.run import Curves, Run
from spatialsir.space.domain import Array, matching

_FINE = 2001  # Points at which a stretch between saved times is looked at again.


class Peak(NamedTuple):
    """The largest value, and its day."""

    value: float
    day: float


def vertex(t: Array, values: Array) -> Peak:
    """The peak of the parabola through the largest value and its neighbours."""
    best = int(np.argmax(values))
    if not 0 < best < len(t) - 1 or not np.isfinite(values[best]):
        return Peak(float(values[best]), float(t[best]) if np.isfinite(values[best]) else np.nan)
    before, after = np.diff(values[best - 1 : best + 2]) / np.diff(t[best - 1 : best + 2])
    curvature = (after - before) / (t[best + 1] - t[best - 1])
    slope = before + curvature * (t[best] - t[best - 1])
    return Peak(
        float(values[best] - slope**2 / (4 * curvature)), float(t[best] - slope / (2 * curvature))
    )


def main_series(run: Curves) -> str:
    """What "the infected" means for a run: I if there is one, and else all the infected."""
    for name in ("I", "infected"):
        if name in run.names:
            return name
    return " + ".join(run.problem.model.infected if isinstance(run, Run) else ()) or run.names[0]


class Indicators:
    """Indicators of a run, or of one of its districts.

    Wherever a `name` is asked for, an expression of totals such as "E + I" will do. It defaults to
    the infected. For a discrete model a day is a step.
    """

    def __init__(self, run: Curves, district: str | None = None) -> None:
        if not isinstance(run, Curves):
            raise InputError(f"{shown(run)} is not a run. Give what `solve` returns.")
        self._run, self._district = run, None
        self._by_district: dict[str, Array] = {}
        if district is not None:
            names = self._spatial()._domain("A district").districts
            self._district = names.index(matching("district", district, names))

    def series(self, name: str | None = None) -> pd.Series:
        """People at each saved time."""
        return self._as_series(self._evaluated(name, self._total), name or main_series(self._run))

    def peak(self, name: str | None = None) -> Peak:
        """The largest value and its day, found between the saved times."""
        t, values = self._run.t, self._evaluated(name, self._total)
        best = int(values.argmax())
        if not isinstance(self._run, Run) or len(t) < 2:
            return Peak(float(values[best]), float(t[best]))
        return vertex(*self._closely(name, max(best - 1, 0), min(best + 1, len(t) - 1)))

    def attack_rate(self) -> float:
        """The infections during the run, for each person at its start."""
        people = self._population()[0]
        return float(self._infections()[-1] / people) if people else np.nan

    def daily(self, flow: str | None = None) -> pd.Series:
        """The new infections, or another flow's count, during the day that ends on
        each whole day.
        """
        return self._over_window(flow, 1.0)

    def incidence(
        self, flow: str | None = None, *, days: float = 14, per: float = 100_000
    ) -> pd.Series:
        """The count in the last `days`, for every `per` people, on each whole day."""
        counts = self._over_window(flow, positive("`days`", days))
        people = np.interp(counts.index, self._run.t, self._population())
        return counts * per / np.where(people > 0, people, np.nan)

    def rate(self, flow: str | None = None) -> pd.Series:
        """People per day along a flow, by default into infection, at each saved time."""
        run = self._spatial()
        model, domain, rates = run.problem.model, run.problem.domain, []
        names = [one_of("flow", flow, model.flow_names)] if flow else model._infection_counts
        chosen = [any(name in each.names for name in names) for each in model.flows]
        for frame, t in enumerate(run.t):
            local = run.problem._system.rates(t, run._state(frame))[chosen].sum(axis=0)
            if domain and self._district is not None:
                local = local * (domain.district_of == self._district)
            rates.append(domain.integrate(local) if domain else local[0])
        return self._as_series(np.array(rates), flow or "infections")

    def first_day_above(
        self, name: str | pd.Series | None, threshold: float, *, after: When | None = None
    ) -> float | None:
        """When a total first exceeds a threshold, between saved times; or None if it never does.

        Given one of the series from here, such as `daily()`, it is the first of its own days.
        """
        series = name if isinstance(name, pd.Series) else self.series(name)
        earliest = -np.inf if after is None else as_day("`after`", after, self._run.start)
        above = np.flatnonzero(
            (series > finite("The threshold", threshold)) & (series.index > earliest)
        )
        if not len(above):
            return None
        first = int(above[0])
        if (
            isinstance(name, pd.Series)
            or not isinstance(self._run, Run)
            or not first
            or series.iloc[first - 1] > threshold
        ):
            return float(series.index[first])
        t, values = self._closely(name, first - 1, first)
        crossing = max(1, int(np.append(values[:-1] > threshold, True).argmax()))
        return max(
            earliest,
            float(
                np.interp(
                    threshold, values[crossing - 1 : crossing + 1], t[crossing - 1 : crossing + 1]
                )
            ),
        )

    def first_date_above(
        self, name: str | pd.Series | None, threshold: float, *, after: When | None = None
    ) -> datetime.date | None:
        """The same as a date, for a problem with a `start`."""
        day = self.first_day_above(name, threshold, after=after)
        return None if day is None else date_of(day, self._run.start)

    def area_above(self, capacity: float, name: str | None = None) -> float:
        """The person-days above a capacity."""
        excess = self._evaluated(name, self._total) - finite("The capacity", capacity)
        high, low = np.maximum(excess[:-1], excess[1:]), np.minimum(excess[:-1], excess[1:])
        crossing = np.maximum(high, 0) ** 2 / np.where(high > low, high - low, 1)
        return float(np.where(low >= 0, high + low, crossing) @ np.diff(self._run.t) / 2)

    def arrival(self, share: float = 0.01) -> Any:
        """The day by which a share of the people have been infected, or NaN if they never are.

        It is one day for each node of a domain, and one in all for a district or a well-mixed run.
        """
        run, share = self._spatial(), positive("`share`", share)
        if run.problem.domain and self._district is None:
            frames = (frame for piece in run._infections() for frame in piece)
            return _crossing_days(run.t, frames, share * run.problem._initial.values.sum(axis=0))
        return float(
            _crossing_days(run.t, self._infections()[:, None], share * self._population()[:1])[0]
        )

    def by_district(self, capacity: float | None = None) -> pd.DataFrame:
        """A row for each district, with its people, peak, attack rate, arrival and highest
        incidence.
        """
        domain, rows = self._spatial()._domain("A table by district"), []
        for name in domain.districts if len(domain.district_of) else ():
            own = Indicators(self._run, name)
            own._by_district = self._by_district
            row = {
                "people": own._population()[0],
                **dict(zip(("peak", "peak_day"), own.peak(), strict=True)),
            }
            row |= {"attack_rate": own.attack_rate(), "arrival_day": own.arrival()}
            row["highest_incidence"] = own.incidence().max()
            rows.append(
                row if capacity is None else row | {"area_above_capacity": own.area_above(capacity)}
            )
        return pd.DataFrame(rows, pd.Index(domain.districts, name="district"))

    def _spatial(self) -> Run:
        if not isinstance(self._run, Run):
            raise InputError("A discrete model has neither flows nor places. Use its totals.")
        return self._run

    def _as_series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._run.t, name="t"), name=name)

    def _total(self, name: str) -> Array:
        if self._district is None:
            return self._run.total(name)
        if name not in self._by_district:
            self._by_district[name] = self._spatial().total(name, by="district")
        return self._by_district[name][:, self._district]

    def _evaluated(self, name: str | None, total: Any) -> Array:
        name = name or main_series(self._run)
        if name in self._run.names:
            return np.asarray(total(name))
        tree = parse_using(name, self._run.names, "the indicator")
        return np.asarray(
            evaluate(tree, {key: total(key) for key in tree.names}) + 0 * total(self._run.names[0])
        )

    def _population(self) -> Array:
        names = (
            self._run.problem.model.compartments
            if isinstance(self._run, Run)
            else ("healthy", "infected", "cured", "dead")
        )
        return np.asarray(sum(map(self._total, names)))

    def _infections(self) -> Array:
        names = (
            self._run.problem.model._infection_counts
            if isinstance(self._run, Run)
            else ("infection",)
        )
        return np.asarray(sum(map(self._total, names), np.zeros(len(self._run.t))))

    def _over_window(self, flow: str | None, window: float) -> pd.Series:
        from scipy.interpolate import PchipInterpolator

        t, count = self._run.t, self._total(flow) if flow else self._infections()
        days = np.arange(1.0, np.floor(t[-1] + 1e-9) + 1)
        at = PchipInterpolator(t, count) if len(t) > 1 else np.zeros_like
        return pd.Series(
            at(days) - at(np.maximum(days - window, 0)),
            pd.Index(days, name="t"),
            name=flow or "infections",
        )

    def _closely(self, name: str | None, first: int, last: int) -> tuple[Array, Array]:
        """A series between two frames: solved again where that is cheap and exact, or else a
        spline.
        """
        from scipy.interpolate import CubicSpline

        run = self._spatial()
        t = np.linspace(run.t[first], run.t[last], _FINE)
        if run.stats.rtol is None:
            near = slice(max(first - 2, 0), last + 3)
            return t, CubicSpline(run.t[near], self._evaluated(name, self._total)[near])(t)
        totals, method = (
            np.empty((len(run.names), 1, _FINE)),
            mixed.Method("adaptive", run.stats.dt, run.stats.rtol),
        )
        mixed.integrate(run.problem._system, run._state(first), t, method, totals)
        return t, self._evaluated(name, lambda key: totals[run.names.index(key), 0])


def _crossing_days(t: Array, frames: Any, level: Array) -> Array:
    """When rising values first reach a level, interpolated in their logarithm."""
    days, before = np.full(len(level), np.nan), np.zeros(len(level))
    for earlier, later, values in zip(np.append(t[0], t), t, frames, strict=False):
        new = np.flatnonzero(np.isnan(days) & (values >= level) & (level > 0))
        low, high, wanted = before[new], values[new], level[new]
        with np.errstate(all="ignore"):
            part = np.where(low > 0, np.log(wanted / low) / np.log(high / low), wanted / high)
        days[new], before = earlier + part * (later - earlier), values
    return days
