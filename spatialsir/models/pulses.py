"""The days on which a rate jumps, bends or has a pulse, however its expression is written.

Sampling can always miss a pulse. So time is cut into cells, and a cell is cut again for as long as
interval arithmetic cannot rule one out. Cells start at whole days, so what is found before a day
does not depend on how long the run goes on.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from spatialsir import limits
from spatialsir.arrays import Array
from spatialsir.models import expression as ex
from spatialsir.models.expression import ZERO, Node, apply
from spatialsir.models.intervals import Interval, enclose

Table: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]  # A schedule's days and levels.
Numbers: TypeAlias = tuple[tuple[str, float | Table], ...]

_PARTS = 32  # Into which a cell is cut on the way to a jump.
_MOST_FIRST_CELLS = 200_000
_SMOOTH_WIDTH = 1 / 8  # Days. Every scheme follows what changes little within that.
_LITTLE = 0.25  # Of the larger of 1 and a signal's size.
_NARROWEST = 2.0**-24  # Days, or five milliseconds.
_MISSED = 1e-4  # The share of a pulse that may hide in a cell beside it.


class Signals(NamedTuple):
    """The parts of some expressions that depend on time, but not on the state.

    `switches` take whole values, and `shapes` are curves that could hold a narrow pulse.
    """

    switches: tuple[Node, ...]
    shapes: tuple[Node, ...]


def signals_in(trees: Collection[Node], clocks: Collection[str], state: Collection[str]) -> Signals:
    """The signals of expressions, in which the `clocks` are `t` and the schedules."""
    switches = (each for tree in trees for each in _switches(tree, clocks, state))
    shapes = (each for tree in trees for each in _shapes(tree, clocks, state))
    return Signals(tuple(dict.fromkeys(switches)), tuple(dict.fromkeys(shapes)))


def _switches(tree: Node, clocks: Collection[str], state: Collection[str]) -> Iterator[Node]:
    if tree.names.isdisjoint(clocks):
        return
    for arg in tree.args:
        yield from _switches(arg, clocks, state)
    if not tree.names.isdisjoint(state):
        return
    if tree.op in ("<", "<=", "floor"):
        yield tree
    elif tree.op in ("min", "max"):
        yield apply("<", *tree.args)
    elif tree.op == "abs":
        yield apply("<", tree.args[0], ZERO)


def _shapes(tree: Node, clocks: Collection[str], state: Collection[str]) -> Iterator[Node]:
    if tree.names.isdisjoint(clocks):
        return
    if tree.op in ("exp", "sin", "cos", "tanh", "**") and tree.names.isdisjoint(state):
        yield tree
        return
    divisor = tree.args[1] if tree.op == "/" else ZERO
    if divisor.names.isdisjoint(state) and not divisor.names.isdisjoint(clocks):
        yield ex.ONE / divisor
    for arg in tree.args if tree.op not in ("<", "<=", "==", "floor") else ():
        yield from _shapes(arg, clocks, state)


@functools.lru_cache(maxsize=1024)
def crossing(switch: Node, schedules: tuple[str, ...]) -> Node | None:
    """The day of a switch, as an expression, if it compares two things that are linear in `t`."""
    if switch.op == "floor" or not switch.names.isdisjoint(schedules):
        return None
    gap = apply("-", *switch.args)
    if not _is_linear(gap):
        return None
    return -ex.substitute(gap, {"t": ZERO}) / ex.derivative(gap, "t")


def _is_linear(tree: Node) -> bool:
    timed = [arg for arg in tree.args if "t" in arg.names]
    if (tree.op == "*" and len(timed) > 1) or (tree.op == "/" and "t" in tree.args[1].names):
        return False
    return not timed or (tree.op in ("+", "-", "neg", "*", "/") and all(map(_is_linear, timed)))


@functools.lru_cache(maxsize=256)
def jumps(switch: Node, numbers: Numbers, last: int) -> Array:
    """The days before `last` on which a switch changes, to the precision of a float."""
    values = dict(numbers)
    starts, ends = _first_cells(values, last, np.zeros(0))
    found = []
    while len(starts):
        low, high = _bounds(switch, values, starts, ends)
        undecided = low < high
        starts, ends = starts[undecided], ends[undecided]
        limits.check("switches of a rate", len(starts), limits.SWITCHES, "Switch it less often.")
        done = ends - starts <= np.spacing(np.maximum(ends, 1.0))
        found.append(ends[done])
        starts, ends = _cut(starts[~done], ends[~done], _PARTS)
    return np.concatenate(found)


@functools.lru_cache(maxsize=256)
def pulses(shape: Node, numbers: Numbers, last: int, breakpoints: tuple[float, ...]) -> Array:
    """Days that lead steps through a shape's pulses, and in a second row the step that each needs.

    The shape may jump at the `breakpoints` only.
    """
    values = dict(numbers)
    cells = _first_cells(values, last + 1, np.array(breakpoints))
    needed = _needed_widths(shape, values, *cells, last + 1)
    starts, ends = (each[needed[cells[0].astype(int)] < _SMOOTH_WIDTH] for each in cells)
    found = [np.zeros((2, 0))]
    while len(starts):
        limits.check("pulses of a rate", len(starts), limits.SWITCHES, "Let it change more slowly.")
        widths, wanted = ends - starts, needed[starts.astype(int)]
        change = _change(shape, values, starts, ends)
        cut = (widths > 1.01 * wanted) & (change * widths > _MISSED * wanted)
        starts, ends = _cut(starts[cut], ends[cut], 2)
        found.append(np.array([ends, np.repeat(wanted[cut], 2)]))
        found.append(np.array([starts, np.repeat(wanted[cut], 2)]))
    return np.concatenate(found, axis=1)


def _needed_widths(
    shape: Node, values: Mapping[str, float | Table], starts: Array, ends: Array, last: int
) -> Array:
    """For each day, the width of a cell in which the shape changes little, then and beside it."""
    needed = np.ones(last + 3)
    while len(starts):
        limits.check("pulses of a rate", len(starts), limits.SWITCHES, "Let it change more slowly.")
        steep = (_change(shape, values, starts, ends) > _LITTLE) & (ends - starts > _NARROWEST)
        starts, ends = _cut(starts[steep], ends[steep], 2)
        np.minimum.at(needed, starts.astype(int) + 1, ends - starts)
    return np.minimum(np.minimum(needed[:-2], needed[2:]), needed[1:-1])


def _change(shape: Node, values: Mapping[str, float | Table], starts: Array, ends: Array) -> Array:
    """The most by which a shape may change within cells, short of any jump at their ends."""
    margin = 4 * np.spacing(np.maximum(ends, 1.0))
    low, high = _bounds(shape, values, starts + margin, np.maximum(ends - margin, starts + margin))
    with np.errstate(all="ignore"):
        change = (high - low) / np.maximum(np.maximum(-low, high), 1.0)
    # An enclosure may be infinite at one end only because the cell is still too wide.
    return np.where(np.isfinite(change), change, 1.0 * (low < high))


def _first_cells(
    values: Mapping[str, float | Table], last: int, breakpoints: Array
) -> tuple[Array, Array]:
    """Whole days, cut where a schedule bends."""
    days = np.arange(0.0, last, 1 + last // _MOST_FIRST_CELLS)
    tables = [value[0] for value in values.values() if isinstance(value, tuple)]
    cuts = np.concatenate([breakpoints, *tables])
    edges = np.unique(np.concatenate([days, [last], cuts[(cuts > 0) & (cuts < last)]]))
    return edges[:-1], edges[1:]


def _cut(starts: Array, ends: Array, parts: int) -> tuple[Array, Array]:
    edges = starts[:, None] + (ends - starts)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = ends
    starts, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return starts[starts < ends], ends[starts < ends]


def _bounds(
    tree: Node, values: Mapping[str, float | Table], starts: Array, ends: Array
) -> tuple[Array, Array]:
    bounds: dict[str, Interval] = {"t": (starts, ends)}
    for key, value in values.items():
        if isinstance(value, tuple):  # A schedule is linear within a cell.
            first, second = np.interp(starts, *value), np.interp(ends, *value)
            bounds[key] = np.minimum(first, second), np.maximum(first, second)
        else:
            bounds[key] = value, value
    low, high = enclose(tree, bounds)
    return np.broadcast_to(low, starts.shape), np.broadcast_to(high, starts.shape)
