"""Tables of people by district: their names, their rows and their totals."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from support import rectangle

import spatialsir as ss
from spatialsir.names import Gazetteer

FLAT = rectangle(6, 2, 1)


def strips(*names):
    """Districts side by side. The last is a single node."""
    labels = np.array(names, object)[np.minimum(FLAT.points[:, 0] // 2, len(names) - 2).astype(int)]
    labels[-1] = names[-1]
    return ss.Mesh(FLAT.points, FLAT.triangles, districts=labels.tolist())


MESH = strips("Alt", "Baix", "Cim")
RIGHT = {"Alt": 512, "Baix": 700, "Cim": 90_000}
ROWS = "Alt,512\nBaix,700\nCim,90000\n"


def counts(source, mesh=MESH, **options):
    density = ss.read_population(source, mesh, **options)
    totals = mesh.integrate(density, by_district=True)
    return pytest.approx(dict(zip(mesh.districts, totals, strict=True)), rel=1e-12)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "people.csv").write_text(text, encoding="utf-8")
        return tmp_path / "people.csv"

    return save


@pytest.mark.parametrize(
    "source",
    [
        RIGHT,
        pd.Series(RIGHT),
        pd.Series(RIGHT, name="2021").rename_axis("province") * 1.0,
        pd.Series(RIGHT).to_frame("inhabitants"),
        pd.DataFrame({"district": list(RIGHT), "people": list(RIGHT.values())}),
        {"district": list(RIGHT), "people": list(RIGHT.values())},
        pd.concat({"men": pd.Series(RIGHT) / 4, "women": 3 * pd.Series(RIGHT) / 4}),
    ],
)
def test_tables_in_memory(source):
    assert counts(source) == RIGHT


@pytest.mark.parametrize(
    "text",
    [
        f"district,people\n{ROWS}Total,91212\n",
        f"district,people\nThe Island,91212\n{ROWS}",
        f"district,people\n{ROWS},91212\n",
        f"district,people\n,-\n{ROWS}",
        f"district,people\nAlt,91212\n{ROWS}",
        "district,people\nAlt,500\nBaix,700\nAlt,12\nCim,90000\n",
        "district,people\nAlt,500\nAlt,12\nAlt Total,512\nBaix,700\nCim,90000\nGrand Total,91212\n",
        "district,sex,people\nAlt,m,256\nAlt,f,256\nBaix,m,300\nBaix,f,400\nCim,f,90000\n",
        "district,sex,people\nAlt,T,512\nAlt,M,500\nAlt,F,12\nBaix,T,700\nCim,F,90000\n",
        "district,urban,people\nAlt,t,500\nAlt,f,12\nBaix,t,700\nCim,f,90000\n",
        "district,birth_year,people\nAlt,1990,500\nAlt,1991,12\nBaix,1990,700\nCim,1991,90000\n",
        "town,code,district,people\nAlt,1,Alt,500\nCim,2,Alt,12\nA,3,Baix,699\nB,4,Baix,1\n"
        "Baix,5,Cim,90000\n",
        "parish,district,people\nAll Saints,Alt,500\nSuma,Alt,12\nA,Baix,700\nB,Cim,90000\n",
        "census tract,district,people\n1,Alt,500\n2,Alt,12\n3,Baix,700\n4,Cim,90000\n",
        "district,people\n07 - Alt,512\nProvince of Baix,700\nCÍM (CM),90000\n",
    ],
)
def test_rows_add_up_and_totals_are_passed_over(saved, text):
    assert counts(saved(text)) == RIGHT


def test_random_strata_with_all_their_margins():
    rng = np.random.default_rng(0)
    for _ in range(5):
        index = pd.MultiIndex.from_product(
            [list(RIGHT), ["men", "women"], ["0-19", "20-64", "65+"]]
        )
        table = pd.Series(rng.integers(0, 9999, 18), index).rename_axis(["area", "sex", "age"])
        table = table.reset_index(name="people")
        right = table.groupby("area").people.sum().to_dict()
        for column, label in [("sex", "Both sexes"), ("age", "All ages"), ("area", "Total")]:
            others = [name for name in ("area", "sex", "age") if name != column]
            margin = table.groupby(others, as_index=False).people.sum().assign(**{column: label})
            table = pd.concat([table, margin], ignore_index=True)
        assert counts(table.sample(frac=1, random_state=rng)) == right


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"district,people\n{ROWS}Fora,40\n", r"40 people .* no district for their rows \(Fora\)"),
        (f"district,people\n{ROWS}Fora,40\nAll of it,91252\n", r"^40 people"),
        ("district,people\nAlt,256\nAlt,256\nBaix,700\nCim,90000\n", "256 people repeat"),
        (
            "district,age,people\nAlt,x,512\nAlt,a,500\nAlt,b,12\nBaix,x,700\nCim,x,90000\n",
            "512 people in all are each the sum",
        ),
        (
            "district,age,people\nAlt,Total,512\nAlt,65+,90\nBaix,Total,700\nCim,Total,90000\n",
            "512 people, but their parts hold 90",
        ),
    ],
)
def test_what_is_left_out_or_doubtful_is_reported(saved, text, message):
    with pytest.warns(ss.SpatialsirWarning, match=message):
        assert counts(saved(text)) == RIGHT


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (
            "district,year,people\nAlt,2020,1\nAlt,2021,512\nBaix,2021,700\nCim,2021,90000\n",
            r"where=\{'year': '2021'\}",
            {"where": {"year": "2021"}},
        ),
        (
            "county,state,people\nAlt,MD,1\nAlt,VA,512\nBaix,VA,700\nCim,VA,90000\n",
            r"different districts of one name.*where=\{'state': 'VA'\}",
            {"where": {"state": "VA"}},
        ),
        (
            "home,work,people\nAlt,Cim,512\nBaix,Alt,700\nCim,Baix,90000\n",
            "by='home'",
            {"by": "home"},
        ),
    ],
)
def test_remedies_work(saved, text, message, remedy):
    with pytest.raises(ss.InputError, match=message):
        counts(saved(text))
    assert counts(saved(text), **remedy) == RIGHT


@pytest.mark.parametrize(
    ("source", "mesh", "message"),
    [
        ({"Alt": 1, "Baix": 2}, MESH, "no row for the mesh's districts Cim. Add a row"),
        ({"Alt": 1, "Biax": 2, "Cim": 3}, MESH, "'Biax' may be 'Baix'"),
        (RIGHT | {"Alt County": 5}, MESH, "both 'Alt' and 'Alt County'"),
        (RIGHT, strips("Alt city", "Alt County", "Cim"), "any of the districts Alt County, Alt c"),
        ({"Alt city": 1, "Cim": 2}, strips("Alt County", "Cim"), "no row for .* Alt County"),
        (RIGHT, FLAT, "the mesh has no districts"),
        ({"A": 1}, MESH, "no names of the mesh's districts"),
        (dict.fromkeys(RIGHT, 0), MESH, "counts 0 people"),
        (RIGHT | {"Alt": None}, MESH, "not a number"),
        ([1, 2, 3], MESH, "not a census"),
        ({}, MESH, "empty"),
    ],
)
def test_mismatches_name_their_cause(source, mesh, message):
    with pytest.raises(ss.InputError, match=message):
        ss.read_population(source, mesh)


def test_a_district_far_smaller_than_a_triangle_keeps_its_people():
    town = shapely.box(4.2, 4.2, 4.3, 4.3)
    mesh = ss.mesh_outline({"Land": shapely.box(0, 0, 10, 10) - town, "Town": town}, 3)
    right = {"Land": 300, "Town": 25_000}
    assert counts(right, mesh) == right
    assert counts({"x": [4.1, 4.25], "y": [4.2, 4.25], "people": [300, 25_000]}, mesh) == right


def test_namesakes_are_told_apart_by_another_column(saved):
    mesh = strips("Alt (0159)", "Alt (0760)", "Cim")
    table = saved("code,name,people\n760,Alt,5\n159,Alt,8\n3,Cim,2\n")
    assert counts(table, mesh) == {"Alt (0159)": 8, "Alt (0760)": 5, "Cim": 2}


def test_a_namesake_beyond_the_region_is_not_added(saved):
    text = "name,geoid,people\nAlt,11,512\nBaix,12,700\nCim,13,90000\nFora,21,1\nAlt,22,3\n"
    with pytest.raises(ss.InputError, match=r"differ in 'geoid' \(11, 22\).*Remove the rows"):
        counts(saved(text))


def test_names_as_other_publishers_write_them():
    names = ["Lodi", "Monza e della Brianza", "Bolzano/Bozen", "Carson City", "Łódź", "07"]
    names += ["Western Rural", "Richmond (city)", "Richmond (County)", "Mora", "Móra", "Ward 1"]
    gazetteer = Gazetteer(names)
    for label, meant in {
        "Provincia di Lodi": ["Lodi"],
        "ITC49 - Lodi": ["Lodi"],
        "Lodi Vecchio": [],
        "MONZA-BRIANZA": ["Monza e della Brianza"],
        "P.A. Bolzano": ["Bolzano/Bozen"],
        "Carson City, Nevada": ["Carson City"],
        "Lodz": ["Łódź"],
        "7": ["07"],
        "WesternRural": ["Western Rural"],
        "Richmond County, Virginia": ["Richmond (County)"],
        "Richmond": ["Richmond (city)", "Richmond (County)"],
        "Móra": ["Móra"],
        "MORA": ["Mora", "Móra"],
        "Ward 11": [],
        "": [],
    }.items():
        assert [names[index] for index in gazetteer.candidates(label)] == meant, label


def test_a_broken_table_gives_an_input_error_and_nothing_else(saved):
    rng = np.random.default_rng(1)
    junk = ["", "Total", "Alt", "-1", "1e308", "0", "2021", "T", "nan", "1e-300", "(", "3.5"]
    tables = [
        "district,sex,people\nAlt,m,5\nAlt,f,6\nBaix,m,7\nCim,f,9",
        "name,x,y,people\nA,1,1.3,5\nB,3,0.2,6\nC,6.2,2,7\nD,9,1,9",
        "x,y,people\n0,0,5\n1,0,6\n0,1,7\n1,1,9",
    ]
    for text in tables * 25:
        cells = np.array([line.split(",") for line in text.split("\n")], object)
        cells.flat[rng.integers(cells.size, size=2)] = rng.choice(junk, 2).tolist()
        with warnings.catch_warnings(action="ignore", category=ss.SpatialsirWarning):
            try:
                density = ss.read_population(saved("\n".join(map(",".join, cells))), MESH)
            except ss.InputError:
                continue
        assert np.isfinite(density).all() and density.min() >= 0


def test_lombardys_provinces(samples):
    outline = samples / "regions/italy_provinces.topo.json"
    with warnings.catch_warnings(action="ignore", category=ss.SpatialsirWarning):
        mesh = ss.mesh_outline(outline, 15, where={"reg_name": "Lombardia"})
    table = samples / "regions/lombardy_province_population.csv"
    assert counts(table, mesh) == pd.read_csv(table, index_col=0).population.to_dict()


@pytest.mark.parametrize(
    ("label", "index"),
    [("15 Coruña, A", 0), ("26 Rioja (La)", 1), ("Western Area", 2), ("Orleans, LA", 3)],
)
def test_an_article_may_come_last_beside_a_code(label, index):
    assert Gazetteer(["A Coruña", "La Rioja", "Western", "Orleans"]).candidates(label) == [index]
