"""The outcome of each member of a sweep."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatialsir.analysis.between_frames import warn_if_sparse
from spatialsir.analysis.indicators import vertex
from spatialsir.arrays import Array
from spatialsir.errors import InputError, shown
from spatialsir.solver.sweep import OUTCOMES

if TYPE_CHECKING:
    import xarray as xr


def outcomes(results: xr.Dataset) -> pd.DataFrame:
    """Each member's parameters, peak, peak day, attack rate and error, if any."""
    if "roles" not in getattr(results, "attrs", {}):
        raise InputError(
            f"{shown(type(results))} is not a sweep's result. Give what `sweep` returns."
        )
    roles = json.loads(results.attrs["roles"])
    t = results["t"].to_numpy()

    def summed(names: list[str]) -> Array:
        nobody = np.zeros(results[roles["compartments"][0]].shape)
        return sum((results[name].to_numpy() for name in names), nobody)

    infected = summed(["I"] if "I" in roles["compartments"] else roles["infected"])
    warn_if_sparse(t, infected, "the peaks", factor=2)  # A parabola is rougher than a spline.
    heights, days = np.array([vertex(t, curve) for curve in infected]).T
    people = summed(roles.get("people", roles["compartments"]))[:, 0]
    attack_rates = summed(roles["infections"])[:, -1] / np.where(people > 0, people, np.nan)
    columns = {name: results[name].to_numpy() for name in roles["varied"]}
    columns.update(zip(OUTCOMES, [heights, days, attack_rates], strict=True))
    columns["error"] = results["error"].to_numpy()
    return pd.DataFrame(columns, pd.Index(results["member"].to_numpy(), name="member"))
