"""A model, its initial state, and where it runs."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from spatialsir.errors import InputError, one_of, shown
from spatialsir.models.calendar import as_date
from spatialsir.models.model import Model
from spatialsir.models.parameters import Parameter, checked_value
from spatialsir.models.roles import Roles
from spatialsir.models.schedule import Intervention, Schedule
from spatialsir.solver.functions import sampled
from spatialsir.solver.initial import InitialState
from spatialsir.solver.outbreak import Outbreak
from spatialsir.solver.system import System
from spatialsir.space.domain import Array, Domain

_FIELDS = (
    *("model", "initial", "domain", "diffusion", "mobility", "boundary"),
    *("outbreaks", "interventions", "vaccinated", "start"),
)
_MAPPINGS = ("initial", "diffusion", "vaccinated")
DENSITY_FLOOR = 1e-3  # Of the mean density: the least weight that empty land has for mobility.


class Problem:
    """What to solve. It never changes: `with_parameters` and `replace` return changed copies.

    initial: for each compartment a number, one for each node, a function of x (and y), or an
        expression. Those left out start at 0. On a domain these are densities.
    diffusion: in km² a day, for all the people or by compartment, in any form of a parameter.
    mobility: "fickian", or "population-weighted", which mixes neighbours without draining towns.
        What is not people always diffuses plainly.
    boundary: "no-flux", or "absorbing", which holds the diffusing compartments at 0.
    vaccinated: the share of the susceptible moved into each named compartment before day 0. They
        come from the group that it belongs to, or from every group that shares it.
    start: the date of day 0.
    """

    model: Model
    initial: Mapping[str, Any]
    domain: Domain | None
    diffusion: Mapping[str, Any]
    mobility: str
    boundary: str
    outbreaks: tuple[Outbreak, ...]
    interventions: tuple[Intervention, ...]
    vaccinated: Mapping[str, Any]
    start: datetime.date | None
    _system: System
    _initial: InitialState

    def __init__(
        self,
        model: Model,
        initial: Mapping[str, Parameter],
        *,
        domain: Domain | None = None,
        diffusion: Parameter | Mapping[str, Parameter] | None = None,
        mobility: str = "fickian",
        boundary: str = "no-flux",
        outbreaks: Sequence[Outbreak] = (),
        interventions: Sequence[Intervention] = (),
        vaccinated: Mapping[str, Parameter] | None = None,
        start: datetime.date | str | None = None,
    ) -> None:
        self._set(domain=_of_type("domain", domain, Domain | None, "a Line or a Mesh"))
        self._set(
            model=self._placed(_of_type("model", model, Model, "a Model")),
            mobility=one_of("mobility", mobility, ("fickian", "population-weighted")),
            boundary=one_of("boundary", boundary, ("no-flux", "absorbing")),
            outbreaks=_all_of_type("outbreaks", outbreaks, Outbreak),
            interventions=_all_of_type("interventions", interventions, Intervention),
            start=None if start is None else as_date("The start", start),
        )
        self._set(
            initial=self._by_compartment("initial", initial),
            vaccinated=self._by_compartment("vaccinated", vaccinated or {}),
            diffusion=self._checked_diffusion(diffusion),
        )
        if not domain and (self.diffusion or any(each.districts for each in self.interventions)):
            raise InputError("Diffusion and districts need a domain. Give a Line or a Mesh.")
        self._prepare(System(self))

    def with_parameters(self, /, **values: Parameter) -> Problem:
        """The problem with some of its model's parameters changed."""
        changed = copy.copy(self)
        changed._set(model=self._placed(self.model.with_parameters(**values)))
        new = {key: changed.model.parameters[key] for key in values}
        if all(isinstance(new[key], float) and key in self._system.constants for key in new):
            same_start = self._initial.depends_on.isdisjoint(new)
            changed._prepare(
                self._system.with_constants(new), self._initial if same_start else None
            )
        else:
            changed._prepare(System(changed))
        return changed

    def replace(self, **changes: Any) -> Problem:
        """The problem with some of the constructor's arguments changed.

        The others are kept as the problem holds them: by compartment, and functions by node.
        """
        for key in changes:
            one_of("argument", key, _FIELDS)
        if "domain" in changes and not _same_nodes(self.domain, changes["domain"]):
            for key in ("model", *_MAPPINGS):
                values = self.model.parameters if key == "model" else getattr(self, key)
                if key not in changes and any(isinstance(v, np.ndarray) for v in values.values()):
                    raise InputError(
                        f"`{key}` has values at the old domain's nodes. Replace it too."
                    )
        return Problem(**({key: getattr(self, key) for key in _FIELDS} | changes))

    @property
    def initial_state(self) -> dict[str, Any]:
        """Each compartment on day 0, after vaccination and outbreaks."""
        values = self._initial.values if self.domain else self._initial.values[:, 0].tolist()
        return dict(zip(self.model.compartments, values, strict=True))

    @property
    def _roles(self) -> Roles:
        return self.model._roles(self.vaccinated)

    def _rows(self, compartments: Iterable[str]) -> list[int]:
        """Where some compartments are in the state."""
        return [self.model.compartments.index(each) for each in compartments]

    def _people(self) -> Array:
        """The people at each node on day 0."""
        return np.asarray(self._initial.values[self._rows(self.model.people)].sum(axis=0))

    def _capacity(self, compartment: str | None = None) -> Array:
        """The weight of each node in the mobility of people, or of one compartment."""
        density = self._people()
        weighted = self.mobility != "fickian" and compartment in (None, *self.model.people)
        if not weighted or not self.domain or not density.any():
            return np.ones_like(density)
        mean = self.domain.integrate(density) / self.domain.mass.sum()
        return np.asarray(np.maximum(density / mean, DENSITY_FLOOR))

    def _prepare(self, system: System, initial: InitialState | None = None) -> None:
        system.check_signs()
        self._set(_initial=initial or InitialState(self, system))
        if self.domain and not initial:
            system = system.with_people(self._people(), self.domain)
        self._set(_system=system)
        system.check_start(self._initial.values)

    def _placed(self, model: Model) -> Model:
        """The model with its functions of position evaluated, and its arrays checked."""
        on_nodes = {
            key: self._on_nodes(f"The parameter {key}", value)
            for key, value in model.parameters.items()
            if callable(value) or isinstance(value, np.ndarray)
        }
        return model.with_parameters(**on_nodes) if on_nodes else model

    def _on_nodes(self, what: str, value: Any, may_change: bool = True) -> Any:
        if callable(value):
            value = sampled(what, value, self.domain, may_change)
        value = checked_value(what, value)
        if isinstance(value, np.ndarray) and value.shape != (self.domain and (self.domain.size,)):
            nodes = f"{self.domain.size} nodes" if self.domain else "no domain"
            raise InputError(
                f"{what} has shape {value.shape}, and the problem has {nodes}. "
                "Give one number, one for each node of a domain, or for time a Schedule."
            )
        return value

    def _by_compartment(self, argument: str, values: Any) -> Mapping[str, Any]:
        _of_type(argument, values, Mapping, "a mapping from compartment to value")
        for key, value in values.items():
            one_of("compartment", key, self.model.compartments, f"`{argument}`")
            if isinstance(value, Schedule) and argument != "diffusion":
                raise InputError(f"`{argument}` has a schedule for {key}. Give the value on day 0.")
        distinct = {id(value): (key, value) for key, value in reversed(list(values.items()))}
        checked = {
            identity: self._on_nodes(f"`{argument}` of {key}", value, argument == "diffusion")
            for identity, (key, value) in distinct.items()
        }
        return MappingProxyType({key: checked[id(value)] for key, value in values.items()})

    def _checked_diffusion(self, diffusion: Any) -> Mapping[str, Any]:
        if not isinstance(diffusion, Mapping):
            diffusion = {} if diffusion is None else dict.fromkeys(self.model.people, diffusion)
        return self._by_compartment("diffusion", dict(diffusion))

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError(f"A Problem never changes. Use .replace({key}=...) for a copy.")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {key: dict(self.__dict__[key]) for key in _MAPPINGS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state | {key: MappingProxyType(state[key]) for key in _MAPPINGS})

    def __repr__(self) -> str:
        where = f"on {self.domain!r}" if self.domain else "well mixed"
        return f"<Problem of {', '.join(self.model.compartments)}, {where}>"


def _same_nodes(old: Domain | None, new: Any) -> bool:
    return old is None or (isinstance(new, Domain) and np.array_equal(old.points, new.points))


def _of_type(argument: str, value: Any, kind: Any, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"`{argument}` is {shown(value)}. Give {wanted}.")
    return value


def _all_of_type(argument: str, values: Any, kind: type) -> tuple[Any, ...]:
    values = values if isinstance(values, Sequence) else [values]
    return tuple(_of_type(argument, each, kind, f"a list of {kind.__name__}") for each in values)
