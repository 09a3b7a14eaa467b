import zipfile

import numpy as np
import pytest
import shapely
from outline_support import geojson, quietly
from support import people

import spatialsir as ss


@pytest.mark.parametrize("seed", range(40))
def test_random_outlines(seed):
    """Spiky stars with lakes, and tangles that cross themselves."""
    random = np.random.default_rng(seed)
    count = random.integers(4, 60)
    angles = np.sort(random.uniform(0, 2 * np.pi, count))
    shape = shapely.Polygon(
        random.uniform(1, 10, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    shape = (
        shapely.Polygon(random.uniform(0, 10, (9, 2)))
        if seed % 4 == 0
        else shape.buffer(0) - shapely.Point(random.normal(0, 2, 2)).buffer(1)
    )
    mesh = quietly(shape, random.uniform(0.3, 2))
    assert mesh.area == pytest.approx(shapely.make_valid(shape, method="structure").area, rel=0.01)
    assert mesh.quality()["bad_edges"] == 0


def test_a_narrow_neck_stays_open_and_an_islet_is_reported():
    land = shapely.union_all(
        [
            shapely.box(0, 0, 5, 5),
            shapely.box(5, 2, 7, 2.02),
            shapely.box(7, 0, 12, 5),
            shapely.box(20, 0, 20.1, 0.1),
        ]
    )
    with pytest.warns(ss.SpatialsirWarning, match=r"islets.*1 of them"):
        mesh = ss.mesh_outline(land, 1.0)
    run = ss.solve(
        ss.Problem(ss.Model(["U"], []), {"U": "x < 5"}, domain=mesh, diffusion=1),
        1e5,
        every=1e5,
        dt=1e3,
    )
    np.testing.assert_allclose(run["U"][-1], run.total("U")[0] / mesh.area, rtol=1e-6)


def test_features_become_districts_and_where_picks_them(tmp_path):
    path = geojson(
        tmp_path / "a.geojson",
        {"Sóller": shapely.box(2, 39, 2.1, 39.1), "Deià": shapely.box(2.1, 39, 2.3, 39.1)},
    )
    mesh = ss.mesh_outline(path, 0.5)
    assert (mesh.crs, mesh.districts) == ("EPSG:32631", ("Deià", "Sóller"))
    assert mesh.integrate(1, by_district=True) == pytest.approx([192.2, 96.1], rel=0.02)
    assert mesh.quality()["median_edge"] == pytest.approx(0.5, rel=0.1)
    assert ss.mesh_outline(path, 1, where={"NAME": "soller"}).districts == ("Sóller",)


def test_geojson_in_another_crs_or_with_heights(tmp_path):
    square = {"a": shapely.force_3d(shapely.box(5e5, 44e5, 5.1e5, 44.1e5), 30)}
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25831"}}
    assert ss.mesh_outline(
        geojson(tmp_path / "a.json", square, crs=named), 2
    ).area == pytest.approx(100)
    with pytest.raises(ss.InputError, match="CRS"):
        ss.mesh_outline(geojson(tmp_path / "a.json", square), 2)
    assert ss.mesh_outline(tmp_path / "a.json", 2, crs=25831).area == pytest.approx(100)


def test_mistakes_are_named(tmp_path, monkeypatch):
    country = geojson(tmp_path / "a.geojson", {"a": shapely.box(-9, 36, 3, 43)})
    with pytest.raises(ss.InputError, match=r"about [\d,]{14,} nodes.*limit is 5,000,000"):
        ss.mesh_outline(country, 0.001)
    with pytest.raises(ss.InputError, match="swapped"):
        ss.mesh_outline(geojson(tmp_path / "b.geojson", {"a": shapely.box(35, 139, 36, 140)}), 5)
    country.write_text(country.read_text()[:-20])
    with pytest.raises(ss.InputError, match="cut short"):
        ss.mesh_outline(country, 50)
    monkeypatch.setitem(__import__("sys").modules, "pyogrio", None)
    with pytest.raises(ss.InputError, match=r"\[gis\]"):
        ss.mesh_outline(country.rename(tmp_path / "a.gpkg"), 50)


def test_the_mesh_is_finer_where_people_are():
    mesh = ss.mesh_outline(
        shapely.box(-10, -10, 10, 10),
        1,
        population=lambda m: np.exp(-(m.points**2).sum(axis=1) / 8),
    )
    distance = np.linalg.norm(mesh.points, axis=1)
    assert mesh.mass[distance < 2].mean() < mesh.mass[(distance > 7) & (distance < 9)].mean() / 4
    assert mesh.quality()["bad_edges"] == 0


@pytest.mark.parametrize(
    ("name", "where", "size", "area"),
    [
        ("spain_island_provinces.geojson", {"name": "Illes Balears"}, 1.5, 5013),
        ("spain_island_provinces.geojson", {"name": "Las Palmas"}, 1.5, 4093),
        ("north_carolina.shp", None, 6, 127_032),
    ],
)
def test_real_regions_mesh_and_run(samples, name, where, size, area):
    if name.endswith(".shp"):
        pytest.importorskip("pyogrio")
    mesh = quietly(samples / "regions" / name, size, where=where)
    outbreak = ss.Outbreak(x=mesh.points[0, 0], y=mesh.points[0, 1], people=1, radius=size)
    run = ss.solve(
        ss.Problem(
            ss.models.sir(0.3, 0.1),
            {"S": 100},
            domain=mesh,
            diffusion=size**2,
            outbreaks=[outbreak],
        ),
        30,
    )
    assert people(run) == pytest.approx(100 * area, rel=0.01)
    assert min(run[each].min() for each in "SIR") >= 0


def test_a_zipped_shapefile_with_and_without_its_crs(samples, tmp_path):
    pytest.importorskip("pyogrio")
    for name, suffixes in {"whole.zip": "shp shx dbf prj", "bare.zip": "shp shx dbf"}.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for suffix in suffixes.split():
                archive.write(samples / f"regions/north_carolina.{suffix}", f"counties/nc.{suffix}")
    assert len(quietly(tmp_path / "whole.zip", 8).districts) == 100
    with pytest.raises(ss.InputError, match="no CRS"):
        ss.mesh_outline(tmp_path / "bare.zip", 8)
