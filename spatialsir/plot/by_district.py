"""Data against a model, with a panel for each district or group."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spatialsir.arrays import Objects
from spatialsir.errors import InputError, one_of, warn
from spatialsir.plot.dates import mark_dates
from spatialsir.plot.style import Inches, Panels, days_label, finish, hide, literal, new_panels

_MOST_PANELS = 120
_PANEL = Inches(3.2, 2.3)


def small_panels(
    titles: Sequence[str],
    draw: Callable[[Axes, int], None],
    x: str,
    y: str,
    axes: Panels | None,
) -> Objects:
    """Draw a chart for each title, in rows that are labelled at the edges."""
    if len(titles) > _MOST_PANELS:
        warn(f"Only the first {_MOST_PANELS} of {len(titles)} places are drawn.")
    count = min(len(titles), _MOST_PANELS)
    columns = min(count, 4 if count <= 24 else 6)
    size = _PANEL if count > 1 else Inches(7.0, 4.2)
    shape = (math.ceil(count / columns), columns) if axes is None else (1, count)
    panels = new_panels(axes, *shape, size)
    for index, ax in enumerate(panels[:count]):
        draw(ax, index)
        ax.set_title(literal(titles[index]), fontsize=10, y=1.0)
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        finish(ax, x if index >= count - columns else "", "" if index % columns else y)
    hide(panels[count:])
    return panels[:count]


def by_part(
    rows: pd.DataFrame,
    misfits: pd.DataFrame,
    by: str,
    draw_model: Callable[[Axes, str, str], None],
    start: datetime.date | None,
    axes: Panels | None,
) -> Objects:
    """The first quantity that is observed `by` "district" or "group", the worst misfit first."""
    if one_of("`by`", by, ["district", "group"]) not in rows:
        raise InputError(f"Nothing was observed by {by}. Leave out `by`.")
    rows = rows[rows[by] != ""]
    quantity = rows["quantity"].iloc[0]
    rows = rows[rows["quantity"] == quantity]
    sums = misfits.loc[quantity].groupby(by, sort=False)[["observed", "predicted"]].sum()
    names = [name for name in sums.index if name]
    ratios = sums["observed"] / sums["predicted"].where(sums["predicted"] > 0)

    def draw(ax: Axes, index: int) -> None:
        draw_model(ax, quantity, names[index])
        data = rows[rows[by] == names[index]].groupby("t")["observed"].sum()
        ax.plot(data, ".", color="black", markersize=3)
        mark_dates(ax.xaxis, start)

    titles = [f"{name}: {ratios[name]:.2f} × the model" for name in names]
    return small_panels(titles, draw, days_label(start), quantity, axes)
