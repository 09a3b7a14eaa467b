"""A fit to counts by district, with a panel for each."""

from __future__ import annotations

import math

from spatialsir.arrays import Objects
from spatialsir.inference.fitted import Fit
from spatialsir.models.calendar import When
from spatialsir.plot.style import COLOURS, Inches, days_label, finish, hide, literal, new_panels

_MOST_PANELS = 24
_COLUMNS = 4


def fit_by_district(result: Fit, until: When | None = None) -> Objects:
    """The first quantity that is observed by district, in the districts that have most of it."""
    observed = result.residuals[result.residuals["district"] != ""]
    quantity = observed["quantity"].iloc[0]
    observed = observed[observed["quantity"] == quantity]
    predicted = result.predict(until)
    predicted = predicted[predicted["quantity"] == quantity]
    districts = observed.groupby("district")["observed"].sum().nlargest(_MOST_PANELS).index
    columns = min(_COLUMNS, len(districts))
    panels = new_panels(None, math.ceil(len(districts) / columns), columns, Inches(3.2, 2.4))
    for index, district in enumerate(districts):
        ax = panels[index]
        data = observed[observed["district"] == district]
        curve = predicted[predicted["district"] == district]
        colour = COLOURS[0]
        ax.fill_between(curve["t"], curve["low"], curve["high"], color=colour, alpha=0.2, lw=0)
        ax.plot(curve["t"], curve["fitted"], color=colour)
        ax.plot(data["t"], data["observed"], ".", color="black", markersize=3)
        ax.set_title(literal(district))
        is_lowest = index >= len(districts) - columns
        below = days_label(result.problem.start) if is_lowest else ""
        finish(ax, below, "" if index % columns else quantity)
    hide(panels[len(districts) :])
    return panels[: len(districts)]
