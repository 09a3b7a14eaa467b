"""What a run that was given a tolerance records of it, so that it can be resumed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spatialsir import limits
from spatialsir.errors import finite, positive, whole
from spatialsir.problem.description import Data, list_of, table_of
from spatialsir.results.error import ErrorEstimate
from spatialsir.space.refinement import Parts

_MOST_TRIANGLES = 2 * limits.NODES


class Accuracy(NamedTuple):
    """The `parts` that the given domain's edges were cut into, and the `error` up to `until`."""

    tolerance: float
    parts: Parts
    until: float
    error: ErrorEstimate

    def stored(self) -> Data:
        """As a file's contents hold it. Parts by triangle are runs of equal ones."""
        parts = np.atleast_1d(self.parts)
        firsts = np.flatnonzero(np.diff(parts, prepend=0))
        return {
            "tolerance": self.tolerance,
            "parts": parts[firsts].tolist(),
            "repeats": np.diff(firsts, append=len(parts)).tolist(),
            "until": self.until,
            "error": dataclasses.asdict(self.error),
        }

    @classmethod
    def from_stored(cls, contents: Mapping[str, object]) -> Accuracy | None:
        """That of a file, if its run had a tolerance."""
        if "accuracy" not in contents:
            return None
        table = table_of(contents["accuracy"], "the stored accuracy")
        parts, repeats = (
            [whole(f"One of the stored {key}", each) for each in list_of(table[key], key)]
            for key in ("parts", "repeats")
        )
        if max(parts) > limits.NODES or sum(repeats) > _MOST_TRIANGLES:
            raise ValueError("its domain is refined beyond the limits")
        error = table_of(table["error"], "the stored error")
        halved_by = str(error.pop("halved_by"))
        shares = {key: finite(f"The stored {key}", value) for key, value in error.items()}
        return cls(
            tolerance=positive("The stored tolerance", table["tolerance"]),
            parts=parts[0] if len(parts) == 1 else np.repeat(parts, repeats),
            until=positive("The stored until", table["until"]),
            error=ErrorEstimate(**shares, halved_by=halved_by),
        )
