"""The result of `assimilate`."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatialsir.arrays import Array
from spatialsir.errors import InputError, one_of, positive, share, shown
from spatialsir.inference.ensemble_file import read_ensemble, write_ensemble
from spatialsir.inference.history import FilterState
from spatialsir.inference.misfits import ranked
from spatialsir.inference.parts import Breakdown
from spatialsir.io.files import PathLike, located
from spatialsir.models.calendar import When, as_day
from spatialsir.problem.problem import Problem
from spatialsir.problem.setup import is_of_people
from spatialsir.problem.state import over_groups
from spatialsir.results.opening import understanding
from spatialsir.solver.batch import Batch
from spatialsir.timing.timeline import saved_times


class Assimilation:
    """An ensemble that has seen some observations.

    Attributes:
        mean: by observation time less any delay, each compartment and learnt parameter.
        std: the members' standard deviations, likewise.
        predictions: each observation beside what the ensemble expected before it saw it.
        reproduction: by those times, the effective `reproduction` number, with the `low` and
            `high` of a 90% band.
        day: the last day seen, less any delay.
        problem: the problem that the members were drawn about.
    """

    def __init__(self, problem: Problem, state: FilterState, threads: int | None = None) -> None:
        self._state = state
        self._threads = threads
        self.problem = problem
        self.day = state.ensemble.day
        index = self._index(np.array(state.history.days))
        names = [*state.ensemble.compartments, *state.ensemble.learnt]
        self.mean = pd.DataFrame(state.history.means, index, names)
        self.std = pd.DataFrame(state.history.deviations, index, names)
        self.predictions = pd.DataFrame(state.history.predictions)
        known = np.reshape(state.history.reproduction, (-1, 3))
        columns = ["reproduction", "low", "high"]
        self.reproduction = pd.DataFrame(known, index[len(index) - len(known) :], columns)

    @functools.cached_property
    def misfits(self) -> pd.DataFrame:
        """The districts or groups, from the worst predicted."""
        return ranked(self.predictions, "predicted", ["quantity", "district", "group"])

    def members(self, name: str) -> Array:
        """Each member's value on the last day.

        Args:
            name: a learnt parameter, a compartment or a named flow.

        Returns:
            An array shaped (members,), or (members, nodes) for a density on a domain.
        """
        ensemble = self._state.ensemble
        rows = ensemble.setup.equations.rows
        if one_of("name", name, [*rows, *ensemble.learnt]) not in rows:
            return ensemble.parameters[name].copy()
        values = over_groups(ensemble.states[:, rows.index(name)])
        return np.array(ensemble.setup.sites.for_users(values))

    def forecast(
        self,
        until: When,
        *,
        every: float = 1.0,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        by: str | None = None,
    ) -> pd.DataFrame:
        """Run the members on, without further observations.

        Args:
            until: the last day or date.
            every: the days between rows.
            quantiles: the levels to give beside the mean.
            by: "district" or "group", for the figures of each.

        Returns:
            A table whose columns are (name, "mean"), (name, "5%") and so on, or by district
            (name, statistic, district), and likewise by group.
        """
        last = as_day("`until`", until, self.problem.start)
        if last <= self.day:
            raise InputError(
                f"`until` is day {last:g}, but the ensemble is at day {self.day:g}. "
                "Give a later one."
            )
        ensemble = self._state.ensemble.copy()
        setup = ensemble.setup
        levels = [share("A quantile", each) for each in quantiles]
        times = self.day + saved_times(last - self.day, positive("`every`", every))
        labels = [setup.names, ("mean", *(f"{100 * each:g}%" for each in levels))]
        if by is not None:
            groups = self.problem.groups.names if self.problem.groups else ()
            parts = {"district": setup.sites.district_names, "group": groups}
            labels.append(parts[one_of("`by`", by, [key for key in parts if parts[key]])])
        if by == "group":
            labels[0] = tuple(name for name in setup.names if is_of_people(setup, name))
        batch = Batch(setup, self._state.method, self._threads)
        totals = ensemble.advance(batch, times, Breakdown(by == "district", by == "group"))
        totals = totals[list(map(setup.equations.rows.index, labels[0]))]
        statistics = np.stack([totals.mean(axis=1), *np.quantile(totals, levels, axis=1)], axis=1)
        by_time = np.moveaxis(statistics, 2, 0).reshape(len(times), -1)
        return pd.DataFrame(by_time, self._index(times), pd.MultiIndex.from_product(labels))

    def save(self, path: PathLike) -> None:
        """Write the ensemble, its problem and its history, for `open_ensemble`.

        Args:
            path: the NetCDF file, which is replaced if it exists.
        """
        write_ensemble(located(path), self.problem, self._state)

    def _index(self, days: Array) -> pd.Index:
        if not self._state.dated:
            return pd.Index(days, name="t")
        dates = pd.Timestamp(self.problem.start) + pd.to_timedelta(days, unit="D")
        return pd.DatetimeIndex(dates, name="date")

    def __repr__(self) -> str:
        return f"<Assimilation of {len(self._state.ensemble.states)} members, to day {self.day:g}>"


def state_of(result: Assimilation) -> FilterState:
    """An assimilation's inner side. Anything else that a user passes to resume is refused."""
    if not isinstance(result, Assimilation):
        raise InputError(
            f"`resume` is {shown(result)}. Give an earlier result, or open_ensemble(path)."
        )
    return result._state  # noqa: SLF001


def open_ensemble(path: PathLike) -> Assimilation:
    """Open a stored ensemble, to forecast from it or to resume when new counts arrive.

    Args:
        path: the file that `Assimilation.save` wrote.

    Returns:
        The ensemble as it was.
    """
    path = located(path)
    problem, state = read_ensemble(path)
    with understanding(path):
        return Assimilation(problem, state)
