"""Finding and reading scenario files. This module needs no numerical library."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path
from typing import Any

from spatialsir import limits
from spatialsir.errors import InputError, one_of, shown, unknown
from spatialsir.io.files import PathLike, bundled, decoded, located, read_bytes

FORMAT_VERSION = 1
Table = dict[str, Any]
_SWAPPED_WHOLE = ("domain", "population", "diffusion")


def bundled_scenarios() -> dict[str, Path]:
    """The bundled scenario files by name."""
    return dict(sorted((path.stem, path) for path in bundled("data", "scenarios").glob("*.toml")))


def locate(name_or_path: PathLike) -> Path:
    """A scenario file, given its path or the name of a bundled one."""
    text = os.fspath(name_or_path)
    if os.path.isfile(text) or text.endswith(".toml") or len(Path(text).parts) > 1:
        return located(text)
    if text not in (known := bundled_scenarios()):
        raise unknown("scenario", text, known)
    return known[text]


def merged(base: Table, changes: Table) -> Table:
    """Changes laid over a scenario: key by key within a section, and whole below that."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = base[key] | value if both_tables and key not in _SWAPPED_WHOLE else value
    return result


def read_table(path: Path) -> Table:
    """A scenario file's contents, over those of the bundled scenario that it `extends`."""
    text = decoded(read_bytes(path, limits.SCENARIO_BYTES), path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Correct it; text needs quotation marks."
        ) from None
    version = table.get("version")
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path} has the version {shown(version)}. "
            f"Start it with the line: version = {FORMAT_VERSION}"
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this spatialsir reads up to "
            f"{FORMAT_VERSION}. Upgrade spatialsir."
        )
    if "extends" not in table:
        return table
    known = bundled_scenarios()
    base = read_table(known[one_of("scenario", table.pop("extends"), known, str(path))])
    return merged(
        {key: value for key, value in base.items() if key not in ("title", "variants")}, table
    )
