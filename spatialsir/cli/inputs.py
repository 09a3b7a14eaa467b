"""Options as the sections of a scenario file, so that a flag means just what its key does."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from spatialsir.cli.parsing import number_or_text, pairs
from spatialsir.io.files import located
from spatialsir.scenarios.library import Table, relative_to

if TYPE_CHECKING:
    from spatialsir.scenarios.definition import Definition


def scenario_from(
    name: str, changes: list[str] | None = None, until: str | None = None
) -> Definition:
    """A scenario with --set and --until applied."""
    from spatialsir.scenarios.definition import read_definition

    values = {pair.name: number_or_text(pair.value) for pair in pairs(changes, "--set")}
    scenario = read_definition(name).with_parameters(values)
    if until:
        return scenario.changed({"solve": {"until": number_or_text(until)}})
    return scenario


def domain_section(
    *,
    outline: Path | None = None,
    mesh: Path | None = None,
    where: list[str] | None = None,
    size: float | None = None,
    crs: str | None = None,
    unit: str | None = None,
    name: str | None = None,
    layer: str | None = None,
    folder: Path | None = None,
) -> Table:
    """[domain] from the options of the same names. Files are named from `folder`, if given."""
    return _given(
        outline=_file_name(outline, folder),
        mesh=_file_name(mesh, folder),
        where=_picked(where),
        size=size,
        crs=crs,
        unit=unit,
        name=name,
        layer=layer,
    )


def population_section(
    file: Path | None, crs: str | None, column: str | None, folder: Path | None = None
) -> Table | None:
    """[population] from --population and its two companions, if there is such a file."""
    if file is None:
        return None
    return _given(file=_file_name(file, folder), crs=crs, column=column)


def _file_name(path: Path | None, folder: Path | None) -> str | None:
    """An option's path starts from the working folder, but a scenario's from its own."""
    if path is None:
        return None
    return str(located(path)) if folder is None else relative_to(folder, path)


def _picked(where: list[str] | None) -> dict[str, list[str]] | None:
    """--where as the readers take it: the values that each field may have."""
    chosen: dict[str, list[str]] = {}
    for field, value in pairs(where, "--where"):
        chosen.setdefault(field, []).append(value)
    return chosen or None


def _given(**values: object) -> Table:
    return {key: value for key, value in values.items() if value is not None}
