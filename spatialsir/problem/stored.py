"""Groups and travel as plain data, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from spatialsir.arrays import Array
from spatialsir.problem.groups import Groups, meet_alike
from spatialsir.problem.travel import Travel, plan_of
from spatialsir.problem.trips import Trips


def groups_as_table(groups: Groups) -> dict[str, object]:
    """Their arguments."""
    contacts = {setting: matrix.tolist() for setting, matrix in groups.contacts.items()}
    return {
        "sizes": groups.sizes,
        **({} if meet_alike(groups) else {"contacts": contacts}),
        "scale": groups.scale,
        "ageing": groups.ageing or False,
    }


def travel_as_table(travel: Travel) -> dict[str, object]:
    """Its arguments, with each table as its names and an array of (home, daytime place, people)."""
    tables, timing, law = plan_of(travel)
    if law:
        return {**law._asdict(), "away": travel.away}
    flows = tuple({"names": each.names, "rows": np.column_stack(each[1:])} for each in tables)
    return {"flows": flows, "away": travel.away, "days": timing and tuple(timing.days)}


def trips_from(table: Mapping[str, object], lookup: Callable[[dict[str, object]], object]) -> Trips:
    """One of those tables."""
    names = tuple(map(str, cast("list[object]", table["names"])))
    home, daytime, people = cast("Array", lookup(cast("dict[str, object]", table["rows"]))).T
    if not np.isin([home, daytime], np.arange(len(names))).all() or not (people >= 0).all():
        raise ValueError("its travel does not match its places")
    return Trips(names, home.astype(np.int64), daytime.astype(np.int64), people)
