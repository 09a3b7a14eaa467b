"""`spatialsir mesh`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from spatialsir.cli import options
from spatialsir.cli.console import say, say_rows, say_written
from spatialsir.io.files import located


def command(
    outline: Annotated[
        Path, Argument(metavar="OUTLINE", help="GeoJSON, a shapefile or a GeoPackage.")
    ],
    size: Annotated[float, Option(help="The edge length in km.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The .msh file to write. [default: OUTLINE.msh]")
    ] = None,
    where: options.Where = None,
    crs: options.Crs = None,
    name: Annotated[
        str | None, Option(metavar="FIELD", help="The field that names the districts.")
    ] = None,
    layer: Annotated[str | None, Option(help="The GeoPackage's layer.")] = None,
    population: Annotated[
        Path | None, Option(metavar="FILE", help="Make the mesh finer where these people are.")
    ] = None,
    population_crs: options.PopulationCrs = None,
    population_column: options.PopulationColumn = None,
    force: options.Force = False,
) -> None:
    """Mesh an outline, report the mesh's quality and draw it."""
    from spatialsir import plot
    from spatialsir.io.meshes import write_mesh
    from spatialsir.scenarios.building import region_of
    from spatialsir.scenarios.results import Folder
    from spatialsir.space.mesh import Mesh

    out = out or Path(f"{outline.stem}.msh")
    for path in (out, out.with_suffix(".png")):
        options.check_free(path, force)
    domain = options.given(
        outline=str(outline),
        size=size,
        where=options.picked(where),
        crs=crs,
        name=name,
        layer=layer,
    )
    people = (
        options.given(file=str(located(population)), crs=population_crs, column=population_column)
        if population
        else None
    )
    mesh, density = region_of(domain | {"finer_in_towns": bool(people)}, people, Path())
    assert isinstance(mesh, Mesh)
    folder, quality = Folder(out.parent, force), mesh.quality()
    write_mesh(mesh, folder.file(out.name))
    folder.picture(out.with_suffix(".png").name, plot.mesh(mesh, density))
    say(f"{mesh.size:,} nodes and {quality['triangles']:,} triangles over {mesh.area:,.6g} km²")
    say_rows(
        [
            ("CRS", str(mesh.crs)),
            ("Districts", str(len(mesh.districts))),
            (
                "Edges",
                "{shortest_edge:.3g} to {longest_edge:.3g} km, with a median of "
                "{median_edge:.3g}".format(**quality),
            ),
            ("Angles", "{smallest_angle:.1f}° to {largest_angle:.1f}°".format(**quality)),
            ("Edges that break positivity", str(quality["bad_edges"])),
        ]
    )
    say_written(folder.path, folder.written)
