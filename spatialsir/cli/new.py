"""`spatialsir new`."""

from __future__ import annotations

import time
from pathlib import Path

from spatialsir.cli import inputs, options, outputs
from spatialsir.cli.console import say
from spatialsir.cli.running import run_scenario
from spatialsir.errors import InputError
from spatialsir.io.files import is_taken, located, replacing
from spatialsir.scenarios.library import Table, bundled_table, without


def command(
    file: options.NewFile,
    source: options.Source = None,
    outline: options.OutlineFile = None,
    where: options.Where = None,
    size: options.OptionalSize = None,
    mesh: options.MeshFile = None,
    crs: options.Crs = None,
    unit: options.Unit = None,
    population: options.Population = None,
    population_crs: options.PopulationCrs = None,
    population_column: options.PopulationColumn = None,
    outbreak: options.Outbreak = None,
    run: options.AlsoRun = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Write a commented scenario file, from a bundled one or for your own region."""
    from spatialsir.scenarios.writing import as_toml

    began = time.perf_counter()
    if not file.suffix:
        file = file.with_suffix(".toml")
    if is_taken(file) and not force:
        raise InputError(f"{file} already exists. Choose another name, or replace it with --force.")
    if sum(map(bool, (source, outline, mesh))) > 1:
        raise InputError(
            "--from, --outline and --mesh each say where the scenario takes place. Give one."
        )
    folder = outputs.results_folder(out, file.stem, force) if run else None
    people = inputs.population_section(population, population_crs, population_column, file.parent)
    domain = inputs.domain_section(
        outline=outline, mesh=mesh, where=where, size=size, crs=crs, unit=unit, folder=file.parent
    )
    if outline or mesh:
        table = _for_own_region(located(file).parent, domain, people, outbreak)
    elif domain:
        flag = next(iter(domain))
        raise InputError(f"--{flag} describes your own region. Give --outline or --mesh too.")
    else:
        table = _copy_of(source or "mallorca", people, outbreak)
    with replacing(file) as draft:
        draft.write_text(as_toml(table), encoding="utf-8")
    say(f"Wrote {file}. Edit it as you like, then: spatialsir run {file}")
    if folder:
        movie = "gif" if "domain" in table else None
        run_scenario(inputs.scenario_from(str(file)), folder, movie=movie, began=began)


def _for_own_region(folder: Path, domain: Table, people: Table | None, place: str | None) -> Table:
    from spatialsir.scenarios.templates import for_region

    folder.mkdir(parents=True, exist_ok=True)  # The sections name their files from there.
    return for_region(folder, domain, people, place)


def _copy_of(name: str, people: Table | None, place: str | None) -> Table:
    table = without(bundled_table(name), "group")
    if people:
        table["population"] = people
    if place:
        table["outbreaks"] = [{"place": place, "people": 10}]
    return table
