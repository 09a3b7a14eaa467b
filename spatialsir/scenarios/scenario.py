"""A scenario, ready to run."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Unpack

from spatialsir.discrete.discs import Discs
from spatialsir.discrete.markov import MarkovChain
from spatialsir.io.files import PathLike
from spatialsir.models.model import Model
from spatialsir.models.parameters import Parameter
from spatialsir.problem.problem import Problem
from spatialsir.results.run import Curves
from spatialsir.scenarios.definition import Definition, RunOptions, read_definition


def read_scenario(name_or_path: PathLike) -> Scenario:
    """Read a scenario. The files that it names are read when its problem is first needed.

    Args:
        name_or_path: the name of a bundled scenario, as `spatialsir list` shows it, or the path of
            a TOML file.

    Returns:
        The scenario.

    Example:
        >>> scenario = ss.read_scenario("mallorca-lockdown")
        >>> list(scenario.variants)
        ['no action', 'Palma locked down', 'island locked down']
    """
    return Scenario(read_definition(name_or_path))


class Scenario:
    """What a scenario file describes. Get one from `read_scenario`.

    Its variants and changed copies share its mesh and population, which are not read again.

    Attributes:
        name: the file's name without its ending.
        title: one line on what it is.
    """

    def __init__(self, definition: Definition) -> None:
        self.name = definition.name
        self.title = definition.title
        self._definition = definition

    @functools.cached_property
    def variants(self) -> dict[str, Scenario]:
        """The runs that the file asks to have drawn together, by name."""
        return {name: Scenario(each) for name, each in self._definition.variants.items()}

    @property
    def problem(self) -> Problem:
        """The problem, without the changes of any variant. A discrete model has none."""
        return self._definition.problem

    @property
    def model(self) -> Model | MarkovChain | Discs:
        """The model of [model], [markov] or [discs]."""
        return self._definition.model

    def with_parameters(self, /, **values: Parameter | Mapping[str, object] | None) -> Scenario:
        """Change some parameters, as `--set` does.

        Args:
            **values: new values for keys of [parameters]; or for discs, for the arguments of
                `Discs`, `runs` and `seed`. One that a variant sets cannot be changed.

        Returns:
            A changed copy, whose variants have the changes too.

        Example:
            >>> faster = ss.read_scenario("wave").with_parameters(gamma=0.25)
            >>> faster.problem.model.parameters["gamma"]
            0.25
        """
        return Scenario(self._definition.with_parameters(values)) if values else self

    def run(self, **options: Unpack[RunOptions]) -> Curves:
        """Simulate, without the changes of any variant.

        Args:
            **options: arguments for `solve`, or for `Discs.run`, over those in the file's [solve].
                With `runs` or `seed` a problem goes to `simulate`. For a discrete model, `until` is
                the number of steps.

        Returns:
            A `Run` or `Runs` for a problem, and else what the discrete model's own `run` returns.

        Example:
            >>> run = ss.read_scenario("navarro-sir").run(until=30)
            >>> float(run.t[-1])
            30.0
        """
        return self._definition.run(**options)

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {self.title}>"


def definition_of(scenario: Scenario) -> Definition:
    """A scenario's inner side."""
    return scenario._definition  # noqa: SLF001
