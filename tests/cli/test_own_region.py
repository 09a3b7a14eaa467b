"""From a user's own outline, census and counts to a run and a fit, by the commands alone."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import spatialsir as ss

BOXES = {"Oest": (2.8, 39.5, 2.9, 39.6), "Est": (2.9, 39.5, 3.0, 39.6)}
NEW = "new own.toml --outline land.geojson --size 2 --population people.csv"


@pytest.fixture
def spatialsir(cli):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "english": english},
            "geometry": shapely.geometry.mapping(shapely.box(*box)),
        }
        for (name, box), english in zip(BOXES.items(), ["West", "East"], strict=True)
    ]
    Path("land.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    Path("people.csv").write_text("district,people\nOest,60000\nEst,20000\n")
    return lambda line, status=0: cli(*shlex.split(line), status=status)


def written():
    return tomllib.loads(Path("own.toml").read_text("utf-8"))


def infected_by_district():
    problem = ss.read_scenario("own.toml").problem
    totals = problem.domain.integrate(problem.initial_state["I"], by_district=True)
    return dict(zip(problem.domain.districts, totals.tolist(), strict=True))


@pytest.mark.parametrize("east", ["est", "2.98,39.55", "'lat=39.55, lon=2.98'"])
def test_every_outbreak_is_seeded(spatialsir, east):
    spatialsir(f"{NEW} --outbreak Oest --outbreak {east}")
    infected = infected_by_district()
    assert sum(infected.values()) == pytest.approx(20)
    assert min(infected.values()) > 5


def test_outbreaks_in_a_copy_of_a_bundled_scenario(spatialsir):
    spatialsir("new own.toml --outbreak Inca --outbreak 3.2,39.57")
    infected = infected_by_district()
    assert [infected["Inca"], infected["Manacor"]] == pytest.approx([10, 10], rel=0.05)


def test_the_name_of_the_districts_can_be_chosen(spatialsir):
    spatialsir("new own.toml --outline land.geojson --size 2 --name english --outbreak East")
    assert list(infected_by_district()) == ["East", "West"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--size 3", "--size is given 2 times. Only the last, 3, is used"),
        ("--with solve.until=5 --with solve.until=6", "solve.until twice"),
        ("--data-column cases", "--data-column does nothing without --data"),
        ("--out here", "--out does nothing without --run"),
    ],
)
def test_no_flag_is_dropped_in_silence(spatialsir, flags, said):
    assert said in spatialsir(f"{NEW} {flags}")


def test_a_remedy_is_a_flag_or_a_key_and_both_work(spatialsir):
    Path("people.csv").write_text("district;people\nOest;60.000\nEst;20.000\n")
    flag = re.findall(r"--with \S+decimal=,", spatialsir(NEW, status=2))[0]
    assert not Path("own.toml").exists()
    spatialsir(f"{NEW} {flag}")
    problem = ss.read_scenario("own.toml").problem
    assert problem.domain.integrate(sum(problem.initial_state.values())) == pytest.approx(80_000)

    key = 'decimal = ","'
    Path("own.toml").write_text(Path("own.toml").read_text("utf-8").replace(key, ""), "utf-8")
    assert f"{key} in [population]" in spatialsir("run own.toml", status=2)


def test_a_plain_mesh_gets_districts_from_an_outline(spatialsir):
    mesh = ss.mesh_outline(shapely.box(2.8, 39.5, 3.0, 39.6), 2, crs="EPSG:4326")
    ss.write_mesh(mesh, "plain.msh")
    line = "new own.toml --mesh plain.msh --outbreak Est"
    assert "--districts" in spatialsir(f"{line} --name english", status=2)
    spatialsir(f"{line} --districts land.geojson --population people.csv")
    problem = ss.read_scenario("own.toml").problem
    people = problem.domain.integrate(sum(problem.initial_state.values()), by_district=True)
    assert people == pytest.approx([20_000, 60_000], rel=1e-12)


def twin_counts(spatialsir):
    """New cases a day by district, from a known rate of contact."""
    spatialsir(f"{NEW} --outbreak Oest --with solve.until=20 --with parameters.beta=0.4")
    run = ss.read_scenario("own.toml").run()
    new = np.diff(run.total("infection", by="district"), axis=0)
    dates = pd.date_range("2021-05-02", periods=len(new), name="date")
    return pd.DataFrame(new, dates, run.problem.domain.districts).round(3)


def long_table(counts):
    table = counts.assign(Unknown=1.0).cumsum().melt(var_name="zone", ignore_index=False)
    return table.rename(columns={"value": "total_cases"}).assign(tests=7)


def test_a_fit_by_district_finds_the_rate_of_a_twin(spatialsir):
    long_table(twin_counts(spatialsir)).to_csv("cases.csv")
    said = spatialsir(f"{NEW} --outbreak Oest --data cases.csv --force")
    assert "'total_cases' for a running total in each district" in said
    assert "No district is called Unknown" in said
    spatialsir("fit own.toml --out fitted")
    values = json.loads(Path("fitted/summary.json").read_text())["values"]
    assert values["beta_1"] == pytest.approx(0.4, rel=0.02)
    assert Path("fitted/fit-by-district.png").stat().st_size

    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("Unknown", "Menorca"))
    complaint = spatialsir("fit own.toml --with data.without=[]", status=2)
    assert 'without = ["Menorca"] in [data]' in complaint


def test_other_shapes_of_table_are_recognised(spatialsir):
    counts = twin_counts(spatialsir)
    counts.iloc[::2] /= 2  # New cases go up and down, as running totals do not.
    line = f"{NEW} --data cases.csv --force"

    counts.add_prefix("Province of ").to_csv("cases.csv")
    assert "the table for the new cases since the row before in each district" in spatialsir(line)
    assert {each["place"] for each in written()["outbreaks"]} == {"Oest", "Est"}

    counts.set_axis(["ill", "dead"], axis=1).to_csv("cases.csv")
    assert "--data-column ill" in spatialsir(line, status=2)
    assert "in the whole region" in spatialsir(f"{line} --data-column ill")
    assert "D" not in written()["fit"]["estimate"]


def test_a_run_of_the_first_release_resumes_on_its_own_density(cli):
    fixtures = Path(__file__).parents[1] / "fixtures"
    shutil.copytree(fixtures, ".", dirs_exist_ok=True)
    Path("kept").mkdir()
    shutil.copy("run-v1.nc", "kept/run.nc")
    stored = ss.open_run("run-v1.nc")
    people = pd.read_csv("people.csv")
    people.iloc[0, -1] += 1
    people.to_csv("people.csv", index=False)
    until = stored.t[-1] + 2
    said = cli("run", "scenario-v1.toml", "--out", "kept", "--resume", "--until", until)
    assert "goes on with its own" in said
    resumed = ss.open_run("kept")
    assert resumed.t[-1] == until
    assert np.array_equal(resumed["S"][: len(stored.t)], stored["S"])
