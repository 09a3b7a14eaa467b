"""Whether the frames in a file are the beginning of the run that is asked for."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError
from spatialsir.io.netcdf import NetCDF
from spatialsir.problem.description import table_of
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.problem.setup import Setup
from spatialsir.remedies import option
from spatialsir.results.accuracy import Accuracy
from spatialsir.results.conventions import TRIP_COLUMN, Header
from spatialsir.results.opening import stored_problem

# A mesh's labels change no number, unless something is placed by them.
_LABELS = ("districts", "towns", "sides")
_PLURALS = {"events": "list of events", "groups": "set of groups"}
_SHAPING = ("node_x", "node_y", "face_nodes", "input_")


def differences(
    file: NetCDF, stored: Mapping[str, object], problem: Problem, header: Header
) -> list[str]:
    """What a file was run with that differs from a problem and its header, in words for users."""
    wanted = json.loads(json.dumps(header.contents))  # With lists for tuples, as stored.
    differing = []
    for part in ("problem", "solve"):
        earlier = table_of(stored.get(part, {}), f"the stored {part}")
        differing += [key for key, value in wanted[part].items() if earlier.get(key) != value]
        if part == "problem":
            differing += [key for key in earlier if key not in wanted[part]]
    if not differing and _group_names(stored) != _group_names(wanted):
        differing = ["order of groups"]
    if differing:
        return [_PLURALS.get(key, key) for key in differing]
    shaping = [key for key in header.variables if key.startswith(_SHAPING)]
    changed = [header.variables[key] for key in shaping if not _holds(file, header, key)]
    if changed and all(TRIP_COLUMN in each.dimensions for each in changed):
        return ["table of travel"]
    if changed or _unlabelled(stored.get("domain")) != _unlabelled(wanted["domain"]):
        return ["domain or values at the nodes"]
    same_labels = stored.get("domain") == wanted["domain"] and _holds(file, header, "district")
    if same_labels or _placed_alike(stored_problem(file, stored), problem):
        return []
    return ["town or district for an outbreak or intervention"]


def _group_names(contents: Mapping[str, object]) -> list[str]:
    groups = table_of(contents["problem"], "the stored problem").get("groups", {"sizes": {}})
    return list(table_of(table_of(groups, "the stored groups")["sizes"], "the stored groups"))


def other_tolerance(path: Path, accuracy: Accuracy | None) -> InputError:
    """The error for a file that was begun with another tolerance, or with none."""
    remedy = f"Give {option('tolerance', accuracy.tolerance)}" if accuracy else "Leave it out"
    return InputError(
        f"Cannot resume {path}: it was run with a different tolerance. "
        f"{remedy}, or start a new result."
    )


def _holds(file: NetCDF, header: Header, key: str) -> bool:
    """Whether a file has the header's values of a variable, if there are any."""
    if key not in header.variables:
        return True
    return key in file.variables and np.array_equal(file.read(key), header.variables[key].values)


def _unlabelled(domain: object) -> dict[str, object]:
    table = table_of(domain or {}, "the stored domain")
    return {key: value for key, value in table.items() if key not in _LABELS}


def _placed_alike(earlier: Problem, problem: Problem) -> bool:
    """Whether the same outbreaks and interventions fall on the same nodes of both domains."""
    before, now = setup_of(earlier), setup_of(problem)
    return all(map(np.array_equal, _placed(before), _placed(now)))


def _placed(setup: Setup) -> Iterator[Array]:
    yield setup.initial.state
    yield from setup.system.fields.values()
    yield from (move.weights for move in setup.moves)
