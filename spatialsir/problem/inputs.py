"""A problem's arguments, once they are checked."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

from spatialsir.models.model import Model
from spatialsir.models.parameters import Value
from spatialsir.models.schedule import Intervention
from spatialsir.problem.outbreak import Outbreak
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
    boundary: str
    outbreaks: tuple[Outbreak, ...]
    interventions: tuple[Intervention, ...]
    vaccinated: Mapping[str, Value]
    start: datetime.date | None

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
