"""Reading and writing mesh files."""

from __future__ import annotations

import lzma
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from spatialsir.arrays import Array
from spatialsir.errors import InputError, warn
from spatialsir.io.files import (
    PathLike,
    bundled,
    decoded,
    existing,
    is_island,
    read_bytes,
    replacing,
    unicode_encoding,
)
from spatialsir.io.formats import gmsh, plain, vtk, xdmf
from spatialsir.io.formats.raw import RawMesh
from spatialsir.space.assembly import signed_areas
from spatialsir.space.mesh import Mesh, mesh_grid

FORMATS = (
    "Gmsh 2.2 and 4.1 (.msh), FreeFEM (.msh), Medit (.mesh), Triangle (.node with .ele), "
    "VTK (.vtk), VTU (.vtu) and XDMF (.xdmf)"
)
_DAMAGE = (ValueError, LookupError, TypeError, OverflowError, SyntaxError, OSError, RecursionError)


def read_mesh(path: PathLike, *, crs: Any = None, unit: str | None = None) -> Mesh:
    """Read a mesh from Gmsh, FreeFEM, Medit, Triangle, VTK, VTU or XDMF.

    The names "mallorca" and "gran-canaria" give the bundled islands.

    Coordinates stay as written unless the file or the caller gives a `crs` or a `unit`, which mean
    what they do for `Mesh`. Quadrilaterals are split, higher-order cells keep their corners, and
    unused nodes and repeated cells are dropped.
    """
    path = bundled("meshes", f"{path}.msh") if is_island(path) else existing(path)
    try:
        return _as_mesh(_parsed(path), crs, unit)
    except InputError as error:
        raise InputError(f"Cannot use the mesh in {path}. {error}") from None
    except (*_DAMAGE, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"Cannot read the mesh in {path}, which is damaged or cut short: {str(error)[:200]}. "
            "Save or download it again."
        ) from error


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write a mesh as a Gmsh .msh file in km, with its CRS, districts and towns."""
    if Path(path).suffix.lower() != ".msh":
        raise InputError(
            f"Cannot write {path}: only Gmsh's format keeps a CRS and districts. Use .msh."
        )
    notes: dict[str, Any] = {
        "crs": mesh.crs,
        "unit": None if mesh_grid(mesh).doubt_about_unit else "km",
        "towns": mesh.towns,
    }
    if mesh.districts:
        notes |= {"districts": mesh.districts, "district_of_node": mesh.district_of.tolist()}
    with replacing(path) as draft:
        draft.write_bytes(gmsh.as_text(mesh.points, mesh.triangles, notes).encode())


def _content(path: Path) -> bytes:
    content = read_bytes(path)
    return decoded(content, path).encode() if unicode_encoding(content) else content


def _parsed(path: Path) -> RawMesh:
    if path.suffix.lower() in (".node", ".ele"):
        return plain.read_triangle(
            *(_content(path.with_suffix(each)) for each in (".node", ".ele"))
        )
    content = _content(path)
    head = content[:4000]
    if b"$MeshFormat" in head:
        return gmsh.read(content)
    if b"meshversionformatted" in head.lower():
        return plain.read_medit(content)
    if head.lower().startswith(b"# vtk datafile"):
        return vtk.read_legacy(content)
    if re.search(rb"<VTKFile[^>]*[\"']UnstructuredGrid", head):
        return vtk.read_xml(content)
    if b"<Xdmf" in head:
        return xdmf.read(content, path.parent)
    if path.suffix.lower() == ".msh" and re.match(rb"\s*\d+\s+\d+\s+\d+\s", head):
        return plain.read_freefem(content)
    raise InputError(f"It is in none of the formats that spatialsir reads: {FORMATS}. Convert it.")


def _triangles(points: Array, polygons: Array) -> Array:
    """Polygons cut into fans, and a quadrilateral along its better diagonal."""
    corners = polygons.shape[1]
    if corners == 4:
        polygons = np.where(
            _cut_other_way(points, polygons)[:, None], np.roll(polygons, 1, axis=1), polygons
        )
    fans = np.concatenate([polygons[:, [0, k, k + 1]] for k in range(1, corners - 1)])
    signs = np.sign(signed_areas(points, fans)).reshape(corners - 2, -1)
    if (np.ptp(signs, axis=0) == 2).any():
        raise InputError("It has a polygon that is twisted or not convex. Save it as triangles.")
    repeats_a_node = (fans == np.roll(fans, 1, axis=1)).any(axis=1)
    return fans[~repeats_a_node] if corners > 3 else fans


def _cut_other_way(points: Array, quads: Array) -> Array:
    at = points[quads] @ [1, 1j]
    turn = np.angle((np.roll(at, 1, axis=1) - at) * np.conj(np.roll(at, -1, axis=1) - at))
    area = signed_areas(points, quads[:, :3]) + signed_areas(points, quads[:, [0, 2, 3]])
    angles = (turn * np.sign(area)[:, None]) % (2 * np.pi)
    return np.asarray(angles[:, 1] + angles[:, 3] > np.pi + 1e-9)


def _as_mesh(raw: RawMesh, crs: Any, unit: str | None) -> Mesh:
    if raw.has_volumes:
        raise InputError("It is a 3-D volume mesh. Give a 2-D mesh of a flat region.")
    polygons = [cells for cells in raw.polygons if cells.size]
    if not polygons:
        raise InputError(
            "It has no 2-D cells, neither triangles nor quadrilaterals. Mesh its surface first."
        )
    if any(cells.min() < 0 or cells.max() >= len(raw.points) for cells in polygons):
        raise ValueError("a cell refers to a node that is not there")
    if not (np.abs(raw.points) < 1e100).all():
        raise ValueError("a coordinate is not a finite number")
    triangles = np.concatenate([_triangles(raw.points[:, :2], cells) for cells in polygons])
    used, triangles = np.unique(triangles, return_inverse=True)
    notes, points = raw.notes, raw.points[used]
    districts = None
    if "districts" in notes:
        districts = np.array(notes["districts"])[np.array(notes["district_of_node"])[used]].tolist()
    relief = (
        np.ptp(points[:, 2:]) / np.ptp(points[:, :2], axis=0).max(initial=1e-300)
        if points.shape[1] > 2
        else 0
    )
    known = {"crs": notes.get("crs") if crs is None else crs, "unit": unit or notes.get("unit")}
    try:
        mesh = Mesh(
            points[:, :2],
            triangles.reshape(-1, 3),
            districts=districts,
            towns=notes.get("towns"),
            **known,
        )
    except InputError as error:
        if relief > 1e-6 and re.search("overlap|no area", str(error)):
            raise InputError(
                "It is a curved 3-D surface, such as a sphere, not a flat region. "
                "Project it onto a map first."
            ) from None
        raise
    if 0.2 < relief < 5:  # Far more than that is height in another unit, as metres over degrees.
        warn(
            "The mesh is not flat. Its z coordinates are left out, and it is taken as seen from "
            "above."
        )
    return mesh
