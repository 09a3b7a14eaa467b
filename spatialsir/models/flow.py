"""A flow between two compartments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from spatialsir.errors import InputError, not_negative
from spatialsir.models.parser import parse


@dataclass(frozen=True)
class Flow:
    """People per day from one compartment to another. `None` is outside the population.

    Flows that share a `name` are counted together. A flow may have several names.

    On a domain the rate is a density, as the compartments are: 100 is a hundred a day on each km².
    With `in_all` it is for the whole domain, and is shared out as the people are on day 0.
    """

    source: str | None
    target: str | None
    rate: str | float
    name: str | Sequence[str] | None = None
    _: KW_ONLY
    in_all: bool = False

    def __post_init__(self) -> None:
        if self.source == self.target:
            raise InputError(f"A flow goes from {self.source} to itself. Give two different ends.")
        if not isinstance(self.rate, str):
            object.__setattr__(self, "rate", repr(not_negative(f"The rate of {self}", self.rate)))
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))
        parse(self.rate)

    @property
    def names(self) -> tuple[str, ...]:
        """Every name under which the flow is counted."""
        if self.name is None:
            return ()
        return self.name if isinstance(self.name, tuple) else (self.name,)

    def __str__(self) -> str:
        return f"{self.source or 'outside'} -> {self.target or 'outside'}"
