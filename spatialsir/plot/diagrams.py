"""A model as boxes and arrows."""

from __future__ import annotations

from typing import Any

from spatialsir.models.model import Model
from spatialsir.plot.style import literal, new_axes, styles

_LABEL = {
    "ha": "center",
    "va": "center",
    "fontsize": 8,
    "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1},
}


def _route(
    start: int | None, end: int | None
) -> tuple[tuple[float, float], tuple[float, float], float]:
    """An arrow's two ends, and its bend.

    Forward arcs pass above the row, and backward ones below.
    """
    if start is None:
        return (float(end or 0) - 0.2, 0.6), (float(end or 0), 0.0), 0.0
    if end is None:
        return (start, 0.0), (start + 0.2, -0.62), 0.0
    return (
        (start, 0.0),
        (end, 0.0),
        0.0 if end == start + 1 else -(0.4 + 0.12 * abs(end - start)) / abs(end - start),
    )


def diagram(model: Model, *, ax: Any = None) -> Any:
    """The compartments in a row, with an arrow and its rate for each flow."""
    places = {name: index for index, name in enumerate(model.compartments)}
    ax = new_axes(ax, size=(2.6 * len(places), 4))
    for name, style in styles(model.compartments).items():
        box = {
            "boxstyle": "round,pad=0.6",
            "facecolor": "white",
            "edgecolor": style["color"],
            "linewidth": 2,
        }
        ax.text(
            places[name],
            0,
            literal(name),
            ha="center",
            va="center",
            fontsize=13,
            bbox=box,
            zorder=4,
        )
    rates: dict[tuple[Any, Any], list[str]] = {}
    for flow in model.flows:
        ends = places.get(flow.source or ""), places.get(flow.target or "")
        rates.setdefault(ends, []).append(str(flow.rate).replace(" * ", "·").replace(" / ", "/"))
    for (source, target), texts in rates.items():
        tail, head, bend = _route(source, target)
        shrink = {"shrinkA": 8 if source is None else 20, "shrinkB": 8 if target is None else 20}
        ax.annotate(
            "",
            head,
            tail,
            arrowprops={
                "arrowstyle": "-|>",
                "color": "0.25",
                "connectionstyle": f"arc3,rad={bend}",
                **shrink,
            },
        )
        height = -bend * (head[0] - tail[0]) / 2 if bend else 0.03 + 0.035 * len(texts)
        at = (
            tail
            if source is None
            else head
            if target is None
            else ((tail[0] + head[0]) / 2, height)
        )
        ax.text(*at, literal("\n".join(texts)), zorder=5, **_LABEL)
    ax.set(xlim=(-0.5, len(places) - 0.4), ylim=(-0.75, 0.75), aspect="equal")
    ax.set_axis_off()
    return ax
