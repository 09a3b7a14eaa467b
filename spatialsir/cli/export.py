"""`spatialsir export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import say
from spatialsir.errors import InputError, one_of


def command(
    result: options.Result,
    to: Annotated[
        str,
        Option(
            metavar="paraview|geotiff|csv", help="A ParaView series, a GeoTIFF, or CSV by district."
        ),
    ],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder to write to. [default: export beside RUN]"),
    ] = None,
    name: Annotated[
        str | None, Option(help="The compartment for the GeoTIFF. [default: the last infected one]")
    ] = None,
    pixel: Annotated[
        float | None, Option(help="The GeoTIFF's pixel size in km. [default: half the mesh's]")
    ] = None,
    force: options.Force = False,
) -> None:
    """Write a stored run in a format that other tools open."""
    from spatialsir.models.model import network_of
    from spatialsir.results import export
    from spatialsir.results.opening import open_run
    from spatialsir.results.run import Run

    one_of("format", to, ["paraview", "geotiff", "csv"])
    run, folder = open_run(result), out or options.folder_of(result) / "export"
    if not isinstance(run, Run):
        raise InputError(f"{result} is of a discrete model, which has no map. Use its totals.csv.")
    name = one_of(
        "name",
        name or (network_of(run.problem.model).infected_people or run.names[:1])[-1],
        run.names,
    )
    path = folder / {"paraview": "run.pvd", "geotiff": f"{name}.tif", "csv": "by-district.csv"}[to]
    options.check_free(path, force)
    for frame in range(len(run.t)) if to == "paraview" else ():
        options.check_free(folder / export.frame_file(frame), force)
    if to == "geotiff":
        export.to_geotiff(run, path, name, pixel)
    else:
        (export.to_paraview if to == "paraview" else export.to_district_table)(run, path)
    say(f"Wrote {path}")
