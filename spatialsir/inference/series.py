"""From cumulative counts to the series that a model is compared with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialsir.errors import InputError, listed, one_of, warn


def _label(when: Any) -> str:
    return str(when.date() if isinstance(when, pd.Timestamp) else when)


def daily_counts(cumulative: Any, *, corrections: str = "keep") -> Any:
    """The change since the row before, for a series or a table. Next to a gap it is a gap.

    A cumulative count that falls was corrected, and a warning says where. With `corrections`, the
    negative change is "keep", a "gap", or taken off the days before ("backdate").
    """
    one_of("`corrections`", corrections, ("keep", "gap", "backdate"))
    cumulative = cumulative.sort_index().astype(float)
    falls = pd.DataFrame(cumulative.ffill().diff()).min(axis=1)
    if len(falls := falls[falls < 0]):
        days = listed((f"{_label(when)} ({amount:g})" for when, amount in falls.items()), 10)
        warn(f"The cumulative count was corrected downwards on {len(falls)} days: {days}.")
    if corrections == "backdate":
        cumulative = cumulative[::-1].cummin()[::-1]
    changes = cumulative.diff()
    return changes.mask(changes < 0) if corrections == "gap" else changes


def active_cases(confirmed: Any, *removed: Any) -> Any:
    """The confirmed less each `removed` series, such as the dead and the recovered, all cumulative.

    A gap in any of them is a gap in the result.
    """
    if not removed:
        raise InputError(
            "Active cases need those who are no longer ill. Give the dead and the recovered."
        )
    active = confirmed - sum(removed)
    if np.any(active < 0):
        first = active.index[np.argwhere(np.asarray(active < 0))[0][0]]
        warn(
            f"More are dead or recovered than confirmed, first on {_label(first)}. "
            f"Are all cumulative?"
        )
    return active
