"""Spelling an option for a message in the words of the interface in use.

One option is `decimal=','` in Python, `decimal = "," in [data]` in a scenario, and a flag on the
command line. The scenario reader and the commands say which holds while they call the library.
"""

from __future__ import annotations

import contextlib
import datetime
import json
import shlex
import tomllib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import NamedTuple


class _Interface(NamedTuple):
    """The section being read, if any, and the flag for each "section.key" on the command line.

    A `place` names a table that is no section, whose keys --with cannot set.
    """

    section: str | None = None
    flags: Mapping[str, str] | None = None
    place: str | None = None


_PYTHON = _Interface()
_interface: ContextVar[_Interface] = ContextVar("interface", default=_PYTHON)


@contextlib.contextmanager
def _using(interface: _Interface) -> Iterator[None]:
    token = _interface.set(interface)
    try:
        yield
    finally:
        _interface.reset(token)


def as_keys_of(section: str) -> contextlib.AbstractContextManager[None]:
    """Within this, options are the keys of a scenario's section, such as "data"."""
    return _using(_interface.get()._replace(section=section, place=None))


def as_keys_in(place: str) -> contextlib.AbstractContextManager[None]:
    """Within this, options are the keys of a lesser table, such as "the schedule"."""
    return _using(_interface.get()._replace(section="", place=place))


def as_flags(flags: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Within this, the sections come from flags. A key without its own is set by --with."""
    return _using(_interface.get()._replace(flags=flags))


def option(name: str, value: object = ..., *, section: str | None = None) -> str:
    """How the user sets an argument of the function at work, as in f"Give {option('crs', 4326)}."

    Without a value it is only named. An argument of another function needs that one's `section`.
    """
    interface = _interface.get()
    if interface.section is None:
        return f"`{name}`" if value is ... else f"{name}={value!r}"
    place = None if section else interface.place
    table = place or section or interface.section
    if interface.flags is not None and (not place or f"{place}.{name}" in interface.flags):
        return _flag(f"{table}.{name}", value, interface.flags)
    key = f"`{name}`" if value is ... else f"{name} = {_as_toml(value)}"
    return f"{key} in {place}" if place else f"{key} in [{table}]"


def in_python() -> bool:
    """Whether the user called the library directly, and so can be told to call a function."""
    return _interface.get().section is None


def value_of(text: str) -> object:
    """What --with makes of a value: that of TOML if it is one, and else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _flag(key: str, value: object, flags: Mapping[str, str]) -> str:
    if key not in flags:
        return f"--with {_quoted(f'{key}={_for_with(value)}')}"
    if value is ... or value is True:
        return flags[key]
    if isinstance(value, Mapping):
        return " ".join(f"{flags[key]} {_quoted(f'{k}={v}')}" for k, v in value.items())
    if isinstance(value, list):
        return " ".join(f"{flags[key]} {_quoted(str(each))}" for each in value)
    return f"{flags[key]} {_quoted(str(value))}"


def _for_with(value: object) -> str:
    if value is ...:
        return "..."
    return value if isinstance(value, str) and value_of(value) == value else _as_toml(value)


def _quoted(text: str) -> str:
    """Double quotes work in the shells of Windows too, where nothing in them is special."""
    if shlex.quote(text) == text:
        return text
    return shlex.quote(text) if set(text) & set('"$`\\!') else f'"{text}"'


def _as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_as_toml(key)} = {_as_toml(each)}" for key, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False, default=str)
