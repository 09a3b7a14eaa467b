"""The standard models.

Every function takes its rates, per day, under the same names, each in any form of a parameter:

    beta   transmission            sigma       onset, E to I       quarantine  into Q
    gamma  recovery                waning      return to S         release     out of Q

`incidence` is "frequency" for F = beta·S·I/N, or "mass-action" for F = beta·S·I. `parameters` holds
further ones that expressions refer to. Births, deaths and vaccination are added to any model by the
`with_` methods of `Model`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from spatialsir.errors import one_of
from spatialsir.models.flow import Flow
from spatialsir.models.model import Model
from spatialsir.models.parameters import Parameter, checked_name

Extra: TypeAlias = Mapping[str, Parameter] | None
_INCIDENCE = {"frequency": " / N", "mass-action": ""}
_ONSET = Flow("E", "I", "sigma * E", "onset")
_RECOVERY = Flow("I", "R", "gamma * I", "recovery")


def _per(incidence: str) -> str:
    return _INCIDENCE[one_of("incidence", incidence, _INCIDENCE)]


def _infection(target: str, incidence: str) -> Flow:
    return Flow("S", target, f"beta * S * I{_per(incidence)}", "infection")


def _waning(sources: Sequence[str]) -> list[Flow]:
    return [Flow(source, "S", f"waning * {source}") for source in sources]


def _model(
    compartments: str, infected: str, flows: list[Flow], extra: Extra, **rates: Parameter
) -> Model:
    for key in extra or {}:
        checked_name("further parameter", key, rates)
    parameters = {**rates, **(extra or {})}
    return Model(list(compartments), flows, infected=list(infected), parameters=parameters)


def sir(
    beta: Parameter, gamma: Parameter, *, incidence: str = "frequency", parameters: Extra = None
) -> Model:
    """S' = -F,  I' = F - gamma·I,  R' = gamma·I.

    F is beta·S·I/N, or beta·S·I with incidence="mass-action".
    """
    flows = [_infection("I", incidence), _RECOVERY]
    return _model("SIR", "I", flows, parameters, beta=beta, gamma=gamma)


def sirs(
    beta: Parameter,
    gamma: Parameter,
    *,
    waning: Parameter,
    waning_from: Sequence[str] = ("R",),
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """S' = -F + waning·R,  I' = F - gamma·I,  R' = gamma·I - waning·R.

    F is as in `sir`. Every compartment in `waning_from` returns to S at the rate `waning`.
    """
    flows = [_infection("I", incidence), _RECOVERY, *_waning(waning_from)]
    return _model("SIR", "I", flows, parameters, beta=beta, gamma=gamma, waning=waning)


def seir(
    beta: Parameter,
    gamma: Parameter,
    *,
    sigma: Parameter,
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """S' = -F,  E' = F - sigma·E,  I' = sigma·E - gamma·I,  R' = gamma·I.

    F is as in `sir`. The exposed, E, do not infect yet.
    """
    flows = [_infection("E", incidence), _ONSET, _RECOVERY]
    return _model("SEIR", "EI", flows, parameters, beta=beta, gamma=gamma, sigma=sigma)


def seirs(
    beta: Parameter,
    gamma: Parameter,
    *,
    sigma: Parameter,
    waning: Parameter,
    waning_from: Sequence[str] = ("R",),
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """S' = -F + waning·R,  E' = F - sigma·E,  I' = sigma·E - gamma·I,  R' = gamma·I - waning·R.

    F is as in `sir`. Every compartment in `waning_from` returns to S at the rate `waning`.
    """
    flows = [_infection("E", incidence), _ONSET, _RECOVERY, *_waning(waning_from)]
    rates = {"beta": beta, "gamma": gamma, "sigma": sigma, "waning": waning}
    return _model("SEIR", "EI", flows, parameters, **rates)


def seirq(
    beta: Parameter,
    gamma: Parameter,
    *,
    sigma: Parameter,
    quarantine: Parameter,
    release: Parameter,
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """S' = -F - quarantine·S + release·Q,  Q' = quarantine·S - release·Q,  E, I, R as in `seir`.

    The healthy shelter in Q, where they cannot be infected.
    """
    flows = [_infection("E", incidence), _ONSET, _RECOVERY]
    flows += [Flow("S", "Q", "quarantine * S", "quarantined"), Flow("Q", "S", "release * Q")]
    rates = {"sigma": sigma, "quarantine": quarantine, "release": release}
    return _model("SEIRQ", "EI", flows, parameters, beta=beta, gamma=gamma, **rates)


def seirqs(
    beta: Parameter,
    gamma: Parameter,
    *,
    sigma: Parameter,
    quarantine: Parameter,
    release: Parameter,
    waning: Parameter,
    waning_from: Sequence[str] = ("R",),
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """S' = -F + waning·R,  E' = F - sigma·E,  I' = sigma·E - (gamma + quarantine)·I,
    Q' = quarantine·I - release·Q,  R' = gamma·I + release·Q - waning·R.

    The ill are isolated in Q, where they infect nobody. F and `waning_from` are as in `sirs`.
    """
    flows = [_infection("E", incidence), _ONSET, _RECOVERY, *_waning(waning_from)]
    flows += [
        Flow("I", "Q", "quarantine * I", "quarantined"),
        Flow("Q", "R", "release * Q", "recovery"),
    ]
    rates = {"sigma": sigma, "quarantine": quarantine, "release": release, "waning": waning}
    return _model("SEIRQ", "EIQ", flows, parameters, beta=beta, gamma=gamma, **rates)


def carriers(
    *,
    beta_ii: Parameter,
    beta_ia: Parameter,
    beta_ai: Parameter,
    beta_aa: Parameter,
    gamma: Parameter,
    gamma_a: Parameter,
    tracing_i: Parameter = 1.0,
    tracing_a: Parameter = 1.0,
    incidence: str = "frequency",
    parameters: Extra = None,
) -> Model:
    """I' = F_ii + F_ai - gamma·I,  A' = F_ia + F_aa - gamma_a·A,  R' = gamma·I + gamma_a·A.

    A are carriers without symptoms. F_xy = beta_xy·S·X/N / tracing_x is the flow from S to Y that X
    causes, so tracing divides contacts. The infections that carriers cause are also counted as
    "by_carriers", and those that end in symptoms as "symptomatic".
    """
    flows = [_RECOVERY, Flow("A", "R", "gamma_a * A", "recovery")]
    for cause, result in ("II", "IA", "AI", "AA"):
        pair = (cause + result).lower()
        names = ["infection"] + ["by_carriers"] * (cause == "A") + ["symptomatic"] * (result == "I")
        rate = f"beta_{pair} / tracing_{pair[0]} * S * {cause}{_per(incidence)}"
        flows.append(Flow("S", result, rate, names))
    rates = {"beta_ii": beta_ii, "beta_ia": beta_ia, "beta_ai": beta_ai, "beta_aa": beta_aa}
    rates |= {"gamma": gamma, "gamma_a": gamma_a, "tracing_i": tracing_i, "tracing_a": tracing_a}
    return _model("SIAR", "IA", flows, parameters, **rates)
