"""What a simulation returns."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialsir.errors import InputError, one_of
from spatialsir.models.calendar import When, as_day
from spatialsir.solver.problem import Problem
from spatialsir.space.domain import Array, Domain, frozen

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

FieldReader = Callable[[int, int | slice], Array]


@dataclasses.dataclass(frozen=True)
class Stats(Mapping[str, Any]):
    """How a run was computed, as attributes or as a mapping.

    `seconds` leaves out `compile_seconds`, spent compiling kernels or loading them from the cache.
    """

    scheme: str
    dt: float | None
    rtol: float | None
    steps: int
    seconds: float
    compile_seconds: float
    compilations: int

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


class Curves:
    """Named totals over time.

    Every kind of simulation returns some, so all share their indicators.
    """

    def __init__(
        self, t: Array, names: tuple[str, ...], totals: Array, start: datetime.date | None = None
    ) -> None:
        self.t, self.names, self.start = frozen(t), names, start
        self._totals = frozen(totals)

    def __getitem__(self, name: str) -> Array:
        return self.total(name)

    def total(self, name: str) -> Array:
        """One total at every saved time."""
        return np.array(self._totals[self._row(name)])

    def to_dataframe(self) -> pd.DataFrame:
        """The totals as a table indexed by `t`."""
        import pandas as pd

        return pd.DataFrame(self._totals.T, pd.Index(self.t, name="t"), list(self.names), copy=True)

    def changes(self) -> pd.DataFrame:
        """How much each total has changed since the saved time before."""
        return self.to_dataframe().diff().iloc[1:]

    def _row(self, name: str) -> int:
        return self.names.index(one_of("name", name, self.names))

    def _frame_at(self, when: When) -> int:
        day = as_day("The day", when, self.start)
        if not self.t[0] - 1e-9 <= day <= self.t[-1] + 1e-9:
            raise InputError(
                f"Day {day:g} is outside the run, days {self.t[0]:g} to {self.t[-1]:g}."
            )
        return int(np.abs(self.t - day).argmin())


class Run(Curves):
    """A solved problem. `run["I"]` is shaped (times,), or (times, nodes) on a domain."""

    def __init__(
        self,
        problem: Problem,
        t: Array,
        totals: Array,
        fields: Array | FieldReader | None,
        stats: Stats,
    ) -> None:
        super().__init__(t, problem._system.equations.rows, totals, problem.start)
        self.problem, self.stats = problem, stats
        self._fields = frozen(fields) if isinstance(fields, np.ndarray) else fields

    def __getitem__(self, name: str) -> Array:
        return (
            self._field(self._row(name), slice(None)) if self.problem.domain else self.total(name)
        )

    def at(self, name: str, day: When) -> Any:
        """A compartment or count at the saved time nearest to a day or date."""
        row, frame = self._row(name), self._frame_at(day)
        return self._field(row, frame) if self.problem.domain else float(self._totals[row, frame])

    def total(self, name: str, *, by: str | None = None) -> Array:
        """People at every saved time: in all, or with by="district" as (times, districts)."""
        if by is None:
            return super().total(name)
        one_of("`by`", by, ["district"])
        domain = self._domain("Totals by district")
        pieces = [domain.integrate(piece, by_district=True) for piece in self._pieces(name)]
        return np.concatenate(pieces)

    def cumulative(self, name: str, *, by: str | None = None) -> Array:
        """The people who have passed along the flows of a name since day 0.

        With by="district" it has a column for each district, and with by="node" it is a density.
        """
        one_of("flow", name, self.problem.model.flow_names)
        if by is not None and one_of("`by`", by, ["node", "district"]) == "node":
            self._domain("A count by node")
            return self[name]
        return self.total(name, by=by)

    def to_xarray(self) -> xr.Dataset:
        """The run as the variables of its result file."""
        from spatialsir.solver.storage import as_dataset

        return as_dataset(self)

    def _domain(self, what: str) -> Domain:
        if not self.problem.domain:
            raise InputError(f"{what} needs a run on a domain, and this one is well mixed.")
        return self.problem.domain

    def _field(self, row: int, frames: int | slice) -> Array:
        assert self._fields is not None
        return self._fields(row, frames) if callable(self._fields) else self._fields[row, frames]

    def _pieces(self, name: str) -> Iterator[Array]:
        """A field's frames in order, a few megabytes at a time."""
        row, count = self._row(name), 1 + 1_000_000 // self._domain("A map").size
        return (self._field(row, slice(i, i + count)) for i in range(0, len(self.t), count))

    def _state(self, frame: int) -> Array:
        """The compartments and counts of one frame, as [row, node]."""
        if not self.problem.domain:
            return self._totals[:, frame : frame + 1]
        return np.array([self._field(row, frame) for row in range(len(self.names))])

    def _infections(self) -> Iterator[Array]:
        """The count of all new infections at the nodes, in pieces."""
        counts = self.problem.model._infection_counts
        if not counts:
            raise InputError("The model has no flow of new infections. List its `infected`.")
        return (np.sum(pieces, axis=0) for pieces in zip(*map(self._pieces, counts), strict=True))

    def __repr__(self) -> str:
        return f"<Run of {self.problem!r}, {len(self.t)} frames to day {self.t[-1]:g}>"
