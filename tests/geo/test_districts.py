"""Every district has a node and a border, on a mesh of its outline or on any other."""

import numpy as np
import pytest
import shapely
from outline_support import bordered, collection, district_at, geojson, quietly
from shapely import box
from support import rectangle

import spatialsir as ss

HALVES = {"West": box(0, 0, 4.2, 6), "East": box(4.2, 0, 10, 6)}


def bare(mesh):
    return ss.Mesh(mesh.points, mesh.triangles, crs=mesh.crs, unit="km")


def test_a_tiny_an_enclosed_and_an_offshore_district_each_hold_a_node():
    shapes = {
        "County": box(0, 0, 40, 40),
        "City": box(13.3, 17.1, 13.5, 17.3),  # No hole is cut for it.
        "Port": box(40, 20.3, 40.05, 20.35),
        "Rock": box(60, 5, 60.1, 5.1),
    }
    mesh = ss.mesh_outline(shapes, 8)
    assert set(mesh.districts) == set(shapes)
    for name in ("City", "Rock"):
        nodes = shapely.points(mesh.points[district_at(mesh) == name])
        assert shapely.dwithin(shapes[name], nodes, 1e-9).all()
    assert shapely.dwithin(shapes["Port"], shapely.points(mesh.points), 2)[
        district_at(mesh) == "Port"
    ].all()
    assert bordered(mesh, "County").area == pytest.approx(1600 - 0.04)
    assert mesh.quality()["bad_edges"] == 0


@pytest.mark.parametrize("size", [12, 60])
def test_virginia_has_all_its_counties_and_cities(samples, size):
    mesh = quietly(samples / "regions/virginia.geojson", size)
    assert len(mesh.districts) == len(mesh.borders) == 134
    assert mesh.area == pytest.approx(105_101, rel=0.005)


def test_a_finer_mesh_in_towns_keeps_its_districts():
    shapes = {**HALVES, "Dot": box(7.31, 2.21, 7.33, 2.23)}
    mesh = ss.mesh_outline(shapes, 1, population=lambda m: 1.0 + 99 * (district_at(m) == "Dot"))
    assert set(mesh.districts) == set(mesh.borders) == set(shapes)


def test_districts_that_lie_wholly_on_others_are_reported():
    shapes = {"All": box(0, 0, 10, 6), **HALVES}
    with pytest.warns(ss.SpatialsirWarning, match=r"wholly on others \(All\).*`where`"):
        ss.mesh_outline(shapes, 2)
    assert len(ss.mesh_outline(shapes, 2, where={"name": list(HALVES)}).districts) == 2
    assert len(quietly(dict.fromkeys("abcdefgh", box(0, 0, 1, 1)), 5).districts) == 8


def test_borders_are_thinned_but_stay_true_and_shared():
    y = np.linspace(0, 20, 5000)
    line = np.column_stack([10 + np.sin(y), y])
    shapes = {
        "West": shapely.Polygon([(0, 0), *line, (0, 20)]),
        "East": shapely.Polygon([(20, 0), *line, (20, 20)]),
    }
    mesh = ss.mesh_outline(shapes, 4)
    kept = [bordered(mesh, name) for name in shapes]
    assert shapely.get_num_coordinates(kept).max() < 500
    assert shapely.hausdorff_distance(kept, list(shapes.values())).max() < 0.02
    assert shapely.coverage_is_valid(kept, gap_width=0.1)
    assert ss.mesh_outline(shapes["West"], 4).borders == {}


def test_any_mesh_takes_districts_and_keeps_the_rest():
    plain = rectangle(10, 6, 0.5, towns={"Vila": (2, 3)})
    mesh = ss.with_districts(plain, {**HALVES, "Elsewhere": box(12, 0, 20, 6)})
    assert (district_at(mesh) == np.where(plain.points[:, 0] < 4.2, "West", "East")).all()
    assert (mesh.triangles == plain.triangles).all()
    assert (mesh.towns, plain.districts) == (plain.towns, ())
    assert bordered(mesh, "West").equals(HALVES["West"])


def test_a_district_between_the_nodes_takes_the_nearest():
    mesh = ss.with_districts(rectangle(10, 6, 1), {**HALVES, "Dot": box(7.1, 2.1, 7.2, 2.2)})
    assert mesh.points[district_at(mesh) == "Dot"].tolist() == [[7, 2]]


def test_too_few_nodes_are_reported():
    strips = {f"s{k}": box(k / 6, 0, (k + 1) / 6, 1) for k in range(6)}
    with pytest.warns(ss.SpatialsirWarning, match="2 of 6 districts are left out.*finer"):
        assert len(ss.with_districts(rectangle(1, 1, 1), strips).districts) == 4
    assert len(ss.with_districts(rectangle(1, 1, 0.25), strips).districts) == 6


def test_a_neighbour_that_the_edge_cuts_into_is_passed_over():
    shapes = {"Home": box(0, 0, 9.9, 6), "Abroad": box(9.9, 0, 30, 6)}
    assert ss.with_districts(rectangle(10, 6, 1), shapes).districts == ("Home",)
    shapes = {"Home": box(0, 0, 9.9, 6), "Beach": box(9.9, 0, 10.3, 6)}
    assert ss.with_districts(rectangle(10, 6, 1), shapes).districts == ("Beach", "Home")


def test_a_district_in_a_lake_is_off_the_mesh():
    mesh = ss.mesh_outline(box(0, 0, 10, 6) - box(3, 1, 7, 5), 1)
    shapes = {"Shore": box(0, 0, 10, 6), "Isle": box(4.8, 2.8, 5.2, 3.2)}
    assert ss.with_districts(mesh, shapes).districts == ("Shore",)


def test_a_region_finds_its_own_provinces_among_the_whole_country(samples):
    path = samples / "regions/italy_provinces.topo.json"
    mesh = quietly(path, 8, where={"reg_name": "Lombardia"})
    again = ss.with_districts(bare(mesh), path)
    assert len(again.districts) == 12
    assert (district_at(again) == district_at(mesh)).all()


def test_nodes_far_from_every_district_are_reported():
    with pytest.warns(ss.SpatialsirWarning, match=r"35 nodes, with 45% .* up to 5 km"):
        mesh = ss.with_districts(rectangle(10, 6, 1), {"West": box(0, 0, 5, 6)})
    assert mesh.districts == ("West",)


def test_degrees_are_placed_from_a_file_or_from_memory(tmp_path):
    shapes = {"Sud": box(2, 39, 3, 39.5), "Nord": box(2, 39.5, 3, 40)}
    plain = ss.mesh_outline(box(2.4, 39.4, 2.6, 39.6), 2, crs=4326)
    world = {**shapes, "Far side": box(90, -1, 95, 1)}  # The mesh's CRS cannot show it.
    parallel = plain.project(lon=2.5, lat=39.5)[1]
    clear = np.abs(plain.points[:, 1] - parallel) > 0.1
    expected = np.where(plain.points[:, 1] > parallel, "Nord", "Sud")
    for outline in (geojson(tmp_path / "a.geojson", world), collection(world)):
        assert (district_at(ss.with_districts(plain, outline)) == expected)[clear].all()
    with pytest.raises(ss.InputError, match="No feature.*crs='EPSG:4326'"):
        ss.with_districts(plain, shapes)
    assert ss.with_districts(plain, shapes, crs="EPSG:4326").districts == ("Nord", "Sud")


def test_a_mesh_without_a_crs_takes_only_its_own_km(tmp_path):
    in_km = geojson(tmp_path / "km.geojson", HALVES)
    assert ss.with_districts(rectangle(10, 6, 1), in_km).districts == ("East", "West")
    degrees = geojson(tmp_path / "degrees.geojson", {"Vila": box(2.8, 39.5, 3.2, 39.9)})
    with pytest.raises(ss.InputError, match="mesh has no CRS"):
        ss.with_districts(rectangle(50, 50, 5), degrees)  # The numbers happen to lie on it.
    flat = rectangle(10, 6, 1)
    points = flat.points + np.array([495, 4390])
    with pytest.raises(ss.InputError, match="mesh has no CRS.*crs='EPSG:25831'"):
        ss.with_districts(ss.Mesh(points, flat.triangles), degrees)
    placed = ss.Mesh(points, flat.triangles, crs="EPSG:25831", unit="km")
    assert ss.with_districts(placed, degrees).districts == ("Vila",)


def test_mistakes_are_named():
    mesh = rectangle(2, 2, 1)
    with pytest.raises(ss.InputError, match="no names"):
        ss.with_districts(mesh, box(0, 0, 2, 2))
    with pytest.raises(ss.InputError, match="not a Mesh"):
        ss.with_districts("mallorca", HALVES)
    with pytest.raises(ss.InputError, match="`layer` is for a file"):
        ss.with_districts(mesh, HALVES, layer="towns")
