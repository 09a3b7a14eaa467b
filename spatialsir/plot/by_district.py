"""A fit to counts by district or by group, with a panel for each."""

from __future__ import annotations

import math

from spatialsir.arrays import Objects
from spatialsir.inference.fitted import Fit
from spatialsir.models.calendar import When
from spatialsir.plot.inferred import draw_prediction
from spatialsir.plot.style import Inches, days_label, finish, hide, literal, new_panels

_MOST_PANELS = 24
_COLUMNS = 4


def fit_by_part(result: Fit, by: str, until: When | None = None) -> Objects:
    """The first quantity that is observed `by` "district" or "group", in those with most of it."""
    observed = result.residuals[result.residuals[by] != ""]
    quantity = observed["quantity"].iloc[0]
    observed = observed[observed["quantity"] == quantity]
    predicted = result.predict(until)
    predicted = predicted[predicted["quantity"] == quantity]
    parts = observed.groupby(by)["observed"].sum().nlargest(_MOST_PANELS).index
    if by == "group":
        parts = [name for name in observed[by].unique() if name in parts]
    columns = min(_COLUMNS, len(parts))
    panels = new_panels(None, math.ceil(len(parts) / columns), columns, Inches(3.2, 2.4))
    for index, part in enumerate(parts):
        ax = panels[index]
        draw_prediction(ax, predicted[predicted[by] == part])
        data = observed[observed[by] == part].groupby("t")["observed"].sum()
        ax.plot(data, ".", color="black", markersize=3)
        ax.set_title(literal(part))
        is_lowest = index >= len(parts) - columns
        below = days_label(result.problem.start) if is_lowest else ""
        finish(ax, below, "" if index % columns else quantity)
    hide(panels[len(parts) :])
    return panels[: len(parts)]
