"""A problem's arguments, once they are checked."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

from spatialsir.models.event import Event
from spatialsir.models.model import Model
from spatialsir.models.parameters import Value
from spatialsir.models.schedule import Intervention
from spatialsir.problem.boundary import Boundary
from spatialsir.problem.by_name import Cells
from spatialsir.problem.groups import Groups
from spatialsir.problem.outbreak import Outbreak
from spatialsir.problem.travel import Travel
from spatialsir.space.domain import Domain, sites_of
from spatialsir.space.sites import Sites


@dataclass(frozen=True)
class Inputs:
    """As for `Problem`, with every function of position evaluated at the nodes."""

    model: Model
    initial: Mapping[str, Value]
    domain: Domain | None
    diffusion: Mapping[str, Value]
    mobility: str
    boundary: Boundary
    outbreaks: tuple[Outbreak, ...]
    interventions: tuple[Intervention, ...]
    vaccinated: Mapping[str, Value]
    start: datetime.date | None
    events: tuple[Event, ...] = ()
    groups: Groups | None = None
    travel: Travel | None = None

    def is_later(self, outbreak: Outbreak) -> bool:
        """Whether an outbreak is an event, and not part of the initial state."""
        return outbreak.day not in (0, self.start)

    @property
    def later(self) -> list[Outbreak | Event]:
        """All that moves people at an instant during a run, in its order."""
        return [*filter(self.is_later, self.outbreaks), *self.events]

    @property
    def sites(self) -> Sites:
        """Where the state is held."""
        return sites_of(self.domain)

    @property
    def cells(self) -> Cells:
        """The groups and the sites, for values that go by name."""
        return Cells(self.groups.names if self.groups else (), self.sites)

    @property
    def shape(self) -> tuple[int, int]:
        """How many groups and sites there are."""
        return len(self.groups.names) if self.groups else 1, self.sites.size

    @property
    def values(self) -> dict[str, Mapping[str, Value]]:
        """All that may differ from node to node, by the argument that it came in."""
        return {
            "model": self.model.parameters,
            "initial": self.initial,
            "diffusion": self.diffusion,
            "vaccinated": self.vaccinated,
        }
