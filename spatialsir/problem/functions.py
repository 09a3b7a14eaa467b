"""Users' Python functions, which are always of position, as values at the nodes."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, warn
from spatialsir.models.parameters import OfPosition

_FOR_TIME = "For a value that changes in time, give Schedule(days, values) or an expression of t."
_NAMES_OF_TIME = ("time", "times", "day", "days", "date", "week", "ts", "tt")
_CURVE_LIBRARIES = ("scipy.interpolate", "numpy.polynomial")


def sampled(
    what: str, function: OfPosition, coordinates: Mapping[str, Array], may_change: bool
) -> object:
    """A function's values at the nodes. `may_change` says that a schedule could stand here too."""
    advice = _FOR_TIME if may_change else "Give the value on day 0."
    if not coordinates:
        raise InputError(
            f"{what} is a function, which is taken to be of position, but there is no domain. "
            f"{advice}"
        )
    arguments = _arguments(function, len(coordinates))
    is_curve = _is_curve(function)
    if arguments is None or "t" in arguments or (is_curve and len(coordinates) > 1):
        raise InputError(
            f"{what} must be a function of ({', '.join(coordinates)}) on this domain. {advice}"
        )
    if may_change and (is_curve or any(each.lower() in _NAMES_OF_TIME for each in arguments)):
        warn(
            f"{what} is taken to be a function of position, not of time. {_FOR_TIME} "
            "If position is meant, pass it as lambda x: f(x)."
        )
    try:
        return function(*coordinates.values())
    except (TypeError, ValueError):  # It may be written for one point at a time.
        pass
    try:
        return np.vectorize(function, otypes=[float])(*coordinates.values())
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} is a function of position, and fails on this domain: {error} {advice}"
        ) from error


def _arguments(function: OfPosition, count: int) -> list[str] | None:
    """The names that so many arguments would take, or None if it cannot take them."""
    try:
        return list(inspect.signature(function).bind(*range(count)).arguments)
    except TypeError:
        return None
    except ValueError:  # Some built-in functions have no signature.
        return []


def _is_curve(function: OfPosition) -> bool:
    """Whether it is a library's curve through data, whose one variable could be anything."""
    if isinstance(function, functools.partial):
        return function.func is np.interp
    return isinstance(function, np.poly1d) or type(function).__module__.startswith(_CURVE_LIBRARIES)
