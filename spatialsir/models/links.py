"""A model's flows as a graph: what leads where, and what each flow's rate rests on."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from spatialsir.models import expression
from spatialsir.models.expression import (
    Node,
    cancelled,
    evaluate,
    substitute,
    sum_of,
    without_factor,
)
from spatialsir.models.flow import Flow
from spatialsir.models.parameters import ByName, expand, expanded
from spatialsir.models.parser import parse
from spatialsir.models.schedule import Schedule

# Per head and day, which is once in 2,700 years. A slower flow says nothing of who is who.
NEGLIGIBLE_RATE = 1e-6
_DETOUR = 10_000  # The length of such a flow, which is more than any path of others.
_NEARLY_EMPTY = 1e-3  # As a share of N. At 0, every rate of contact would be 0 too.
_ROUND_OFF = 1e-9  # A relative rise that is smaller than this is no rise.


class Link(NamedTuple):
    """A flow. `drivers` are the compartments that its rate per head grows with.

    `strength` is its rate per head of its source, while the other compartments are nearly empty.
    `unlisted` are the drivers of an infection that cause it without any of the infected.
    """

    source: str | None
    target: str | None
    drivers: frozenset[str]
    strength: float
    vaccinates: bool
    unlisted: frozenset[str] = frozenset()

    @property
    def negligible(self) -> bool:
        """Whether hardly anyone takes it. A rate of contact may be tiny and still matter."""
        return not self.drivers and self.strength < NEGLIGIBLE_RATE

    @property
    def length(self) -> int:
        """What it adds to a path."""
        return _DETOUR if self.negligible else 1

    def reversed(self) -> Link:
        """The link in the other direction."""
        return self._replace(source=self.target, target=self.source)


def links_of(
    flows: Iterable[Flow],
    compartments: Collection[str],
    people: Collection[str],
    infected: Collection[str],
    parameters: Mapping[str, object],
) -> tuple[Link, ...]:
    """The links of a model's flows, with its parameters as they are."""
    texts = {key: parse(value) for key, value in parameters.items() if isinstance(value, str)}
    definitions = expanded(texts)
    numbers = {key: _typical(value) for key, value in parameters.items() if key not in texts}
    numbers |= dict.fromkeys(compartments, _NEARLY_EMPTY) | {"N": 1.0}
    head_count = {"N": sum_of([expression.name(each) for each in people])}
    links = []
    for flow in flows:
        rate = expand(parse(str(flow.rate)), definitions, str(flow))
        # With N written out, N - S - R is seen to be I. Births in proportion to N have no driver.
        written_out = cancelled(substitute(rate, head_count)) if flow.source else rate
        drivers = _drivers(written_out, flow.source).intersection(compartments)
        strength = _strength(rate, numbers | {flow.source or "N": 1.0})
        vaccinates = "vaccination" in flow.names
        unlisted: frozenset[str] = frozenset()
        if flow.source and flow.source not in infected and flow.target in infected:
            alone = numbers | dict.fromkeys(compartments, 0.0) | {flow.source: 1.0}
            unlisted = _causes(written_out, alone, drivers - {flow.source, *infected})
        links.append(Link(flow.source, flow.target, drivers, strength, vaccinates, unlisted))
    return tuple(links)


def _drivers(rate: Node, source: str | None) -> frozenset[str]:
    """The names that a flow's rate per head of its source grows with."""
    per_head = without_factor(rate, source) if source else None
    return _raising(per_head) if per_head else _raising(rate) - {source}


def _typical(value: object) -> float:
    """One number for a parameter: the most that it is, where that can be told."""
    if isinstance(value, ByName):
        return max(map(_typical, value.values()), default=0.0)
    if isinstance(value, Schedule):
        return max(1.0 if isinstance(level, str) else level for level in value.values)
    if isinstance(value, np.ndarray):
        return float(value.max(initial=0))
    return value if isinstance(value, float) else 1.0


def _strength(rate: Node, numbers: Mapping[str, float]) -> float:
    value = abs(float(evaluate(rate, {"t": 0.0, "x": 0.0, "y": 0.0, **numbers})))
    value = value if math.isfinite(value) else 1.0
    # A rate that is 0 at the origin of time and space may matter later, or elsewhere.
    return value if rate.names <= numbers.keys() else max(value, NEGLIGIBLE_RATE)


def _causes(rate: Node, numbers: Mapping[str, float], suspects: Collection[str]) -> frozenset[str]:
    """Those compartments that raise a rate by themselves."""
    if not suspects:
        return frozenset()
    baseline = _strength(rate, numbers) * (1 + _ROUND_OFF)
    return frozenset(c for c in suspects if _strength(rate, {**numbers, c: 1.0}) > baseline)


def _raising(tree: Node, upwards: bool = True) -> frozenset[str]:
    """The names that a tree grows with, as far as its form tells."""
    if not tree.args:
        return tree.names if upwards else frozenset()
    *others, last = tree.args
    falls_with_last = tree.op in ("/", "-", "neg")
    names = _raising(last, not upwards if falls_with_last else upwards)
    for arg in others:
        names |= _raising(arg, upwards)
    return names


def distances(
    starts: Mapping[str, float], links: Collection[Link], closed: Collection[str] = ()
) -> dict[str, float]:
    """The shortest path to each compartment that can be reached. None goes on from the `closed`."""
    # Dijkstra's algorithm. SciPy's would need a new matrix for each choice of links and `closed`.
    found: dict[str, float] = {}
    queue = sorted((length, name) for name, length in starts.items())
    while queue:
        length, name = heapq.heappop(queue)
        if name in found:
            continue
        found[name] = length
        if name in closed:
            continue
        for link in links:
            if link.source == name and link.target:
                heapq.heappush(queue, (length + link.length, link.target))
    return found


def reached(
    starts: Iterable[str], links: Collection[Link], closed: Collection[str] = ()
) -> set[str]:
    """The starts, and all that they lead to."""
    return set(distances(dict.fromkeys(starts, 0), links, closed))


def joined(starts: Iterable[str], links: Collection[Link]) -> set[str]:
    """The starts, and all that flows join to them in either direction."""
    return reached(starts, [*links, *(link.reversed() for link in links)])


def nearest(lengths: Mapping[str, float]) -> tuple[str, ...]:
    """The names that share the least finite length."""
    least = min(lengths.values(), default=math.inf)
    return tuple(each for each, length in lengths.items() if length == least < math.inf)


def unlisted_carriers(links: Collection[Link], infected: Collection[str]) -> set[str]:
    """Compartments that the disease passes through, although they are not among the `infected`."""
    return _latent(links, infected) | _infectious(links, infected) | _relapsing(links, infected)


def _latent(links: Collection[Link], infected: Collection[str]) -> set[str]:
    """Those that people enter by contact, and leave for an infected one without further contact."""
    unaided = [link for link in links if not link.drivers and link.source not in infected]
    backwards = [link.reversed() for link in unaided]
    found: set[str] = set()
    for link in links:
        healthy = link.source not in infected and link.target not in infected
        if link.source and link.target and healthy and link.drivers.intersection(infected):
            onwards = reached([link.target], unaided, closed=[link.source])
            leading_in = reached(infected, backwards, closed=[link.source])
            found |= (onwards & leading_in) - {link.source, *infected}
    return found


def _infectious(links: Collection[Link], infected: Collection[str]) -> set[str]:
    """Those that the infected fill, and that cause infections by themselves."""
    from_outside = [link for link in links if link.source is None]
    shedding = [link._replace(source=each) for link in from_outside for each in link.drivers]
    filled = reached(infected, [*links, *shedding])
    return filled.intersection(each for link in links for each in link.unlisted)


def _relapsing(links: Collection[Link], infected: Collection[str]) -> set[str]:
    """Those that the infected enter, and from which they fall ill again without any contact."""
    inward = [link for link in links if link.target in infected and link.source not in infected]
    by_contact = {link.source for link in inward if link.drivers.intersection(infected)}
    if not by_contact:
        return set()
    unaided = {link.source for link in inward if not link.drivers and not link.negligible}
    entered = {link.target for link in links if link.source in infected and not link.negligible}
    return {each for each in (unaided & entered) - by_contact if each}
