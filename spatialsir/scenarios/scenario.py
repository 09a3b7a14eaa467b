"""A scenario, ready to run."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spatialsir.discrete.discs import Discs
from spatialsir.discrete.markov import MarkovChain, Rule
from spatialsir.errors import InputError, listed, one_of, shown, warn
from spatialsir.io.files import PathLike
from spatialsir.models.model import Model
from spatialsir.models.parser import NAME
from spatialsir.problem.description import build, problem_from, values_from
from spatialsir.problem.problem import Problem
from spatialsir.results.run import Curves
from spatialsir.scenarios import building
from spatialsir.scenarios.library import Table, locate, merged, read_table
from spatialsir.scenarios.schema import PROBLEM_KEYS, Pictures, Report, checked_kind
from spatialsir.solver.solve import solve

_SOLVE_KEYS = {
    "model": ("until", "every", "scheme", "dt", "rtol"),
    "markov": ("until",),
    "discs": ("until", "every", "runs", "seed"),
}


def read_scenario(name_or_path: PathLike) -> Scenario:
    """A bundled scenario by its name, or a scenario file by its path."""
    path = locate(name_or_path)
    return Scenario(path, read_table(path), {})


class Scenario:
    """What a scenario file describes: `.problem`, `.run()`, and any `.variants` by name."""

    def __init__(self, path: Path, table: Table, regions: dict[str, Any]) -> None:
        self.name, self.title = path.stem, str(table.get("title", path.stem))
        self._path, self._table, self._regions = path, table, regions
        self._siblings: list[Table] = []
        self._kind = checked_kind(table, path.name)
        self._pictures = build(Pictures, table.get("plot", {}), "[plot]")
        self._report = build(Report, table.get("report", {}), "[report]")
        self._settings: Table = table.get("solve", {})
        for key in self._settings:
            one_of("key", key, _SOLVE_KEYS[self._kind], "[solve]")

    @functools.cached_property
    def variants(self) -> dict[str, Scenario]:
        """The runs that the file asks to have drawn together."""
        base, variants = {k: v for k, v in self._table.items() if k != "variants"}, {}
        for changes in map(dict, self._table.get("variants", [])):
            name = changes.pop("name", None)
            if not isinstance(name, str) or name in variants or "variants" in changes:
                raise InputError(
                    f"A variant is called {shown(name)}. Give each its own name, and no variants."
                )
            if self._kind == "model" and isinstance(changes.get("parameters"), dict):
                for key in changes["parameters"]:
                    one_of("parameter", key, base.get("parameters", {}), f"the variant {name!r}")
            variants[name] = Scenario(self._path, merged(base, changes), self._regions)
            variants[name]._siblings = self._table["variants"]
        return variants

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem, without the changes of any variant."""
        if self._kind != "model":
            raise InputError(
                f"{self.name} is a discrete model, which has no Problem. Use `spatialsir run`."
            )
        table, sections = self._table, (self._table.get("domain"), self._table.get("population"))
        if repr(sections) not in self._regions:
            self._regions[repr(sections)] = building.region_of(*sections, self._path.parent)
        domain, density = self._regions[repr(sections)]
        parameters = values_from(
            table.get("parameters", {}), "parameters", self._schedule_from_file
        )
        if density is not None:
            if "population" in parameters:
                raise InputError("The parameter population clashes with [population]. Rename it.")
            parameters["population"] = density
        model = building.model_of(table["model"], parameters)
        self._check_all_used(model)
        arguments = {key: table[key] for key in PROBLEM_KEYS if key in table}
        if density is not None:
            arguments["initial"] = {model.susceptible: "population"} | table.get("initial", {})
        return problem_from(arguments, model, domain, self._schedule_from_file)

    @functools.cached_property
    def model(self) -> Any:
        """The `Model`, `MarkovChain` or `Discs`."""
        if self._kind == "markov":
            rules = [build(Rule, each, "[[rules]]") for each in self._table.get("rules", [])]
            return build(MarkovChain, self._table["markov"], "[markov]", rules=rules)
        return (
            build(Discs, self._table["discs"], "[discs]")
            if self._kind == "discs"
            else self.problem.model
        )

    def with_parameters(self, /, **values: Any) -> Scenario:
        """The scenario with some parameters, or settings of its discs, changed."""
        section = "discs" if self._kind == "discs" else "parameters"
        known = (
            [*Discs.__dataclass_fields__, "runs", "seed"]
            if section == "discs"
            else self._table.get(section, {})
        )
        for key in values:
            one_of("parameter", key, known, self.name)
            if own := [
                v["name"]
                for v in self._table.get("variants", [])
                if self.variants and key in v.get(section, {})
            ]:
                raise InputError(
                    f"The variants {listed(own)} set {key} themselves. "
                    f"Edit a copy from `spatialsir new`."
                )
        settings = {
            key: values.pop(key) for key in ("runs", "seed") if section == "discs" and key in values
        }
        return self._changed({section: values, "solve": settings}) if values or settings else self

    def run(self, **options: Any) -> Curves:
        """Simulate. `options` go to `solve`, or to the discs' `run`, over the file's own."""
        settings = self._settings | options
        if "until" not in settings:
            raise InputError(
                f"{self._path.name} does not say how far to run. Add until to [solve]."
            )
        if self._kind == "model":
            return solve(self.problem, **settings)
        simulate: Callable[..., Curves] = self.model.run
        if self._kind == "markov":
            return simulate(self._table.get("initial", {}), settings["until"])
        return simulate(settings.pop("until"), **settings)

    def _check_all_used(self, model: Model) -> None:
        """A parameter that nothing mentions is most likely a misspelt one."""
        own = self._table.get("parameters", {})
        others = [value for key, value in self._table.items() if key not in ("parameters", "title")]
        used = set(
            re.findall(NAME, repr([others, self._siblings, list(own.values()), model.flows]))
        )
        for key in own.keys() - used:
            warn(
                f"Nothing uses the parameter {key}. "
                f"Is it one of {listed(sorted(own.keys() & used))}?"
            )

    def _method(self) -> Table:
        """The file's scheme and step, for whatever else solves its problem."""
        return {key: self._settings[key] for key in ("scheme", "dt") if key in self._settings}

    def _changed(self, changes: Table) -> Scenario:
        return Scenario(self._path, merged(self._table, changes), self._regions)

    def _schedule_from_file(self, table: Table) -> Any:
        from spatialsir.io.cases import read_schedule

        for key in table:
            one_of(
                "key",
                key,
                ["days", "values", "steps", "file", "column", "where", "dayfirst", "decimal"],
                "a schedule",
            )
        path = building.path_in(
            self._path.parent, table.pop("file", None), "file of a schedule without days"
        )
        return read_schedule(path, **table)

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {self.title}>"
