"""A problem's arguments, once they are checked."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

from spatialsir.models.event import Event, count_of
from spatialsir.models.model import Model
from spatialsir.models.parameters import Value, checked_name
from spatialsir.models.schedule import Intervention
from spatialsir.models.stages import as_wholes
from spatialsir.problem.boundary import Boundary, Imposed, count_of_crossing, imposed_by
from spatialsir.problem.outbreak import LATER_COUNT, Outbreak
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

    def is_later(self, outbreak: Outbreak) -> bool:
        """Whether an outbreak is an event, and not part of the initial state."""
        return outbreak.day not in (0, self.start)

    @property
    def later(self) -> list[Outbreak | Event]:
        """All that moves people at an instant during a run, in its order."""
        return [*filter(self.is_later, self.outbreaks), *self.events]

    def imposed(self) -> list[Imposed]:
        """What the sides of the boundary do."""
        return list(imposed_by(self.boundary, self.model, self.domain, self.diffusion))

    @property
    def crossing(self) -> tuple[str, ...]:
        """The compartments that cross a side, with stages as one."""
        names = dict.fromkeys(each.compartment for each in self.imposed())
        return as_wholes(names, self.model.stages)

    @property
    def counters(self) -> tuple[str, ...]:
        """The names under which people are counted."""
        if not self.later and isinstance(self.boundary, str):
            return self.model.flow_names
        later = [count_of(each) if isinstance(each, Event) else LATER_COUNT for each in self.later]
        later += [count_of_crossing(name) for name in self.crossing]
        taken = self.model.parameters.keys() - set(self.model.flow_names)
        for name in later:
            checked_name("count", name, [*self.model.compartments, *taken])
        return tuple(dict.fromkeys([*self.model.flow_names, *later]))

    @property
    def sites(self) -> Sites:
        """Where the state is held."""
        return sites_of(self.domain)

    @property
    def values(self) -> dict[str, Mapping[str, Value]]:
        """All that may differ from node to node, by the argument that it came in."""
        return {
            "model": self.model.parameters,
            "initial": self.initial,
            "diffusion": self.diffusion,
            "vaccinated": self.vaccinated,
        }
