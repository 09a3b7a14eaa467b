"""Writing tables and summaries. Users' text stays text."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from spatialsir.io.files import PathLike, replacing


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets the apostrophe that
    marks it as text.
    """
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r")
        else value
    )


def write_csv(frame: pd.DataFrame, path: PathLike, *, index: bool = True) -> None:
    """Write a table as UTF-8."""
    frame = (frame.reset_index() if index else frame).rename(columns=_inert)
    for name in frame.select_dtypes(exclude=["number", "datetime"]):
        frame[name] = frame[name].map(_inert)
    with replacing(path) as draft:
        frame.to_csv(draft, index=False, encoding="utf-8", lineterminator="\n")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_strict(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(content: dict[str, Any], path: PathLike) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    with replacing(path) as draft:
        draft.write_text(
            json.dumps(_strict(content), indent=2, default=str) + "\n", encoding="utf-8"
        )
