"""A few sites that stand for all, where checking each would cost as much as the run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialsir.arrays import Array, Integers

_EVENLY_SPREAD = 200


def sample_sites(fields: Sequence[Array]) -> Integers:
    """Those at which some field is least or most, and others throughout, without any twins."""
    size = len(fields[0])
    extremes = [find(field) for field in fields for find in (np.argmin, np.argmax)]
    sites = np.array([*extremes, *range(0, size, 1 + size // _EVENLY_SPREAD)])
    values = np.array([field[sites] for field in fields])
    order = np.lexsort(values)
    differs = np.diff(values[:, order], prepend=np.nan).any(axis=0)
    return np.asarray(sites[order[differs]])
