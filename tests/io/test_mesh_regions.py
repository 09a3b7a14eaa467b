"""Districts and borders from the regions that mesh files mark."""

import struct

import numpy as np
import pytest
import shapely
from support import rectangle

import spatialsir as ss

# Three unit squares in a row. Each is a surface of two triangles.
POINTS = [(x, y) for y in (0, 1) for x in range(4)]
SURFACES = {s: [(s, s + 1, s + 5), (s, s + 5, s + 4)] for s in (1, 2, 3)}


def gmsh(version, binary, groups, names):
    """A file as Gmsh saves it, in which `groups` gives the surfaces of each physical tag."""

    def row(kinds, *values):
        text = " ".join(map(str, values)) + "\n"
        return struct.pack("<" + kinds, *values) if binary else text.encode()

    tags = {s: [tag for tag, surfaces in groups.items() if s in surfaces] for s in SURFACES}
    named = [f'2 {tag} "{name}"\n' for tag, name in names.items()] + ['1 1 "coast"\n']
    sections = {
        "MeshFormat": f"{version} {binary} 8\n".encode() + (b"\1\0\0\0\n" if binary else b""),
        "PhysicalNames": f"{len(named)}\n{''.join(named)}".encode(),
    }
    if version == 2.2:
        cells = [(t, s, *c) for s in SURFACES for c in SURFACES[s] for t in tags[s] or [0]]
        nodes = [row("iddd", i, *point, 0) for i, point in enumerate(POINTS, 1)]
        heads = [(2, 1, 2, i) if binary else (i, 2, 2) for i in range(1, len(cells) + 1)]
        elements = [row("9i", *head, *cell) for head, cell in zip(heads, cells, strict=True)]
        sections["Nodes"] = b"8\n" + b"".join(nodes)
        sections["Elements"] = b"%d\n" % len(cells) + b"".join(elements)
    else:
        entities = row("4Q", 1, 1, 3, 0) + row("i3dQ", 1, 0, 0, 0, 0)
        entities += row("i6dQiQii", 1, *[0] * 6, 1, 1, 2, 1, -1)
        elements = row("4Q", 3, 6, 1, 6)
        for s, own in tags.items():
            entities += row(f"i6dQ{len(own)}iQi", s, *[0] * 6, len(own), *own, 1, 1)
            elements += row("3iQ", 2, s, 2, 2) + b"".join(row("4Q", s, *c) for c in SURFACES[s])
        nodes = row("4Q3iQ", 1, 8, 1, 8, 2, 1, 0, 8) + row("8Q", *range(1, 9))
        nodes += b"".join(row("3d", *point, 0) for point in POINTS)
        sections |= {"Entities": entities, "Nodes": nodes, "Elements": elements}
    return b"".join(b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())


def enclosed(rings):
    shape = shapely.Polygon()
    for ring in rings:
        shape = shape.symmetric_difference(shapely.Polygon(ring))
    return shape


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize(
    ("groups", "names", "spans"),
    [
        ({1: [1], 7: [2, 3]}, {1: "Port Sóller"}, {"Port Sóller": (0, 1), "7": (1, 3)}),
        ({1: [1, 2, 3], 2: [1, 2], 3: [3]}, {1: "all"}, {"2": (0, 2), "3": (2, 3)}),
        ({1: [1, 2, 3], 2: [3]}, {1: "shire", 2: "town"}, {"shire": (0, 2), "town": (2, 3)}),
        ({5: [1]}, {5: "town"}, {"town": (0, 1), "other": (1, 3)}),
        ({1: [1, 2], 2: [2, 3]}, {}, {"1": (0, 2), "2": (2, 3)}),
        ({1: [1, 2, 3], 2: [1, 2, 3]}, {1: "land"}, {}),
        ({}, {}, {}),
    ],
    ids=["named", "and all", "nested", "part", "overlapping", "only all", "none"],
)
def test_physical_surfaces_are_districts(tmp_path, version, binary, groups, names, spans):
    (tmp_path / "a.msh").write_bytes(gmsh(version, binary, groups, names))
    mesh = ss.read_mesh(tmp_path / "a.msh")
    assert (mesh.area, set(mesh.districts), set(mesh.borders)) == (3, set(spans), set(spans))
    for name, (west, east) in spans.items():
        assert enclosed(mesh.borders[name]).equals(shapely.box(west, 0, east, 1))
        x = mesh.points[mesh.district_of == mesh.districts.index(name), 0]
        assert west <= x.min() <= x.max() <= east


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 0), (4.1, 1)])
def test_a_broken_file_is_refused_or_keeps_a_border_for_each_district(tmp_path, version, binary):
    whole, random = gmsh(version, binary, {1: [1, 2], 2: [2]}, {1: "a"}), np.random.default_rng(2)
    for place in random.integers(len(whole), size=50):
        byte = bytes([random.choice(list(b"-039 \0\xff"))])
        (tmp_path / "a.msh").write_bytes(whole[:place] + byte + whole[place + 1 :])
        try:
            mesh = ss.read_mesh(tmp_path / "a.msh")
        except (ss.InputError, ss.SpatialsirWarning):
            continue
        assert set(mesh.borders) == set(mesh.districts)


def labelled(path, grid, labels):
    nodes = "".join(f"{x} {y} 0\n" for x, y in grid.points)
    cells = "".join(f"{a} {b} {c} {k}\n" for a, b, c, k in np.c_[grid.triangles + 1, labels])
    freefem = f"{grid.size} {len(labels)} 0\n{nodes}{cells}"
    medit = f"MeshVersionFormatted 2 Dimension 2 Vertices {grid.size}\n{nodes}"
    medit += f"Triangles {len(labels)}\n{cells}End\n"
    path.write_text(freefem if path.suffix == ".msh" else medit)
    return path


@pytest.mark.parametrize("seed", range(6))
def test_any_labels_get_a_node_each_and_borders_around_their_triangles(tmp_path, seed):
    grid, random = rectangle(5, 4, 1), np.random.default_rng(seed)
    labels = random.choice(3, len(grid.triangles), p=[0.7, 0.15, 0.15])
    labels[random.choice(len(labels), 5, replace=False)] = np.arange(10, 15)
    mesh = ss.read_mesh(labelled(tmp_path / ["a.msh", "a.mesh"][seed % 2], grid, labels), unit="m")
    assert set(mesh.districts) == set(map(str, labels))
    for index, name in enumerate(mesh.districts):
        own = mesh.triangles[labels == int(name)]
        assert set(np.flatnonzero(mesh.district_of == index)) <= set(own.ravel())
        land = shapely.union_all(shapely.polygons(mesh.points[own]))
        assert enclosed(mesh.borders[name]).symmetric_difference(land).area < 1e-15


def test_labels_that_outnumber_their_nodes_are_no_districts(tmp_path):
    grid = rectangle(5, 4, 1)
    in_the_west = grid.points[grid.triangles, 0].max(axis=1) <= 3
    for labels in (np.arange(40), np.arange(1, 41) * in_the_west):
        assert ss.read_mesh(labelled(tmp_path / "a.msh", grid, labels)).districts == ()
