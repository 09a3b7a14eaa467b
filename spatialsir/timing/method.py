"""How a problem is to be stepped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from spatialsir.errors import positive, whole

_UNCUT = ("substeps", 1)


class Method(NamedTuple):
    """A scheme with its settings.

    `dt` bounds the steps, and only the adaptive scheme has `rtol`. Where `dt` is the default,
    `step_times_rate` is the fraction of the shortest time scale that it stands for. Each step that
    follows from these is cut into so many equal `substeps`.
    """

    scheme: str
    dt: float | None
    rtol: float
    step_times_rate: float | None = None
    substeps: int = 1

    @property
    def is_open(self) -> bool:
        """Whether the default step is wanted and not yet fixed. On a grid it follows the run."""
        return bool(self.step_times_rate) and not self.dt

    @property
    def is_adaptive(self) -> bool:
        """Whether the scheme chooses its own steps."""
        return self.scheme == "adaptive"

    def stored(self) -> dict[str, str | float | None]:
        """As a file holds it. A setting that older files lack is left out at its default."""
        return {key: value for key, value in self._asdict().items() if (key, value) != _UNCUT}

    @classmethod
    def from_stored(cls, settings: Mapping[str, object]) -> Method:
        """The method that a result file holds."""

        def optional(key: str) -> float | None:
            value = settings.get(key)
            return None if value is None else positive(f"The stored {key}", value)

        rtol = positive("The stored rtol", settings["rtol"])
        substeps = whole("The stored substeps", settings.get("substeps", 1))
        fraction = optional("step_times_rate")
        return cls(str(settings["scheme"]), optional("dt"), rtol, fraction, substeps)
