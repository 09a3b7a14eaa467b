"""A run in the formats of other tools."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from spatialsir import limits
from spatialsir.errors import InputError, positive
from spatialsir.io.files import replacing
from spatialsir.io.rasters import Grid, write_raster
from spatialsir.io.writing import write_csv
from spatialsir.solver.conventions import variable_names
from spatialsir.solver.run import Run
from spatialsir.space import projection
from spatialsir.space.domain import Array
from spatialsir.space.mesh import Mesh
from spatialsir.space.sampling import interpolation


def frame_file(frame: int) -> str:
    """Where a frame of a ParaView series goes, beside its .pvd file."""
    return f"frames/{frame:06d}.vtu"


def to_paraview(run: Run, path: Path) -> None:
    """A .pvd file that lists one .vtu for each frame, in a folder beside it."""
    import meshio

    domain = run._domain("A ParaView series")
    points = domain.points.reshape(domain.size, -1)
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    cells = (
        {"triangle": domain.triangles} if isinstance(domain, Mesh) else {"line": domain._edges.ends}
    )
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for frame, t in enumerate(run.t.tolist()):
        name = frame_file(frame)
        values = dict(zip(variable_names(run.names), run._state(frame), strict=True))
        with replacing(path.parent / name) as draft:
            meshio.vtu.write(draft, meshio.Mesh(points, cells, point_data=values))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=name)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def to_geotiff(run: Run, path: Path, name: str, pixel: float | None) -> None:
    """One density, per km², with a band for each frame and pixels `pixel` km wide."""
    mesh, row = run.problem.domain, run._row(name)
    if not isinstance(mesh, Mesh) or mesh.crs is None:
        raise InputError(
            "A GeoTIFF needs a run on a mesh with a CRS. "
            "Give the mesh a crs, or export to ParaView."
        )
    pixel = (
        float(f"{mesh._spacing / 2:.1g}") if pixel is None else positive("The pixel size", pixel)
    )
    limits.check(
        "pixels",
        np.prod(np.ptp(mesh.points, axis=0) / pixel + 2),
        limits.PIXELS,
        "Use larger pixels, in km.",
    )
    limits.check("bands", len(run.t), 65_535, "Save less often with `every`.")
    low, high = np.floor(mesh.points.min(axis=0) / pixel), np.ceil(mesh.points.max(axis=0) / pixel)
    width, height = (high - low).astype(int).tolist()
    grid = Grid(np.array([low[0], high[1]]) * pixel, np.diag([pixel, -pixel]), mesh.crs)
    inside, weights = interpolation(
        mesh, grid.positions(np.indices((height, width)).reshape(2, -1).T[:, ::-1] + 0.5)
    )

    def bands() -> Iterator[Array]:
        for frame in range(len(run.t)):
            band = np.full(height * width, np.nan)
            band[inside] = weights @ run._field(row, frame)
            yield band.reshape(height, width)

    unit, labels = projection.km_per_unit(mesh.crs), [f"{name} on day {t:g}" for t in run.t]
    write_raster(
        path,
        Grid(grid.origin / unit, grid.steps / unit, mesh.crs),
        bands(),
        labels,
        (height, width),
    )


def to_district_table(run: Run, path: Path) -> None:
    """A row for each saved time and district, with a column for each compartment and named flow."""
    totals = {name: run.total(name, by="district").ravel() for name in run.names}
    level = "district name" if "district" in totals else "district"
    index = pd.MultiIndex.from_product(
        [run.t, run._domain("A table").districts], names=["t", level]
    )
    write_csv(pd.DataFrame(totals, index), path)
