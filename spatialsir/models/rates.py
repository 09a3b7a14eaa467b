"""Expressions for rates that change. Each argument is a number or a parameter's name."""

from __future__ import annotations

from spatialsir.errors import finite
from spatialsir.models.parser import parse
from spatialsir.models.schedule import Level


def _text(value: Level) -> str:
    if isinstance(value, str):
        return f"({value})" if parse(value).args else value
    return repr(finite("A rate's coefficient", value))


def seasonal(mean: Level, amplitude: Level, *, period: Level = 365.0, peak: Level = 0.0) -> str:
    """mean + amplitude·cos(2π(t - peak)/period)."""
    phase = f"2 * pi * (t - {_text(peak)}) / {_text(period)}"
    return f"{_text(mean)} + {_text(amplitude)} * cos({phase})"


def decaying(initial: Level, final: Level, *, rate: Level) -> str:
    """final + (initial - final)·exp(-rate·t)."""
    return f"{_text(final)} + ({_text(initial)} - {_text(final)}) * exp(-{_text(rate)} * t)"


def risk_perception(beta: Level, *, kappa: Level, severity: Level = 0.01) -> str:
    """beta·(1 - severity·I/N)^kappa: people meet less while many are ill."""
    return f"{_text(beta)} * (1 - {_text(severity)} * I / N) ** {_text(kappa)}"
