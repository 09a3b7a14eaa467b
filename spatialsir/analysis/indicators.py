"""The numbers that people ask of a run."""

from __future__ import annotations

import datetime
import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from spatialsir.analysis.frames import rising_spline, solved_again, warn_if_sparse, with_every_day
from spatialsir.errors import InputError, finite, one_of, positive, shown
from spatialsir.models.calendar import When, as_day, date_of
from spatialsir.models.expression import evaluate
from spatialsir.models.parser import parse_using
from spatialsir.solver.run import Curves, Run
from spatialsir.solver.susceptible import warn_of_strays
from spatialsir.solver.system import System
from spatialsir.space.domain import Array, matching

Series: TypeAlias = "str | pd.Series | None"
HEADS = ("healthy", "infected", "cured", "dead")  # The groups of the discrete models.
_PASSES = 1000  # As in `kernels.rationing`, which does the same during a run.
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
    infected = run.problem.model._infected_people if isinstance(run, Run) else ()
    return " + ".join(infected) or run.names[0]


class Indicators:
    """Indicators of a run, or of one of its districts.

    Wherever a `name` is asked for, an expression of totals such as "E + I" will do. It defaults to
    the infected. So will a series from here, such as `daily()`, which has values on its own days
    only. For a discrete model a day is a step.

    Between saved frames a well-mixed run is solved again. Any other is interpolated, with a warning
    if its frames are too far apart for that.
    """

    def __init__(self, run: Curves, district: str | None = None) -> None:
        if not isinstance(run, Curves):
            raise InputError(f"{shown(run)} is not a run. Give what `solve` returns.")
        self._run, self._district = run, None
        self._by_district: dict[str, Array] = {}
        if district is not None:
            names = self._spatial()._domain("A district").districts
            self._district = names.index(matching("district", district, names))

    def series(self, name: Series = None) -> pd.Series:
        """People at each saved time."""
        if isinstance(name, pd.Series):
            return name
        return self._as_series(self._evaluated(name, self._total), name or main_series(self._run))

    def peak(self, name: Series = None) -> Peak:
        """The largest value and its day, found between the saved times."""
        if self._finer is not self:
            return self._finer.peak(name)
        series = self._checked_series(name, "the peak")
        best = int(series.to_numpy().argmax())
        if not self._is_smooth(name):
            return Peak(float(series.iloc[best]), float(series.index[best]))
        return vertex(*self._closely(name, max(best - 1, 0), min(best + 1, len(series) - 1)))

    def attack_rate(self) -> float:
        """The infections during the run, for each person at its start."""
        infections, people = self._infections()[-1], self._population()[0]
        return float(infections / people) if people else np.nan

    def daily(self, flow: str | None = None) -> pd.Series:
        """The new infections, or another flow's count, in the day up to each whole day."""
        return self._over_window(flow, 1.0)

    def incidence(
        self, flow: str | None = None, *, days: float = 14, per: float = 100_000
    ) -> pd.Series:
        """The count in the last `days`, for every `per` people, on each whole day."""
        counts = self._over_window(flow, positive("`days`", days))
        people = np.interp(counts.index, self._finer._run.t, self._finer._population())
        return counts * positive("`per`", per) / np.where(people > 0, people, np.nan)

    def rate(self, flow: str | None = None) -> pd.Series:
        """The people a day along a flow, by default into infection, at each saved time."""
        run = self._spatial()
        model, domain, rates = run.problem.model, run.problem.domain, []
        names = [one_of("flow", flow, model.flow_names)] if flow else self._infection_names()
        chosen = [any(name in each.names for name in names) for each in model.flows]
        for frame, t in enumerate(run.t):
            local = _actual_rates(run.problem._system, t, run._state(frame))[chosen].sum(axis=0)
            if domain and self._district is not None:
                local = local * (domain.district_of == self._district)
            rates.append(domain.integrate(local) if domain else local[0])
        return self._as_series(np.array(rates), flow or "infections")

    def first_day_above(
        self, name: Series, threshold: float, *, after: When | None = None
    ) -> float | None:
        """When a total first exceeds a threshold, between saved times; or None if it never does."""
        if self._finer is not self:
            return self._finer.first_day_above(name, threshold, after=after)
        series = self._checked_series(name, "the day of a threshold")
        threshold = finite("The threshold", threshold)
        earliest = -np.inf if after is None else as_day("`after`", after, self._run.start)
        t, values = series.index.to_numpy(), series.to_numpy()
        if not self._is_smooth(name):
            return next(iter(t[(values > threshold) & (t > earliest)].tolist()), None)
        # The curve can be above the threshold only beside a frame that is, or beside its peak.
        near = (values > threshold) | (values == values.max())
        for frame in np.flatnonzero((near[:-1] | near[1:]) & (t[1:] >= earliest)).tolist():
            days, closely = self._closely(name, frame, frame + 1)
            if len(above := np.flatnonzero((closely > threshold) & (days >= earliest))):
                pair = slice(max(above[0] - 1, 0), above[0] + 1)
                return max(earliest, float(np.interp(threshold, closely[pair], days[pair])))
        return None

    def first_date_above(
        self, name: Series, threshold: float, *, after: When | None = None
    ) -> datetime.date | None:
        """The same as a date, for a problem with a `start`."""
        day = self.first_day_above(name, threshold, after=after)
        return None if day is None else date_of(day, self._run.start)

    def area_above(self, capacity: float, name: Series = None) -> float:
        """The person-days above a capacity."""
        t, values = self._finely(
            self._finer._checked_series(name, "the area"), self._is_smooth(name)
        )
        return float(np.trapezoid(np.maximum(values - finite("The capacity", capacity), 0), t))

    def arrival(self, share: float = 0.01) -> Any:
        """The day by which a share of the people have been infected, or NaN if they never are.

        It is one day for each node of a domain, and one in all for a district or a well-mixed run.
        """
        run, share = self._spatial(), positive("`share`", share)
        if run.problem.domain and self._district is None:
            self._checked_series(" + ".join(self._infection_names()), "the days of arrival")
            frames = (frame for piece in run._infections() for frame in piece)
            return _crossing_days(run.t, frames, share * run.problem._people())
        people, counts = self._population()[0], " + ".join(self._infection_names())
        day = self.first_day_above(counts, share * people) if people else None
        return np.nan if day is None else day

    def by_district(self, capacity: float | None = None) -> pd.DataFrame:
        """Each district's people, peak, attack rate, arrival and highest incidence."""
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

    @functools.cached_property
    def _daily_run(self) -> Indicators | None:
        run = with_every_day(self._run) if isinstance(self._run, Run) else self._run
        return None if run is self._run else Indicators(run)

    @property
    def _finer(self) -> Indicators:
        """The indicators of the run with a frame on each day, if that can be had."""
        return self._daily_run or self

    def _checked_series(self, name: Series, what: str) -> pd.Series:
        """A series that is about to be interpolated."""
        series = self.series(name)
        if self._is_smooth(name):
            self._check_frames(series.to_numpy(), what)
        return series

    def _check_frames(self, curve: Array, what: str, of_slope: bool = False) -> None:
        if isinstance(self._run, Run):
            warn_if_sparse(self._run.t, curve, what, of_slope=of_slope)

    def _is_smooth(self, name: Series) -> bool:
        """Whether a series has values between its own times."""
        return (
            isinstance(self._run, Run) and len(self._run.t) > 1 and not isinstance(name, pd.Series)
        )

    def _finely(self, series: pd.Series, smooth: bool) -> tuple[Array, Array]:
        from scipy.interpolate import CubicSpline

        t, values = series.index.to_numpy(), series.to_numpy()
        if not smooth:
            return t, values
        fine = np.interp(np.arange(0, len(t) - 0.99, 1 / 16), np.arange(len(t)), t)
        return fine, CubicSpline(t, values)(fine)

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
        name, names = name or main_series(self._run), self._run.names
        if name in names:
            return np.asarray(total(name))
        tree = parse_using(str(name), [*names, "N"], "the indicator")
        values = {
            key: total(key) if key in names else self._population(total) for key in tree.names
        }
        return np.asarray(evaluate(tree, values) + 0 * total(names[0]))

    def _population(self, total: Any = None) -> Array:
        if not isinstance(self._run, Run):
            return np.asarray(sum(map(total or self._total, HEADS)))
        problem = self._run.problem
        if any(self._total(each).any() for each in problem._roles.strays | problem._roles.vectors):
            warn_of_strays(problem, "attack rates and incidence")
        return np.asarray(sum(map(total or self._total, problem.model.people)))

    def _infection_names(self) -> tuple[str, ...]:
        names = self._run.problem.model._infection_counts if isinstance(self._run, Run) else ()
        if not names and "infection" not in self._run.names:
            raise InputError(
                "Nothing counts this run's infections. A model needs `infected=[...]`, and a "
                "Markov chain has only its totals."
            )
        return names or ("infection",)

    def _infections(self) -> Array:
        return np.asarray(sum(map(self._total, self._infection_names())))

    def _over_window(self, flow: str | None, window: float) -> pd.Series:
        if self._finer is not self:
            return self._finer._over_window(flow, window)
        t, count = self._run.t, self._total(flow) if flow else self._infections()
        self._check_frames(
            count, f"a count over {window:g} days" if window != 1 else "a day's count", True
        )
        days = np.arange(1.0, np.floor(t[-1] + 1e-9) + 1)
        at = rising_spline(t, count) if len(t) > 1 else np.zeros_like
        return pd.Series(
            at(days) - at(np.maximum(days - window, 0)),
            pd.Index(days, name="t"),
            name=flow or "infections",
        )

    def _closely(self, name: str | None, first: int, last: int) -> tuple[Array, Array]:
        """A series between frames: solved again where that is cheap, or else a spline."""
        from scipy.interpolate import CubicSpline

        run = self._spatial()
        t = np.linspace(run.t[first], run.t[last], _FINE)
        if run.stats.rtol is None:
            near = slice(max(first - 2, 0), last + 3)
            return t, CubicSpline(run.t[near], self._evaluated(name, self._total)[near])(t)
        totals = solved_again(run, first, t)
        return t, self._evaluated(name, lambda key: totals[run.names.index(key)])


def _actual_rates(system: System, t: float, state: Array) -> Array:
    """Each flow's rate, where an empty compartment passes on only what it receives."""
    asked = system.rates(t, state)
    if not system.equations.overdrawn:
        return asked
    moves = system.stoichiometry()[:, :, None] * asked
    leaving, arriving = moves < 0, np.maximum(moves, 0)
    demand = -(moves * leaving).sum(axis=1)
    short = (state[: len(moves)] <= 0) & (demand > 0)
    met = np.where(short, 0.0, 1.0)
    for _ in range(_PASSES if short.any() else 0):
        shares = np.where(leaving, met[:, None], 1.0).min(axis=0)
        supply = (arriving * shares).sum(axis=1)
        met, before = np.minimum(np.divide(supply, demand, np.ones_like(met), where=short), 1), met
        if np.allclose(met, before, rtol=1e-12, atol=0):
            break
    return np.asarray(asked * np.where(leaving, met[:, None], 1.0).min(axis=0))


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
