"""A flow between two compartments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from spatialsir.errors import InputError, not_negative
from spatialsir.models.parser import parse


@dataclass(frozen=True)
class Flow:
    """People per day from one compartment to another. `None` is outside the population.

    Args:
        source: the compartment that they leave.
        target: the compartment that they enter.
        rate: an expression or a number. On a domain it is a density, as the compartments are: 100
            is a hundred a day on each km².
        name: one name or several. Flows that share a name are counted together.
        in_all: whether the rate is for the whole domain instead. It is then shared out as the
            people are on day 0.

    Example:
        >>> print(ss.Flow("S", "I", "beta * S * I / N", name="infection"))
        S -> I
        >>> print(ss.Flow(None, "S", 100, in_all=True))
        outside -> S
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
            rate = not_negative(f"The rate of {self}", self.rate)
            object.__setattr__(self, "rate", repr(rate))
        if isinstance(self.name, list):
            object.__setattr__(self, "name", tuple(self.name))
        parse(self.rate)  # So that a mistake is reported at the line that made it.

    @property
    def names(self) -> tuple[str, ...]:
        """Every name under which the flow is counted."""
        if self.name is None:
            return ()
        return self.name if isinstance(self.name, tuple) else (self.name,)

    def __str__(self) -> str:
        return f"{self.source or 'outside'} -> {self.target or 'outside'}"
