"""The types of the package's arrays."""

from __future__ import annotations

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer]
Mask: TypeAlias = NDArray[np.bool_]
Objects: TypeAlias = NDArray[np.object_]  # Of text, mostly.
Number: TypeAlias = Array | float  # One for each site or member, or one for all.
# Type checkers read a bare `slice` as one of Any, and Python cannot subscript it yet.
Slice: TypeAlias = "slice[int | None, int | None, int | None]"

_Scalar = TypeVar("_Scalar", bound=np.generic)


def frozen(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """The array, made read-only."""
    array.flags.writeable = False
    return array
