"""The package's errors and warning, and the checks that raise them."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any

_REAL: Any = (float, int, numbers.Real)


class InputError(ValueError):
    """Something given to spatialsir cannot be used. The message says what, why and what to do."""


class SolverError(RuntimeError):
    """A run could not go on. The message gives the day, the cause and what to try."""


class SpatialsirWarning(UserWarning):
    """The work went ahead, but the result needs a second look."""


def warn(message: str) -> None:
    """Warn, pointing at the first line outside the package."""
    package = os.path.dirname(__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and (frame.f_code.co_filename.startswith(package) or _is_functools(frame)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpatialsirWarning, stacklevel=level)


def _is_functools(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == "functools"


def shown(value: object, most: int = 80) -> str:
    """A value as it should appear in a message: quoted if it is text, and never too long."""
    text = str(value) if isinstance(value, numbers.Number) else repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."


def listed(names: Iterable[object], most: int = 60) -> str:
    """Names joined for a message."""
    texts = [str(name)[:60] for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more if texts else "none"


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.55)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    place = f" in {where}" if where else ""
    return InputError(f"Unknown {kind} {shown(name)}{place}.{hint} Available: {listed(names)}.")


def one_of(kind: str, name: Any, known: Collection[str], where: str = "") -> str:
    """Return `name` if it is among `known`."""
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known, where)
    return name


def finite(what: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, _REAL):
        raise InputError(f"{what} is {shown(value)}, which is not a number. Give a number.")
    if abs(value) > 10**308 if isinstance(value, int) else not math.isfinite(value):
        raise InputError(f"{what} is {shown(value)}, which is not finite. Give a finite number.")
    return float(value)


def positive(what: str, value: Any) -> float:
    """Return `value` as a float above zero."""
    if (number := finite(what, value)) <= 0:
        raise InputError(f"{what} is {number:g}, but must be positive. Give a number above 0.")
    return number


def not_negative(what: str, value: Any) -> float:
    """Return `value` as a float of zero or more."""
    if (number := finite(what, value)) < 0:
        raise InputError(f"{what} is {number:g}, but cannot be negative. Give 0 or more.")
    return number


def share(what: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1."""
    if not 0 <= (number := finite(what, value)) <= 1:
        raise InputError(f"{what} is {number:g}, but is a share. Give a number from 0 to 1.")
    return number


def whole(what: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    number = finite(what, value)
    if number != int(number) or number < least:
        raise InputError(f"{what} is {number:g}. Give a whole number of at least {least}.")
    return int(value)


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import a module that one of the package's extras provides."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name}, from spatialsir's '{extra}' extra ({error}). "
            f'In the project folder, run: pip install ".[{extra}]"'
        ) from error


def checked_seed(seed: Any) -> int | None:
    """A seed for random numbers. None draws a fresh one."""
    return None if seed is None else whole("`seed`", seed, 0)
