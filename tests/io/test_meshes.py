import json

import meshio
import numpy as np
import pytest
from support import rectangle, two_districts

import spatialsir as ss

CAUSES = {
    "no 2-D cells": "no 2-D cells",
    "a sphere": "sphere",
    "$Nodes": "Nodes section is empty",
    "volume": "volume",
}


def test_the_samples(samples):
    expected = json.loads((samples / "meshes/expected.json").read_text())
    assert len(expected) > 30
    for name, answer in expected.items():
        if "refuse" in answer:
            with pytest.raises(
                ss.InputError,
                match=next(v for k, v in CAUSES.items() if answer["refuse"].startswith(k)),
            ):
                ss.read_mesh(samples / "meshes" / name)
            continue
        mesh = ss.read_mesh(samples / "meshes" / name)
        assert (mesh.size, len(mesh.triangles), mesh.area) == (
            answer["nodes"],
            answer["triangles"],
            pytest.approx(answer["area"], rel=1e-8),
        ), name
    assert ss.read_mesh(samples / "meshes/ww3_limon_ll.msh", unit="degrees").area == pytest.approx(
        1.41, rel=0.01
    )


# A clockwise triangle, a quadrilateral that is not convex, and a node that nothing uses.
POINTS = np.array([[0, 0, 0], [9, 9, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0], [-1, 0, 0]], float)
CELLS = [("triangle", np.array([[0, 5, 4]])), ("quad", np.array([[2, 3, 4, 0]]))]
WRITERS = {
    "text.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=False),
    "binary.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2"),
    "medit.mesh": meshio.medit.write,
    "old.vtk": lambda path, mesh: meshio.vtk.write(path, mesh, "4.2", binary=False),
    "new.vtk": meshio.vtk.write,
    "zlib.vtu": meshio.vtu.write,
    "lzma.vtu": lambda path, mesh: meshio.vtu.write(
        path, mesh, compression="lzma", header_type="UInt64"
    ),
    "plain.vtu": lambda path, mesh: meshio.vtu.write(path, mesh, compression=None),
    "text.vtu": lambda path, mesh: meshio.vtu.write(path, mesh, binary=False),
    "hdf.xdmf": meshio.xdmf.write,
    "inline.xdmf": lambda path, mesh: meshio.xdmf.write(path, mesh, data_format="XML"),
    "freefem.msh": lambda path, _: path.write_text(
        "5 3 1\n0 0 1\n2 0 1\n.5 .5 1\n0 2 1\n-1 0 1\n1 5 4 0\n1 2 3 0\n1 3 4 0\n1 2 1\n"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_refused_or_still_makes_sense(name, tmp_path):
    path, random = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path, meshio.Mesh(POINTS, CELLS))
    whole, mesh = path.read_bytes(), ss.read_mesh(path)
    assert (mesh.size, len(mesh.triangles), mesh.area) == (5, 3, pytest.approx(2))
    for place in range(0, len(whole), 1 + len(whole) // 150):
        for cut, content in enumerate(
            [whole[:place] + random.bytes(1) + whole[place + 1 :], whole[:place]]
        ):
            path.write_bytes(content)
            try:
                area = ss.read_mesh(path).area
            except (ss.InputError, ss.SpatialsirWarning):
                continue
            assert area == pytest.approx(2) if cut else area > 0


def test_gmsh_4_with_sparse_tags_and_parametric_nodes(tmp_path):
    nodes = "1 3 5 90\n2 1 1 3\n90\n5\n7\n0 0 0 0 0\n2 0 0 1 0\n0 3 0 0 1"
    sections = {"MeshFormat": "4.1 0 8", "Nodes": nodes, "Elements": "1 1 1 1\n2 1 2 1\n1 5 7 90"}
    text = "".join(f"${name}\n{body}\n$End{name}\n" for name, body in sections.items())
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "a.msh").write_text(text, encoding, newline="\r\n")
        assert ss.read_mesh(tmp_path / "a.msh").area == 3
    (tmp_path / "a.msh").write_text(text + text[text.index("$Elements") :])
    with pytest.raises(ss.InputError, match="repeated sections"):
        ss.read_mesh(tmp_path / "a.msh")


def test_triangle_files(tmp_path):
    (tmp_path / "a.node").write_text("# by hand\n3 2 1 1\n0 0 0 7 1\n1 2 0 7 1\n2 0 3 7 1\n")
    (tmp_path / "a.ele").write_text("1 3 0\n0 0 1 2\n")
    assert ss.read_mesh(tmp_path / "a.ele", unit="m").area == pytest.approx(3e-6)


def test_another_format_gets_the_list(tmp_path):
    (tmp_path / "a.stl").write_text("solid a\nendsolid\n")
    with pytest.raises(ss.InputError, match=r"Gmsh.*FreeFEM.*XDMF"):
        ss.read_mesh(tmp_path / "a.stl")


@pytest.mark.parametrize(
    "mesh", [two_districts(["$EndNodes", 'Sóller "alt"']), rectangle(1, 1, 0.5)], ids=repr
)
def test_writing_keeps_everything(mesh, tmp_path):
    ss.write_mesh(mesh, tmp_path / "a.msh")
    again = ss.read_mesh(tmp_path / "a.msh")
    assert (again.crs, again.districts, again.towns) == (mesh.crs, mesh.districts, mesh.towns)
    np.testing.assert_array_equal(again.points[again.triangles], mesh.points[mesh.triangles])
    assert not mesh.districts or (again.district_of == mesh.district_of).all()
