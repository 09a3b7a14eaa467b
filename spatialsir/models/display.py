"""How a model is shown, in a terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from spatialsir.errors import listed
from spatialsir.models.calendar import When
from spatialsir.models.expression import ZERO, Node
from spatialsir.models.flow import Flow
from spatialsir.models.parameters import ByName, Value
from spatialsir.models.parser import parse
from spatialsir.models.printing import as_latex, as_text, latex_name
from spatialsir.models.schedule import Schedule


def as_plain_text(
    compartments: Sequence[str], flows: Sequence[Flow], parameters: Mapping[str, Value]
) -> str:
    """The flows, the equations and the parameters."""
    equations = _equations(compartments, flows)
    sections = {
        "Flows": [_flow_line(flow) for flow in flows],
        "Equations": [f"d{c}/dt = {as_text(tree)}" for c, tree in equations.items()],
        "Parameters": [f"{key} = {described(v)}" for key, v in parameters.items()],
    }
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n".join(blocks)


def as_aligned_latex(compartments: Sequence[str], flows: Sequence[Flow]) -> str:
    """The equations."""
    rows = [
        rf"\frac{{d{latex_name(compartment)}}}{{dt}} &= {as_latex(tree)}"
        for compartment, tree in _equations(compartments, flows).items()
    ]
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


def _equations(compartments: Sequence[str], flows: Sequence[Flow]) -> dict[str, Node]:
    """Each compartment's right-hand side, with its gains before its losses."""
    change = dict.fromkeys([*compartments, None], ZERO)
    for flow in flows:
        change[flow.target] += parse(flow.rate)
    for flow in flows:
        change[flow.source] -= parse(flow.rate)
    return {each: change[each] for each in compartments}


def _flow_line(flow: Flow) -> str:
    extent = " in all" if flow.in_all else ""
    names = f"  ({', '.join(flow.names)})" if flow.names else ""
    return f"{flow}: {flow.rate}{extent}{names}"


def _day(when: When) -> str:
    return f"day {when:g}" if isinstance(when, float) else str(when)


def described(value: Value) -> str:
    """A parameter in a few words."""
    if isinstance(value, np.ndarray):
        return f"one value for each of {value.size} nodes"
    if isinstance(value, ByName):
        return listed((f"{name}: {described(each)}" for name, each in value.items()), 6)
    if isinstance(value, Schedule):
        pairs = zip(value.days, value.values, strict=True)
        word = "from" if value.steps else "on"
        return listed((f"{described(level)} {word} {_day(day)}" for day, level in pairs), 8)
    return f"{value:g}" if isinstance(value, float) else str(value)
