"""A scenario as a commented file. The standard library's tomllib only reads."""

from __future__ import annotations

import datetime
import json
import re

from spatialsir.problem.description import list_of, table_of
from spatialsir.scenarios.library import Table
from spatialsir.scenarios.schema import KEYS, PLAIN_VALUES, REPEATED_SECTIONS

_BARE_KEY = r"[A-Za-z0-9_-]+"


def as_toml(table: Table) -> str:
    """The text of a scenario's file."""
    # KEYS has the plain values first, as TOML needs: after a header they would join its section.
    blocks = ["\n".join(_block(key, table[key])) for key in KEYS if key in table]
    return "\n\n".join(blocks) + "\n"


def _block(key: str, value: object) -> list[str]:
    lines = [f"# {KEYS[key]}"]
    if key in PLAIN_VALUES:
        lines.append(f"{key} = {_value(value)}")
    elif key in REPEATED_SECTIONS:
        for section in list_of(value, key):
            lines += [f"[[{key}]]", *_assignments(table_of(section, key))]
    else:
        lines += [f"[{key}]", *_assignments(table_of(value, key))]
    return lines


def _assignments(table: Table) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in table.items()]


def _key(text: str) -> str:
    return text if re.fullmatch(_BARE_KEY, text) else _value(text)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    # TOML spells text, finite numbers and booleans as JSON does.
    return json.dumps(value, ensure_ascii=False)
