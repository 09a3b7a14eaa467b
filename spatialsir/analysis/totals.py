"""The totals of a run, or of one of its districts, by name or by expression."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np

from spatialsir.analysis.between_frames import with_every_day
from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.models.expression import evaluate
from spatialsir.models.parser import parse_using
from spatialsir.models.stages import as_wholes
from spatialsir.problem.groups import indices_of
from spatialsir.problem.problem import setup_of
from spatialsir.problem.susceptible import warn_of_strays
from spatialsir.results.run import Curves, Run, frames_of
from spatialsir.results.runs import Runs

HEADS = ("healthy", "infected", "cured", "dead")  # The groups of the discrete models.


def main_series(run: Curves) -> str:
    """What "the infected" means for a run: I if there is one, and else all the infected."""
    for name in ("I", "infected"):
        if name in run.names:
            return name
    if not isinstance(run, Run | Runs):
        return run.names[0]
    infected = setup_of(run.problem).network.infected_people
    return " + ".join(as_wholes(infected, run.problem.model.stages)) or run.names[0]


def has_infected(run: Curves) -> bool:
    """Whether the main series is the infected, and not just the first compartment."""
    is_listed = isinstance(run, Run | Runs) and bool(run.problem.model.infected)
    return is_listed or main_series(run) in ("I", "infected")


class Totals:
    """The people at each saved time, in all or in the district with an index, and of any group."""

    def __init__(
        self,
        run: Curves,
        district: int | None = None,
        tables: dict[str, Array] | None = None,
        group: str | None = None,
    ) -> None:
        self.run = run
        self.district = district
        self.group = group
        self._tables = {} if tables is None else tables  # Each sum by district reads a whole field.

    def in_district(self, district: int) -> Totals:
        """The totals of one district of the same run."""
        return Totals(self.run, district, self._tables, self.group)

    def in_group(self, group: str) -> Totals:
        """The same for one group."""
        return Totals(self.run, self.district, None, group)

    @property
    def group_index(self) -> int | None:
        """Where its group is among them all."""
        return None if self.group is None else indices_of(self.solved.problem.groups, self.group)[0]

    @property
    def solved(self) -> Run:
        """The run, which must be of a problem."""
        if isinstance(self.run, Runs):
            raise InputError(
                "That needs a single run. Give the `first` of these, or use their own `total`, "
                "`replicates` and `arrival`, which go by district and group."
            )
        if not isinstance(self.run, Run):
            raise InputError("A discrete model has neither flows nor places. Use its totals.")
        return self.run

    @functools.cached_property
    def daily(self) -> Totals:
        """The same with a frame on each day, if that can be had."""
        run = with_every_day(self.run) if isinstance(self.run, Run) else self.run
        return Totals(run, self.district, self._tables, self.group)

    def of(self, name: str) -> Array:
        """A compartment or a count."""
        if self.district is None and self.group is None:
            return self.run.total(name)
        if self.district is None:
            return self.solved.total(name, group=self.group)
        if name not in self._tables:
            self._tables[name] = self.solved.total(name, by="district", group=self.group)
        return self._tables[name][:, self.district]

    def require(self, names: Collection[str]) -> None:
        """Name all the fields that a district lacks at once, so that one more run is enough."""
        if self.district is not None:
            frames_of(self.run).require(names)

    def require_for_shares(self, counts: Collection[str]) -> None:
        """The same for some counts beside the head count."""
        if self.district is not None:
            self.require([*counts, *self._head_count_names()])

    def _head_count_names(self) -> list[str]:
        """The compartments that `people` reads."""
        setup = setup_of(self.solved.problem)
        return [*setup.model.people, *sorted(setup.roles.strays | setup.roles.vectors)]

    def evaluated(self, text: str | None) -> Array:
        """A total or an expression of them, by default the infected."""
        text = text or main_series(self.run)
        names = frames_of(self.run).names
        if text in names:
            return self.of(text)
        tree = parse_using(str(text), [*names, "N"], "the indicator")
        self.require(sorted(tree.names & set(names)))
        values = {key: self.people() if key == "N" else self.of(key) for key in tree.names}
        return evaluate(tree, values) + np.zeros(len(self.run.t))

    def people(self) -> Array:
        """The head count."""
        if not isinstance(self.run, Run):
            heads = self.run.problem.model.people if isinstance(self.run, Runs) else HEADS
            return np.asarray(sum(map(self.of, heads)))
        setup = setup_of(self.run.problem)
        self.require(self._head_count_names())
        whole = Totals(self.run) if self.group else self
        if any(whole.of(each).any() for each in setup.roles.strays | setup.roles.vectors):
            warn_of_strays(setup, "attack rates and incidence")
        return np.asarray(sum(map(self.of, setup.model.people)))

    def infection_names(self) -> tuple[str, ...]:
        """The counts that add up to all the infections of people."""
        run = self.run
        names: tuple[str, ...] = ()
        if isinstance(run, Run | Runs):
            names = setup_of(run.problem).network.infection_counts
        if not names and "infection" not in run.names:
            raise InputError(
                "Nothing counts this run's infections. A model needs `infected=[...]`, and a "
                "Markov chain has only its totals."
            )
        return names or ("infection",)

    def infections(self) -> Array:
        """The infections since day 0."""
        self.require(self.infection_names())
        return np.asarray(sum(map(self.of, self.infection_names())))
