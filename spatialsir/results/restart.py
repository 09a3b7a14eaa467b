"""The exact state that a run goes on from, where its frames are rounded or lack some fields.

The file has two slots for it, one for even frames and one for odd. Each write of frames first puts
the state of its last frame in a slot, and is of an odd number of frames. So it never touches the
slot of the last frame that is already saved, and a kill at any moment leaves that one whole.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from spatialsir.arrays import Array
from spatialsir.io.netcdf import NetCDF, Variable

_SLOTS = 2
_DAYS = "restart_t"
_EMPTY = -1.0  # The day of a slot that holds no whole state.


class Restart(NamedTuple):
    """A saved frame, and its `state[row, group, site]`."""

    frame: int
    state: Array


def _key(row: int) -> str:
    """Each row has its own variable, since the format allows one only 4 GB."""
    return f"restart_{row}"


def variables(names: tuple[str, ...], groups: int, sites: int) -> dict[str, Variable]:
    """The slots, empty."""
    about_days = {"long_name": "time of the state to resume from, or -1", "units": "day"}
    slots = {_DAYS: Variable(("restart_slot",), np.full(_SLOTS, _EMPTY), about_days)}
    blank = np.broadcast_to(0.0, (_SLOTS, groups, sites) if groups > 1 else (_SLOTS, sites))
    axes = ("restart_slot", "group", "node") if groups > 1 else ("restart_slot", "node")
    for row, name in enumerate(names):
        about = {"long_name": f"{name}, to resume from"}
        slots[_key(row)] = Variable(axes, blank, about)
    return slots


def writes(count: int, ends_run: bool) -> list[range]:
    """Cut some new frames into parts of odd lengths.

    A run's last frame goes alone. A longer run may drop it, and then needs the state before it.
    """
    if count % 2 == 0:
        cuts = [0, count - 1, count]
    elif ends_run and count > 1:
        cuts = [0, count - 2, count - 1, count]
    else:
        cuts = [0, count]
    return [range(first, last) for first, last in itertools.pairwise(cuts)]


def save(file: NetCDF, frame: int, day: float, state: Array) -> None:
    """Put `state[row, group, site]` in its frame's slot, which is marked as empty meanwhile."""
    slot = frame % _SLOTS
    file.overwrite(slot, {_DAYS: _EMPTY})
    file.overwrite(slot, {_key(row): values for row, values in enumerate(state)})
    file.overwrite(slot, {_DAYS: day})


def latest(file: NetCDF, t: Array, shape: tuple[int, int, int]) -> Restart | None:
    """The last of the frames at some days that has its state, of some shape, in a slot."""
    days = file.read(_DAYS).reshape(_SLOTS)
    frames = np.flatnonzero(t == days[np.arange(len(t)) % _SLOTS])
    if not frames.size:
        return None
    frame = int(frames[-1])
    state = np.empty(shape)
    for row in range(len(state)):
        state[row] = file.read(_key(row)).reshape(_SLOTS, *shape[1:])[frame % _SLOTS]
    return Restart(frame, state)
