"""Pictures of a fit and of an assimilation. Counts by district are drawn as their sum."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialsir.inference.filtered import Assimilation, state_of
from spatialsir.inference.fitted import Fit
from spatialsir.models.calendar import When, as_day
from spatialsir.models.model import network_of
from spatialsir.plot.style import COLOURS, finish, new_axes
from spatialsir.problem.problem import Problem

_DOTS = {"color": "black", "markersize": 3.5, "label": "observed"}


def _time_label(problem: Problem) -> str:
    return f"days since {problem.start}" if problem.start else "day"


def _summed(table: pd.DataFrame, quantity: str) -> pd.DataFrame:
    rows = table[table["quantity"] == quantity]
    return rows.groupby("t").sum(numeric_only=True)


def fit(result: Fit, until: When | None = None, *, axes: Any = None) -> Any:
    """Each observed series with the fitted curve and its prediction band, above its residuals."""
    observed, predicted = result.residuals, result.predict(until)
    quantities = list(dict.fromkeys(observed["quantity"]))
    axes = new_axes(axes, 2, len(quantities), (7, 3.2))
    for upper, lower, quantity in zip(axes, axes[len(quantities) :], quantities, strict=False):
        data, curve = _summed(observed, quantity), _summed(predicted, quantity)
        # Districts' bands are added as independent errors.
        rows = predicted[predicted["quantity"] == quantity]
        below, above = (
            ((rows[end] - rows["fitted"]) ** 2).groupby(rows["t"]).sum() ** 0.5
            for end in ("low", "high")
        )
        upper.fill_between(
            curve.index,
            curve["fitted"] - below,
            curve["fitted"] + above,
            color=COLOURS[0],
            alpha=0.2,
            linewidth=0,
            label="95% prediction band",
        )
        upper.plot(curve["fitted"], color=COLOURS[0], label="fitted")
        upper.plot(data["observed"], "o", **_DOTS)
        finish(upper, "", quantity, legend=True)
        lower.axhline(0, color=COLOURS[0])
        lower.plot(data["residual"], "o", **_DOTS)
        finish(lower, _time_label(result.problem), "observed less fitted").set_xlim(
            upper.get_xlim()
        )
    return axes


def assimilation(
    result: Assimilation, forecast: pd.DataFrame | None = None, *, axes: Any = None
) -> Any:
    """Each series beside the filter's predictions, then the infected and each learnt parameter.

    Bands are two standard deviations, and the quantiles of a `forecast` if one is given.
    """
    model, quantities = result.problem.model, list(dict.fromkeys(result.predictions["quantity"]))
    followed = [
        *network_of(model).infected_people[-1:],
        *(name for name in result.mean if name not in model.compartments),
    ]
    count, days = len(quantities) + len(followed), state_of(result).history.days
    axes = new_axes(axes, *((-(-count // 2), 2) if axes is None else (1, count)), (5.5, 3.2))
    for ax, quantity in zip(axes, quantities, strict=False):
        data = _summed(result.predictions, quantity)
        ax.plot(data["predicted"], color=COLOURS[0], label="predicted beforehand")
        ax.plot(data["observed"], "o", **_DOTS)
        finish(ax, _time_label(result.problem), quantity, legend=True)
    for ax, name in zip(axes[len(quantities) :], followed, strict=False):
        mean, reach = result.mean[name].to_numpy(), 2 * result.std[name].to_numpy()
        ax.fill_between(
            days,
            (mean - reach).clip(min=min(0, mean.min())),
            mean + reach,
            color=COLOURS[0],
            alpha=0.2,
            linewidth=0,
        )
        ax.plot(days, mean, color=COLOURS[0], label="estimate")
        if ahead := forecast is not None and name in model.compartments:
            _draw_forecast(ax, forecast[name], result.problem)  # type: ignore[index]
        finish(ax, _time_label(result.problem), name, legend=ahead)
    for ax in axes[count:]:
        ax.set_axis_off()
    return axes[:count]


def _draw_forecast(ax: Any, forecast: pd.DataFrame, problem: Problem) -> None:
    days = [as_day("A day", when, problem.start) for when in forecast.index]
    quantiles = forecast.drop(columns="mean")
    ax.fill_between(
        days,
        quantiles.min(axis=1),
        quantiles.max(axis=1),
        color=COLOURS[1],
        alpha=0.25,
        linewidth=0,
    )
    ax.plot(days, forecast["mean"], color=COLOURS[1], label="forecast")
