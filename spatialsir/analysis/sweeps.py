"""The outcome of each member of a sweep."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from spatialsir.analysis.frames import warn_if_sparse
from spatialsir.analysis.indicators import vertex
from spatialsir.errors import InputError, shown

OUTCOMES = ("peak", "peak_day", "attack_rate")


def outcomes(results: Any) -> pd.DataFrame:
    """Each member's parameters, peak, peak day, attack rate and error, if any."""
    if "roles" not in getattr(results, "attrs", {}):
        raise InputError(
            f"{shown(type(results))} is not a sweep's result. Give what `sweep` returns."
        )
    roles = json.loads(results.attrs["roles"])

    def summed(names: list[str]) -> Any:
        return sum(
            (results[name].values for name in names),
            np.zeros(results[roles["compartments"][0]].shape),
        )

    infected = ["I"] if "I" in roles["compartments"] else roles["infected"]
    warn_if_sparse(results["t"].values, summed(infected), "the peaks", factor=2)
    peaks = np.array([vertex(results["t"].values, curve) for curve in summed(infected)])
    people = summed(roles.get("people", roles["compartments"]))[:, 0]
    attack = summed(roles["infections"])[:, -1] / np.where(people > 0, people, np.nan)
    columns = {name: results[name].values for name in roles["varied"]}
    columns |= dict(zip(OUTCOMES, [*peaks.T, attack], strict=True)) | {
        "error": results["error"].values
    }
    return pd.DataFrame(columns, pd.Index(results["member"].values, name="member"))
