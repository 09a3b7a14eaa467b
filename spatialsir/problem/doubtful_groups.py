"""Warnings of what the rule for groups does to inputs that were probably meant otherwise."""

from __future__ import annotations

import numpy as np

from spatialsir.errors import listed, warn
from spatialsir.models.expression import terms_of
from spatialsir.models.parser import parse
from spatialsir.problem.groups import meet_alike
from spatialsir.problem.setup import Setup

_MOST_UNMADE = 0.01  # Of a place's contacts, without a warning.
_UNMADE = "are not made, which slows the epidemic"
_WITH_STRAYS = "are all with the few who stray in, or else not made, and its result means little"


def warn_of_doubtful_groups(setup: Setup) -> None:
    """Of contacts with nobody, and of head counts by group that would be divided again."""
    _warn_of_absent_groups(setup)
    for compartment, value in setup.inputs.initial.items():
        remedy = "For head counts, give the mapping itself as the initial value."
        _warn_of_divided_counts(setup, value, f"the initial value of {compartment}", remedy)
    for flow in setup.model.flows:
        remedy = "For so many people a day, divide by those shares, or use an Event with `groups`."
        _warn_of_divided_counts(setup, flow.rate, f"the flow {flow}", remedy)


def _warn_of_absent_groups(setup: Setup) -> None:
    groups, sites = setup.inputs.groups, setup.sites
    if not groups or meet_alike(groups):
        return
    heads = setup.people_by_group()
    if sites.district_names:
        heads = sites.integrate_by_district(heads)
    else:
        heads = sites.integrate(heads)[:, None]
    if heads.all():
        return
    sought = np.sum(setup.system.contacts, axis=0).T @ heads
    unmade = (sought * (heads == 0)).sum(axis=0) / np.maximum(sought.sum(axis=0), 1e-300)
    worst = int(unmade.argmax())
    if unmade[worst] > _MOST_UNMADE:
        absent = listed(np.array(groups.names)[heads[:, worst] == 0], 5)
        where = f" in {sites.district_names[worst]}" if sites.district_names else ""
        others = np.count_nonzero(unmade > _MOST_UNMADE) - 1
        likewise = f" Other districts, {others} of them, lack some too." if others else ""
        fate = _WITH_STRAYS if where and setup.equations.diffusion else _UNMADE
        warn(
            f"Nobody{where} is in {absent}, so {unmade[worst]:.0%} of the contacts there {fate}."
            f"{likewise} If that is not meant, join such groups to others with `regrouped`."
        )


def _warn_of_divided_counts(setup: Setup, value: object, what: str, remedy: str) -> None:
    """A term on its own is a number of people. A factor, such as a share immune, is not."""
    if not isinstance(value, str):
        return
    terms = terms_of(parse(value))
    for term in (*terms.added, *terms.subtracted):
        if term.op == "name" and np.ndim(setup.system.fields.get(term.name, 0)) == 2:
            warn(
                f"In {what}, {term.name} is by group, and each group takes only its own share of "
                f"its value, as of any other. {remedy}"
            )
