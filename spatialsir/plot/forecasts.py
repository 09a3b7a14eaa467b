"""Forecasts as fans, their track record, and the reproduction number over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spatialsir.arrays import Objects
from spatialsir.errors import InputError, shown
from spatialsir.inference.tracking.forecasting import Backtest
from spatialsir.inference.tracking.rows import TOTAL, total_of
from spatialsir.inference.tracking.tables import COLUMNS
from spatialsir.names import as_names, districts_named, matching
from spatialsir.plot.by_district import small_panels
from spatialsir.plot.dates import mark_dates
from spatialsir.plot.style import (
    COLOURS,
    Inches,
    Panels,
    days_label,
    finish,
    literal,
    new_axes,
    time_axis,
)

if TYPE_CHECKING:
    from spatialsir.inference.filtered import Assimilation
    from spatialsir.inference.fitted import Fit

_BANDS = {"90%": (0.05, 0.95, 0.18), "50%": (0.25, 0.75, 0.35)}  # The ends, and how dark.
_ROWS_FOR_EACH_AHEAD = 6  # Of the past, that are drawn.
_MOST_BARS = 80
_PAST_THE_WORST = 1.05  # Of the scores that are finite, where their axis ends.


def forecast(
    forecasts: Backtest | pd.DataFrame,
    observed: pd.Series | pd.DataFrame | None = None,
    *,
    locations: str | Sequence[str] | None = None,
    axes: Panels | None = None,
) -> Objects:
    """Draw the latest forecast of the first target as a fan for each place, after its counts.

    Args:
        forecasts: a backtest, which has the counts too, or the table that `forecast` returns.
        observed: with such a table, the counts that it was made from.
        locations: those to draw. By default they all are, from the largest down.
        axes: one for each, by default in a new figure.

    Returns:
        The axes, as a flat array.

    Example:
        >>> cases = pd.Series({7 * week: 900 // week for week in range(1, 9)})
        >>> problem = ss.Problem(ss.models.sir(0.3, 0.2), {"S": 1e6})
        >>> table = ss.forecast(problem, {"new(infection)": cases})
        >>> ss.plot.forecast(table, cases)[0].get_title()
        'total'
    """
    table = forecasts.forecasts if isinstance(forecasts, Backtest) else forecasts
    if not isinstance(table, pd.DataFrame) or not set(COLUMNS) <= set(table):
        raise InputError(f"{shown(table)} is no forecast. Give what `forecast` returns.")
    target = table["target"].iloc[0]
    table = table[table["target"] == target]
    table = table[table["reference_date"] == table["reference_date"].max()]
    fans = table.pivot(
        index=["location", "target_end_date"], columns="output_type_id", values="value"
    )
    names = list(fans.mean(axis=1).groupby("location").sum().sort_values(ascending=False).index)
    counts = _counts(forecasts, observed, target, names)
    counts = counts.loc[: table["reference_date"].iloc[0]] if len(counts) else counts
    counts = counts.tail(_ROWS_FOR_EACH_AHEAD * table["horizon"].max())
    names = [matching("location", each, names) for each in as_names(locations)] or names
    is_whole = (fans == fans.round()).to_numpy().all()
    least_top = 1 if is_whole else 0  # An axis of counts shows no parts of a case.

    def draw(ax: Axes, index: int) -> None:
        fan = fans.loc[names[index]]
        for label, (low, high, alpha) in _BANDS.items():
            ax.fill_between(
                fan.index, fan[low], fan[high], color=COLOURS[1], alpha=alpha, lw=0, label=label
            )
        ax.plot(fan[0.5], ".-", color=COLOURS[1], label="median")
        if names[index] in counts:
            ax.plot(counts[names[index]], ".-", color="black", lw=0.8, ms=4, label="observed")
        ax.set_ylim(0, max(ax.get_ylim()[1], least_top))
        time_axis(ax, fan.index)

    x = "" if isinstance(fans.index.levels[1], pd.DatetimeIndex) else "day"
    panels = small_panels(names, draw, x, target, axes)
    panels[0].legend(frameon=False, fontsize=8)
    return panels


def _counts(
    forecasts: Backtest | pd.DataFrame,
    observed: pd.Series | pd.DataFrame | None,
    target: str,
    names: list[str],
) -> pd.DataFrame:
    """With a column for each location."""
    if isinstance(forecasts, Backtest):
        own = forecasts.estimates[forecasts.estimates["target"] == target]
        return own.pivot(index="date", columns="location", values="observed")
    if observed is None:
        return pd.DataFrame()
    table = pd.DataFrame(observed)
    if isinstance(table.index, pd.PeriodIndex):
        table.index = table.index.to_timestamp(how="end").normalize()
    if len(names) == 1:
        return table.iloc[:, :1].set_axis(names, axis=1)
    found = districts_named(table, names)
    parts = {names[k]: table.iloc[:, column] for column, k in enumerate(found) if k is not None}
    parts.pop(TOTAL, None)
    table = pd.DataFrame(parts)
    return table.assign(**{TOTAL: total_of(table.to_numpy(float, na_value=np.nan))})


def track_record(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """Draw each place's score beside the baseline's. A bar that passes 1 lost to it.

    Args:
        result: what `backtest` returns. Its first target is drawn, in its 80 largest places.
        ax: where to draw, by default in a new figure.

    Returns:
        The axes.
    """
    if not isinstance(result, Backtest) or not len(result.details):
        raise InputError(f"{shown(result)} has no scores. Give a backtest whose counts are known.")
    table = result.summary("location").loc[result.details["target"].iloc[0]]
    table = table.nlargest(_MOST_BARS, "baseline_score")
    scores = (table["score"] / table["baseline_score"]).dropna().sort_values()
    is_off_scale = np.isinf(scores)
    end = _PAST_THE_WORST * max([1.0, *scores[~is_off_scale]])
    ax = new_axes(ax, Inches(6.5, 1.6 + 0.18 * len(scores)))
    colours = [COLOURS[int(each >= 1)] for each in scores]
    names = list(map(literal, scores.index))
    bars = ax.barh(range(len(scores)), scores.clip(upper=end), color=colours, tick_label=names)
    notes = ["the baseline was exact" if each else "" for each in is_off_scale]
    ax.bar_label(bars, notes, label_type="center", color="white", fontsize=7)
    ax.set_xlim(0, end)
    ax.axvline(1, color="black", linewidth=1)
    ax.tick_params(axis="y", labelsize=8)
    ax.set_ylim(len(scores) - 0.2, -0.8)
    finish(ax, 'weighted interval score, over that of "the same as last time"', "")
    return ax


def reproduction(result: Fit | Assimilation | Backtest, *, ax: Axes | None = None) -> Axes:
    """Draw the effective reproduction number over time, in its 90% band.

    Args:
        result: what `fit`, `assimilate` or `backtest` returns.
        ax: where to draw, by default in a new figure.

    Returns:
        The axes.
    """
    table = getattr(result, "reproduction", None)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{shown(result)} is no fit, filter or backtest. Give one.")
    ax = new_axes(ax)
    ax.fill_between(table.index, table["low"], table["high"], color=COLOURS[0], alpha=0.2, lw=0)
    ax.plot(table["reproduction"], color=COLOURS[0])
    ax.axhline(1, color="0.35", linestyle=":")
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * max(1.0, table["reproduction"].max())))
    ax.margins(x=0)
    time_axis(ax, table.index)
    has_dates = isinstance(table.index, pd.DatetimeIndex)
    start = None if has_dates or isinstance(result, Backtest) else result.problem.start
    mark_dates(ax.xaxis, start)
    finish(ax, "date" if has_dates else days_label(start), "reproduction number, with its 90% band")
    return ax
