"""The arguments that several commands share, and their meaning."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from spatialsir.errors import InputError
from spatialsir.io.files import is_taken, located

if TYPE_CHECKING:
    from spatialsir.scenarios.results import Folder
    from spatialsir.scenarios.scenario import Scenario

Name = Annotated[
    str, Argument(metavar="NAME_OR_FILE", help="A bundled scenario or a scenario file.")
]
Result = Annotated[Path, Argument(metavar="RUN", help="A run.nc, or the folder that holds it.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The folder for the results. [default: below results]")
]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable.")
]
Until = Annotated[str | None, Option(metavar="DAY", help="The last day or date.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results.")]
Data = Annotated[Path | None, Option(metavar="FILE", help="The table of case counts.")]
Where = Annotated[
    list[str] | None, Option(metavar="FIELD=VALUE", help="Pick features. Repeatable.")
]
Crs = Annotated[str | None, Option(help="The CRS of the mesh or outline, such as EPSG:25831.")]
Unit = Annotated[str | None, Option(help="The unit of the mesh file: km, m, ft, mi or degrees.")]
MeshFile = Annotated[Path | None, Option(metavar="FILE", help="Run on this mesh.")]
Population = Annotated[Path | None, Option(metavar="FILE", help="A table or GeoTIFF of people.")]
PopulationCrs = Annotated[str | None, Option(help="The population's CRS, if its file has none.")]
PopulationColumn = Annotated[str | None, Option(help="The column that counts people.")]
Shown = Annotated[
    str | None, Option("--name", help="The compartment to show. [default: the infected]")
]

_RESULTS = ("run.nc", "summary.json", "totals.csv", "ensemble.nc")


def pairs(texts: list[str] | None, flag: str) -> list[tuple[str, str]]:
    """The names and values of a flag that was given as NAME=VALUE."""
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(f"{flag} is {text!r}. Write NAME=VALUE.")
    return [
        (name.strip(), value.strip())
        for name, _, value in (text.partition("=") for text in texts or ())
    ]


def number_or_text(text: str) -> Any:
    """A number if the text is one, and else the text: an expression or a date."""
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def numbers(text: str, flag: str) -> list[float]:
    """The numbers of "0.1,0.2,0.5", or of "0.1:0.5:9", which is nine from 0.1 to 0.5."""
    from spatialsir import limits

    try:
        if ":" not in text:
            return [float(each) for each in text.split(",")]
        first, last, count = map(float, text.split(":"))
        if count < 2 or not count.is_integer():
            raise ValueError(text)
    except ValueError:
        raise InputError(
            f"{flag} has {text!r}. Write numbers as 0.1,0.2,0.5 or as FIRST:LAST:COUNT."
        ) from None
    limits.check("members", count, limits.MEMBERS, "Use fewer values.")
    return [float(f"{first + (last - first) * i / (count - 1):.15g}") for i in range(int(count))]


def picked(where: list[str] | None) -> dict[str, list[str]] | None:
    """`--where` as the readers take it."""
    chosen: dict[str, list[str]] = {}
    for field, value in pairs(where, "--where"):
        chosen.setdefault(field, []).append(value)
    return chosen or None


def given(**values: Any) -> dict[str, Any]:
    """The values that are not None."""
    return {key: value for key, value in values.items() if value is not None}


def scenario_from(name: str, changes: list[str] | None, until: str | None = None) -> Scenario:
    """A scenario with `--set` and `--until` applied."""
    from spatialsir.scenarios.scenario import read_scenario

    values = {key: number_or_text(value) for key, value in pairs(changes, "--set")}
    scenario = read_scenario(name).with_parameters(**values)
    return scenario._changed({"solve": {"until": number_or_text(until)}}) if until else scenario


def check_free(path: Path, force: bool, remedy: str = "") -> None:
    """Refuse to replace a file unasked."""
    if is_taken(path) and not force:
        raise InputError(
            f"{path} already exists. Choose another with --out{remedy}, or replace it with --force."
        )


def results_folder(
    out: Path | None,
    name: str,
    force: bool,
    resume: bool = False,
    resumed: str = "",
    files: Iterable[str] = (),
) -> Folder:
    """A writable folder without earlier results, unless they are to be replaced or resumed.

    The `files` that the command will write are checked now, so that it does not stop half way.
    """
    from spatialsir.scenarios.results import Folder

    path = out or Path("results") / name
    force = force or bool(resume and located(path / resumed).is_file())
    for file in (*_RESULTS, *files):
        check_free(path / file, force, ", go on with --resume" * (file == resumed))
    nearest = next(each for each in located(path / "file").parents if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write to {path}: {nearest} is not a writable folder. "
            f"Choose another with --out."
        )
    return Folder(path, force)


def folder_of(result: Path) -> Path:
    """The folder of a stored run, given its file or that folder."""
    return result if located(result).is_dir() else result.parent
