"""Spelling an option for a message in the words of the interface in use.

One option is `decimal=','` in Python, `decimal = "," in [data]` in a scenario, and a flag on the
command line. The scenario reader and the commands say which holds while they call the library.
"""

from __future__ import annotations

import contextlib
import json
import shlex
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import NamedTuple


class _Interface(NamedTuple):
    """The section being read, if any, and the flag for each "section.key" on the command line."""

    section: str | None = None
    flags: Mapping[str, str] | None = None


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
    return _using(_interface.get()._replace(section=section))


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
    section = section or interface.section
    if interface.flags is not None:
        return _flag(f"{section}.{name}", value, interface.flags)
    key = f"`{name}`" if value is ... else f"{name} = {_as_toml(value)}"
    return f"{key} in [{section}]"


def _flag(key: str, value: object, flags: Mapping[str, str]) -> str:
    if key not in flags:
        written = "..." if value is ... else value if isinstance(value, str) else _as_toml(value)
        return f"--with {_quoted(f'{key}={written}')}"
    if value is ...:
        return flags[key]
    if isinstance(value, Mapping):
        return " ".join(f"{flags[key]} {_quoted(f'{k}={v}')}" for k, v in value.items())
    return f"{flags[key]} {_quoted(str(value))}"


def _quoted(text: str) -> str:
    """Double quotes work in the shells of Windows too, where nothing in them is special."""
    if shlex.quote(text) == text:
        return text
    return shlex.quote(text) if set(text) & set('"$`\\!') else f'"{text}"'


def _as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_as_toml(key)} = {_as_toml(each)}" for key, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    return json.dumps(value, ensure_ascii=False, default=str)
