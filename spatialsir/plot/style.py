"""What all the figures share. Nothing here touches matplotlib's global settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialsir.analysis.indicators import Indicators
from spatialsir.analysis.totals import main_series
from spatialsir.arrays import Array
from spatialsir.errors import InputError, shown
from spatialsir.models.calendar import date_of
from spatialsir.models.expression import evaluate
from spatialsir.models.parser import parse_using
from spatialsir.results.run import Curves, Run, frames_of

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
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


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics or hidden from a legend."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")


def styles(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """A line style for each name, with the usual compartments always in the same colour."""
    result: dict[str, dict[str, str]] = {}
    taken: set[int] = set()
    for name in sorted(names, key=lambda each: each not in _USUAL):
        index = next(i for i in [_USUAL.get(name, 0), *range(len(names) + 1)] if i not in taken)
        taken.add(index)
        result[name] = {
            "color": COLOURS[index % len(COLOURS)],
            "linestyle": DASHES[index // len(COLOURS) % 4],
        }
    return result


def new_axes(
    given: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.0, 4.2)
) -> Any:
    """The given axes, or new ones of `size` inches each: a flat array unless there is just one."""
    if given is None:
        import matplotlib.pyplot as plt

        given = plt.subplots(
            rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained"
        )[1]
    if np.size(given) < rows * columns:
        raise InputError(
            f"The picture has {rows * columns} panels, but got {np.size(given)} axes. Give enough."
        )
    return np.ravel(given) if rows * columns > 1 else np.ravel(given)[0]


def finish(ax: Any, x: str, y: str, legend: bool = False) -> Any:
    """Label a chart."""
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    if legend:
        ax.legend(frameon=False)
    return ax


def time_label(run: Curves) -> str:
    """What the time axis measures."""
    return "step" if not isinstance(run, Run) else f"days since {run.start}" if run.start else "day"


def day_label(run: Curves, frame: int) -> str:
    """The title of one frame."""
    day = float(run.t[frame])
    return f"Day {day:g}" + (f" ({date_of(day, run.start)})" if run.start else "")


def by_label(runs: Curves | Mapping[str, Curves]) -> dict[str, Curves]:
    """One run or several, by their labels."""
    labelled = dict(runs) if isinstance(runs, Mapping) else {"": runs}
    if not labelled:
        raise InputError("There are no runs to draw. Give at least one.")
    for run in labelled.values():
        Indicators(run)
    return labelled


def domain_of(run: Any, kind: type) -> Any:
    """A run's domain, which must be of a kind."""
    if not isinstance(run, Run) or not isinstance(run.problem.domain, kind):
        raise InputError(
            f"This picture needs a run on a {kind.__name__}, not {shown(run)}. "
            f"Draw its curves instead."
        )
    return run.problem.domain


def frames_at(run: Run, days: Any, count: int) -> list[int]:
    """The frames nearest to some days, or a number of them spread over the run."""
    if days is None:
        return list(
            dict.fromkeys(
                np.linspace(0, len(run.t) - 1, count + 1)[1:].round().astype(int).tolist()
            )
        )
    if not np.size(days):
        raise InputError("There are no days to draw. Give at least one.")
    return [frames_of(run).frame_at(day) for day in (days if np.ndim(days) else [days])]


def field(run: Run, name: str | None, frames: int | slice) -> Array:
    """The density of a compartment or of an expression of them, by default of the infected."""
    tree = parse_using(name or main_series(run), run.names, "the picture")
    return np.asarray(
        evaluate(tree, {key: frames_of(run).field(key, frames) for key in tree.names})
    )


def density_label(run: Run, name: str | None) -> str:
    """What `field` gives, with its unit."""
    assert run.problem.domain
    what = f"infected ({main_series(run)})" if name is None else name
    return literal(f"{what} per km{'²' * (run.problem.domain.points.ndim == 2)}")
