"""People who are moved at an instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from spatialsir.errors import InputError, not_negative, positive, share
from spatialsir.models.calendar import When, day_date_or_name
from spatialsir.names import as_names


@dataclass(frozen=True)
class Event:
    """A vaccination campaign, a cull or imported cases. `None` is outside the population.

    Steps stop on its day, and a frame of that day shows the state after it. Events of one day
    happen in their order.

    Args:
        day: a day, a date or an expression of parameters.
        source: the compartment that people leave.
        target: the compartment that they enter.
        share: the share of the source that moves, as a number or an expression of parameters and
            of position,
        people: or how many move in all, likewise but without position. On a domain they are taken
            in proportion to the source, or from outside placed as the people are.
        every: the days after which it happens again. By default it happens once.
        until: the last day on which it may happen again, in any form of `day`.
        districts: those to which it is confined.
        name: under which the people are counted, which may be that of a flow too. The default is
            as "S_to_R" or "outside_to_I".
        groups: those to which it is confined.

    Example:
        >>> campaign = ss.Event(10, "S", "R", people=50, every=7, until=30)
        >>> problem = ss.Problem(ss.models.sir(0.3, 0.1), {"S": 1000}, events=[campaign])
        >>> ss.solve(problem, until=60).at("S_to_R", 60)
        150.0
    """

    day: When
    source: str | None
    target: str | None
    _: KW_ONLY
    share: float | str | None = None
    people: float | str | None = None
    every: float | str | None = None
    until: When | None = None
    districts: Sequence[str] = ()
    name: str | None = None
    groups: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_what_moves()
        checked: dict[str, object] = {
            "day": day_date_or_name("An event's day", self.day),
            "districts": as_names(self.districts),
            "groups": as_names(self.groups),
        }
        if self.until is not None:
            checked["until"] = day_date_or_name("An event's `until`", self.until)
        for key, check in [("share", share), ("people", not_negative), ("every", positive)]:
            if not isinstance(value := getattr(self, key), str | None):
                checked[key] = check(f"An event's `{key}`", value)
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def _check_what_moves(self) -> None:
        if self.source == self.target:
            raise InputError(
                f"An event goes from {self.source or 'outside'} to itself. Give two different ends."
            )
        if (self.share is None) == (self.people is None):
            raise InputError("An event needs one of `share` and `people`. Give just one.")
        if self.source is None and self.people is None:
            raise InputError("An event cannot take a share of the outside. Give `people`.")
        if self.until is not None and self.every is None:
            raise InputError("An event has `until`, but happens only once. Give `every` too.")


def count_of(event: Event) -> str:
    """The name under which an event's people are counted."""
    return event.name or f"{event.source or 'outside'}_to_{event.target or 'outside'}"
