"""Which districts or groups a model misses most. Their errors can cancel in a sum."""

from __future__ import annotations

import pandas as pd

_FEW = 10.0  # Cases. A place with no more than these cannot be far off.


def ranked(rows: pd.DataFrame, predicted: str, keys: list[str]) -> pd.DataFrame:
    """By those of some keys that the rows have, from what was `observed` and a column beside it."""
    rows = rows.dropna(subset=["observed", predicted])
    figures = pd.DataFrame({"observed": rows["observed"], "predicted": rows[predicted]})
    figures["misfit"] = (figures["observed"] - figures["predicted"]).abs()
    table = figures.groupby([rows[key] for key in keys if key in rows], sort=False).sum()
    table.insert(2, "ratio", table["observed"] / table["predicted"].where(table["predicted"] > 0))
    table["misfit"] /= (table["observed"].abs() + table["predicted"].abs()) / 2 + _FEW
    return table.sort_values("misfit", ascending=False, kind="stable")
