"""How all the figures look. Nothing here touches matplotlib's global settings."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Sequence, Sized
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from spatialsir.arrays import Objects
from spatialsir.errors import InputError

Panels: TypeAlias = Axes | Sequence[Axes] | Objects  # As `plt.subplots` returns them, or a list.

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
DENSITY_COLOURS = "magma_r"
_USUAL = {
    "S": 0,
    "healthy": 0,
    "I": 1,
    "infected": 1,
    "R": 2,
    "cured": 2,
    "E": 3,
    "A": 3,
    "Q": 4,
    "dead": 6,
}


class Inches(NamedTuple):
    """The size of one panel."""

    width: float
    height: float


class LineStyle(TypedDict):
    """Keywords for `Axes.plot`."""

    color: str
    linestyle: str


_CHART = Inches(7.0, 4.2)


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def line_style(index: int, dash: int = 0) -> LineStyle:
    """The colour with an index. Each time that the colours run out, the dashes change."""
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": DASHES[(dash + lap) % len(DASHES)]}


def styles(names: Sequence[str]) -> dict[str, LineStyle]:
    """A line style for each name, with the usual compartments always in the same colour."""
    result = {}
    taken: set[int] = set()
    usual_first = sorted(names, key=lambda name: name not in _USUAL)
    for name in usual_first:
        index = _USUAL.get(name, 0)
        if index in taken:
            index = next(free for free in itertools.count() if free not in taken)
        taken.add(index)
        result[name] = line_style(index)
    return result


def new_panels(given: Panels | None, rows: int, columns: int, size: Inches) -> Objects:
    """The given axes, or new ones, as a flat array. A picture of one panel takes only the first."""
    if given is None:
        import matplotlib.pyplot as plt  # Only a new figure needs pyplot and its global state.

        whole = Inches(size.width * columns, size.height * rows)
        _, given = plt.subplots(rows, columns, figsize=whole, layout="constrained")
    axes = np.asarray(given, dtype=object).ravel()
    count = rows * columns
    if len(axes) < count:
        raise InputError(f"The picture has {count} panels, but got {len(axes)} axes. Give enough.")
    return axes if count > 1 else axes[:1]


def new_axes(given: Axes | None, size: Inches = _CHART) -> Axes:
    """The given axes, or those of a new figure."""
    return new_panels(given, 1, 1, size)[0]


def hide(axes: Objects) -> None:
    """Leave spare panels blank."""
    for ax in axes:
        ax.set_axis_off()


def finish(ax: Axes, x: str, y: str, legend: bool = False) -> None:
    """Label a chart."""
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    if legend:
        ax.legend(frameon=False)


def days_label(start: datetime.date | None) -> str:
    """The label of an axis of days, which shows dates if there is a start."""
    return "date" if start else "day"


def time_axis(ax: Axes, times: Sized) -> None:
    """Keep the labels of an axis of dates short. One of days is left as it is."""
    if np.asarray(times).dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
