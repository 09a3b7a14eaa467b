"""The result of `assimilate`: its history, its forecasts, and its file."""

from __future__ import annotations

import copy
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, one_of, positive, share
from spatialsir.inference.ensemble import Draw, Ensemble
from spatialsir.inference.observations import Earlier
from spatialsir.io.files import PathLike, located
from spatialsir.io.netcdf import Variable, create
from spatialsir.models.calendar import When, as_day
from spatialsir.solver import conventions, storage
from spatialsir.solver.batch import Batch
from spatialsir.solver.method import stored_method
from spatialsir.solver.problem import Problem
from spatialsir.solver.timeline import Method, saved_times
from spatialsir.space.domain import Array


@dataclass
class History:
    """The ensemble's mean and spread after each analysis, and what it had predicted before.

    `rows` has the days of each quantity's rows so far, gaps included.
    """

    days: list[float] = field(default_factory=list)
    means: list[list[float]] = field(default_factory=list)
    deviations: list[list[float]] = field(default_factory=list)
    predictions: list[dict[str, Any]] = field(default_factory=list)
    rows: dict[str, list[float]] = field(default_factory=dict)

    def copy(self) -> History:
        """A history that can grow without changing this one."""
        return History(*map(copy.copy, vars(self).values()))

    def series(self, problem: Problem) -> Earlier:
        """What has been observed so far."""
        districts = problem.domain.districts if problem.domain else ()
        index = {name: number for number, name in enumerate(districts)}
        found: dict[tuple[str, int], dict[float, float]] = {
            (key, -1): dict.fromkeys(days, np.nan) for key, days in self.rows.items()
        }
        for row in self.predictions:
            key = row["quantity"], index.get(row.get("district", ""), -1)
            if key not in found:
                found[key] = dict.fromkeys(self.rows.get(key[0], ()), np.nan)
            found[key][row["t"]] = row["observed"]
        return {key: pd.Series(own, dtype=float).sort_index() for key, own in found.items() if own}

    def record(self, ensemble: Ensemble, predictions: pd.DataFrame) -> None:
        """Add a day."""
        compartments = ensemble.totals()[: len(ensemble.problem.model.compartments)]
        columns = np.vstack([compartments, ensemble.values.T])
        self.days.append(ensemble.day)
        self.means.append(columns.mean(axis=1).tolist())
        self.deviations.append(columns.std(axis=1, ddof=1).tolist())
        self.predictions += predictions.to_dict("records")


class Assimilation:
    """An ensemble that has seen some observations.

    mean, std: by observation time, a column for each compartment and learnt parameter.
    predictions: each observation beside what the ensemble expected before it saw it.
    day: the last day seen.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        history: History,
        method: Method,
        dated: bool,
        threads: int | None = None,
    ) -> None:
        self._ensemble, self._history, self._method = ensemble, history, method
        self._dated, self._threads = dated, threads
        self.problem, self.day = ensemble.problem, ensemble.day
        index, names = (
            self._index(np.array(history.days)),
            [*self.problem.model.compartments, *ensemble.learnt],
        )
        self.mean, self.std = (
            pd.DataFrame(history.means, index, names),
            pd.DataFrame(history.deviations, index, names),
        )
        self.predictions = pd.DataFrame(history.predictions)

    def members(self, name: str) -> Array:
        """Each member's value on the last day: of a parameter, or of a compartment at the nodes."""
        ensemble, rows = self._ensemble, self.problem._system.equations.rows
        if one_of("name", name, [*rows, *ensemble.learnt]) not in rows:
            return ensemble.parameters[name].copy()
        values = ensemble.states[:, rows.index(name)]
        return np.array(values if self.problem.domain else values[:, 0])

    def forecast(
        self,
        until: When,
        *,
        every: float = 1.0,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        by: str | None = None,
    ) -> pd.DataFrame:
        """Run the members on to a day or date. Columns are (name, "mean"), (name, "5%") and so on.

        With by="district" they are (name, statistic, district).
        """
        last = as_day("`until`", until, self.problem.start)
        if last <= self.day:
            raise InputError(
                f"`until` is day {last:g}, but the ensemble is at day {self.day:g}. "
                f"Give a later one."
            )
        levels = [share("A quantile", each) for each in quantiles]
        times = self.day + saved_times(last - self.day, positive("`every`", every))
        labels = [
            self.problem._system.equations.rows,
            ["mean", *(f"{100 * each:g}%" for each in levels)],
        ]
        if by is not None:
            one_of(
                "`by`",
                by,
                ["district"] if self.problem.domain and self.problem.domain.districts else [],
            )
            assert self.problem.domain
            labels.append(self.problem.domain.districts)
        totals = self._ensemble.copy().advance(
            Batch(self.problem, self._method, self._threads), times, bool(by)
        )
        statistics = np.stack([totals.mean(axis=1), *np.quantile(totals, levels, axis=1)], axis=1)
        columns = pd.MultiIndex.from_product(labels)
        return pd.DataFrame(
            np.moveaxis(statistics, 2, 0).reshape(len(times), -1), self._index(times), columns
        )

    def save(self, path: PathLike) -> None:
        """Write the ensemble, its problem and its history, for `open_ensemble`."""
        ensemble = self._ensemble
        contents, variables = conventions.fixed_part(self.problem)
        contents["ensemble"] = {
            "day": self.day,
            "learnt": ensemble.learnt,
            "values": ensemble.values.tolist(),
            "dated": self._dated,
            "draw": ensemble.draw and ensemble.draw._asdict(),
            "moved_by": list(ensemble.moved),
        }
        contents |= {"solve": self._method._asdict(), "history": vars(self._history)}
        rows = {"rows": json.dumps(self.problem._system.equations.rows)}
        variables["state"] = Variable(("member", "row", "node"), ensemble.states, rows)
        if ensemble.moved:
            moved = np.array(list(ensemble.moved.values()))
            dimensions = ("moved_by", "row", "member", "moved_in")[: moved.ndim]
            variables["moved"] = Variable(dimensions, moved, rows)
        create(located(path), conventions.global_attributes(contents), variables, {})

    def _index(self, days: Array) -> pd.Index:
        if self._dated:
            return pd.DatetimeIndex(
                pd.Timestamp(self.problem.start) + pd.to_timedelta(days, unit="D"), name="date"
            )
        return pd.Index(days, name="t")

    def __repr__(self) -> str:
        return f"<Assimilation of {len(self._ensemble.states)} members, to day {self.day:g}>"


def open_ensemble(path: PathLike) -> Assimilation:
    """Open what `.save` wrote, to forecast from it or to resume when new counts arrive."""
    file, contents = storage.opened(located(path))
    if "ensemble" not in contents:
        raise InputError(f"{path} holds a run, not an ensemble. Open it with open_run.")
    with storage.understanding(located(path)):
        problem, own, states = (
            storage.stored_problem(file, contents),
            contents["ensemble"],
            file.read("state"),
        )
        values = np.array(own["values"], float).reshape(len(states), len(own["learnt"]))
        if states.shape[1:] != (
            len(problem._system.equations.rows),
            problem._initial.values.shape[1],
        ):
            raise ValueError("its states do not match its problem")
        method = stored_method(problem, contents["solve"])
        ensemble = Ensemble(problem, float(own["day"]), states, list(own["learnt"]), values)
        if own.get("draw"):
            ensemble.draw = Draw(**own["draw"])
        if own.get("moved_by"):
            ensemble.moved = dict(zip(own["moved_by"], file.read("moved"), strict=True))
        return Assimilation(ensemble, History(**contents["history"]), method, own["dated"])
