"""The keys of a scenario file, each with the comment that `spatialsir new` writes above it."""

from __future__ import annotations

import datetime
import json
import re
from dataclasses import dataclass, field
from typing import Any

from spatialsir.errors import InputError, finite, one_of, shown
from spatialsir.scenarios.library import Table

KEYS = {
    "version": "The version of the file's format.",
    "title": "One line on what this is.",
    "group": "The heading that it is listed under.",
    "start": "The date of day 0.",
    "diffusion": "In km² a day: one coefficient for everyone, or one for each that moves.",
    "mobility": '"fickian", or "population-weighted", which does not drain the towns.',
    "boundary": '"no-flux" or "absorbing".',
    "model": "A catalogue model by name, or your own compartments, infected and flows.",
    "parameters": "Per day. Each is a number, an expression or {days = [...], values = [...]}.",
    "domain": "A line (start, stop, spacing), a mesh, or an outline with a size, in km.",
    "population": "A table of places, cells or districts, or a GeoTIFF, relative to this file.",
    "initial": "People on day 0, or on a domain their density. Other compartments start empty.",
    "vaccinated": "The share of the susceptible moved into each compartment before day 0.",
    "outbreaks": "First cases: at a place, lon and lat, or x and y, within about `radius` km.",
    "interventions": "Multiplies contact and mobility from start to end, perhaps by district.",
    "markov": "States, groups, and matrices given as from = {to = probability}.",
    "rules": "Switches the matrix by step or by a condition. The last rule that applies wins.",
    "discs": "The box and the disease. Lengths of time are in steps.",
    "solve": "How far to run and how often to save; also scheme, dt and rtol.",
    "plot": "The days to map, the curves to draw, and whether to add a phase_plane.",
    "report": "A capacity to measure the area above, and thresholds to date.",
    "data": "Where the counts are published, and which rows and dates of that file to use.",
    "observed": "A quantity of the model, and the column or the values to compare it with.",
    "fit": "The parameters to estimate, with their bounds.",
    "empirical": "The cumulative columns from which rates are read day by day.",
    "assimilate": "The ensemble's size and initial spread, and how many days to forecast.",
    "variants": "Another run to draw beside the rest: a name, and whatever it changes.",
}
PROBLEM_KEYS = (
    "start",
    "diffusion",
    "mobility",
    "boundary",
    "initial",
    "vaccinated",
    "outbreaks",
    "interventions",
)
_LISTS = ("outbreaks", "interventions", "rules", "observed", "variants")
_VALUES = ("version", "title", "group", "start", "diffusion", "mobility", "boundary")
_KINDS = {
    "model": [key for key in KEYS if key not in ("markov", "rules", "discs")],
    "markov": [
        "version",
        "title",
        "group",
        "markov",
        "rules",
        "initial",
        "solve",
        "plot",
        "report",
        "variants",
    ],
    "discs": ["version", "title", "group", "discs", "solve", "plot", "report", "variants"],
}


def checked_kind(table: Table, where: str) -> str:
    """Check a scenario's sections, and return its kind: model, markov or discs."""
    for key, value in table.items():
        one_of("key", key, KEYS, where)
        if key in _LISTS and not (
            isinstance(value, list) and all(isinstance(v, dict) for v in value)
        ):
            raise InputError(
                f"In {where}, {key} is {shown(value)}. Start each one with the line [[{key}]]."
            )
        if key not in _LISTS + _VALUES and not isinstance(value, dict):
            raise InputError(f"In {where}, {key} is {shown(value)}. Make it a section, [{key}].")
    if len(kinds := [kind for kind in _KINDS if kind in table]) != 1:
        raise InputError(
            f"{where} has {len(kinds)} of the sections [model], [markov] and [discs]. Give one."
        )
    for key in table:
        one_of("key", key, _KINDS[kinds[0]], f"{where}, a scenario with [{kinds[0]}]")
    return kinds[0]


@dataclass(frozen=True)
class Pictures:
    """The section [plot]."""

    days: list[Any] | None = None
    curves: list[str] | None = None
    phase_plane: bool = False

    def __post_init__(self) -> None:
        for key in ("days", "curves"):
            if not isinstance(getattr(self, key), list | None):
                raise InputError(f"In [plot], {key} is {shown(getattr(self, key))}. Give a list.")


@dataclass(frozen=True)
class Report:
    """The section [report]. Each threshold is {of, above, and perhaps flow and after}."""

    capacity: float | None = None
    thresholds: list[Table] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.thresholds, list):
            raise InputError(f"In [report], thresholds is {shown(self.thresholds)}. Give a list.")
        if self.capacity is not None:
            finite("The capacity", self.capacity)


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _value(text)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items()) + " }"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return (
        value.isoformat()
        if isinstance(value, datetime.date)
        else json.dumps(value, ensure_ascii=False)
    )


def as_toml(table: Table) -> str:
    """A scenario as a commented file."""
    blocks = []
    for key in filter(table.__contains__, KEYS):
        lines = [f"# {KEYS[key]}"]
        if key in _VALUES:
            lines.append(f"{key} = {_value(table[key])}")
        for section in table[key] if key in _LISTS else [] if key in _VALUES else [table[key]]:
            lines.append(f"[[{key}]]" if key in _LISTS else f"[{key}]")
            lines += [f"{_key(name)} = {_value(value)}" for name, value in section.items()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"
