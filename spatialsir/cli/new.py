"""`spatialsir new`."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spatialsir.cli import options
from spatialsir.cli.console import say
from spatialsir.cli.run import run_scenario
from spatialsir.errors import InputError, one_of


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="The scenario file to write.")],
    source: Annotated[
        str | None,
        Option("--from", metavar="NAME", help="The bundled scenario to copy. [default: mallorca]"),
    ] = None,
    outline: Annotated[
        Path | None, Option(metavar="FILE", help="GeoJSON, a shapefile or a GeoPackage.")
    ] = None,
    where: options.Where = None,
    size: Annotated[
        float | None, Option(help="The mesh size in km. [default: for 10,000 nodes]")
    ] = None,
    mesh: options.MeshFile = None,
    crs: options.Crs = None,
    unit: options.Unit = None,
    population: options.Population = None,
    population_crs: options.PopulationCrs = None,
    population_column: options.PopulationColumn = None,
    outbreak: Annotated[
        str | None, Option(metavar="PLACE", help="The town or district of the first cases.")
    ] = None,
    run: Annotated[
        bool, Option("--run", help="Also run it, with a movie if it has a map.")
    ] = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Write a commented scenario file, from a bundled one or for your own region."""
    from spatialsir.io.files import is_taken, located, replacing
    from spatialsir.scenarios import library, schema, templates

    began, file = time.perf_counter(), file if file.suffix else file.with_suffix(".toml")
    if is_taken(file) and not force:
        raise InputError(f"{file} already exists. Choose another name, or replace it with --force.")
    if sum(map(bool, (source, outline, mesh))) > 1:
        raise InputError(
            "--from, --outline and --mesh each say where the scenario takes place. Give one."
        )
    folder = options.results_folder(out, file.stem, force) if run else None
    people = population and options.given(
        file=templates.relative_to(file.parent, population),
        crs=population_crs,
        column=population_column,
    )
    domain = options.given(where=options.picked(where), size=size, crs=crs, unit=unit)
    if region := outline or mesh:
        domain = {
            "outline" if outline else "mesh": templates.relative_to(file.parent, region)
        } | domain
        located(file).parent.mkdir(parents=True, exist_ok=True)
        table = templates.for_region(located(file).parent, domain, people or None, outbreak)
    elif domain:
        raise InputError(
            f"--{next(iter(domain))} describes your own region. Give --outline or --mesh too."
        )
    else:
        known = library.bundled_scenarios()
        table = library.read_table(known[one_of("scenario", source or "mallorca", known)])
        table |= options.given(
            population=people, outbreaks=outbreak and [{"place": outbreak, "people": 10}]
        )
        table.pop("group")
    with replacing(file) as draft:
        draft.write_text(schema.as_toml(table), encoding="utf-8")
    say(f"Wrote {file}. Edit it as you like, then: spatialsir run {file}")
    if folder:
        run_scenario(
            options.scenario_from(str(file), None),
            folder,
            movie="gif" if "domain" in table else None,
            began=began,
        )
