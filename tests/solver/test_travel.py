import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixing_support import (
    FLOWS,
    RESIDENTS,
    TOWNS,
    ages,
    by_town,
    cells,
    in_order,
    integrated,
    problem_on,
    sir_by_hand,
    towns,
    travel_matrix,
    trips,
)
from scipy import sparse
from support import order_of, rectangle

import spatialsir as ss

TIGHT = {"rtol": 1e-10}


def in_towns(run, name, **options):
    return in_order(run.problem.domain, run.total(name, by="district", **options))


def test_the_reference_epidemic_in_mallorcas_areas(samples):
    areas = ss.read_places(samples / "travel/mallorca_areas.csv", name="id")
    names = pd.read_csv(samples / "travel/mallorca_areas.csv").set_index("name")["id"]
    problem = ss.Problem(
        ss.models.sir(0.3, 0.1),
        {"S": areas.population},
        domain=areas,
        travel=ss.Travel(ss.read_travel(samples / "travel/mallorca_od_long.csv")),
        outbreaks=[ss.Outbreak(place=names["Inca"], people=10)],
    )
    run = ss.solve(problem, 200, every=0.1)
    peak = ss.Indicators(run).peak("I")
    assert peak.value == pytest.approx(262186.5, rel=1e-6)
    assert peak.day == pytest.approx(62.74, abs=0.005)
    assert run.total("S")[-1] == pytest.approx(53333.2, rel=1e-6)
    assert ss.r0(problem) == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("travel", [None, trips(np.diag(RESIDENTS)), trips(away=0)], ids=repr)
def test_without_travel_each_place_is_the_plain_model(travel):
    model = ss.models.sir(1e-4, 0.15, incidence="mass-action")
    model = model.with_flows([ss.Flow(None, "S", 3)])
    run = ss.solve(problem_on("places", model, travel=travel), 60, **TIGHT)
    alone = ss.solve(ss.Problem(model, {"S": 5980, "I": 20}), 60, **TIGHT)
    np.testing.assert_allclose(run["I"][:, 0], alone["I"], rtol=1e-7)
    assert not run["I"][:, 1:].any()


@settings(max_examples=10)
@given(st.sampled_from([2, 7, 8, 9, 40, 300]), st.integers(0, 1000))
def test_any_table_is_as_written_out_by_hand(count, seed):
    random = np.random.default_rng(seed)
    names = [f"p{k}" for k in range(count)]
    flows = sparse.random_array((count, count), density=min(1, 8 / count), rng=random).toarray()
    flows += np.eye(count)
    residents = random.uniform(100, 1e4, count)
    first = 5.0 * (np.arange(count) == 0)
    shuffled = pd.DataFrame(flows, names, names).sample(frac=1, random_state=seed)
    travel = ss.Travel(shuffled, away=0.6)
    start = {"S": residents - first, "I": first}
    problem = ss.Problem(ss.models.sir(0.4, 0.15), start, domain=ss.Places(names), travel=travel)
    run = ss.solve(problem, 60, every=20, **TIGHT)
    mixing = travel_matrix(flows, residents, 0.6)

    def derivative(t, s, i):
        infections = 0.4 * s * (mixing @ (i / residents))
        return [-infections, infections - 0.15 * i]

    expected = integrated(derivative, list(start.values()), run.t)[:, 1]
    np.testing.assert_allclose(run["I"], expected, rtol=1e-6, atol=1e-6)


def restricted(levels):
    others = travel_matrix() * np.minimum.outer(levels, levels) * (1 - np.eye(3))
    return others + np.diag(1 - others.sum(axis=1))


CHANGES = {
    "restricted": (
        {"interventions": [ss.Intervention(10, mobility=0.2)]},
        lambda t: restricted(np.full(3, 0.2 if t >= 10 else 1)),
    ),
    "restricted around one": (
        {"interventions": [ss.Intervention(10, mobility=0.2, districts=["East"])]},
        lambda t: restricted([1, 1, 0.2 if t >= 10 else 1]),
    ),
    "fading": (
        {"travel": trips(away="0.5 * exp(-t / 20)")},
        lambda t: travel_matrix(away=0.5 * np.exp(-t / 20)),
    ),
    "another table": (
        {
            "travel": ss.Travel(
                [pd.DataFrame(each, TOWNS, TOWNS) for each in (FLOWS, FLOWS.T)], days=[0, 10]
            )
        },
        lambda t: travel_matrix(FLOWS.T if t >= 10 else FLOWS),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_travel_changes_in_time_on_places_and_on_a_mesh_of_uniform_districts(change):
    changes, mixing = CHANGES[change]
    run = ss.solve(problem_on("places", groups=ages(), **changes), 40, every=10, **TIGHT)
    expected = sir_by_hand(run.t, mixing=mixing)[:, 1]
    np.testing.assert_allclose(cells(run, "I"), expected, rtol=1e-6, atol=1e-6)
    on_mesh = problem_on("mesh", groups=ages(), diffusion=None, **changes)
    found = in_towns(ss.solve(on_mesh, 40, every=10, dt=0.02), "I", group="65+")
    np.testing.assert_allclose(found, expected[:, 2], rtol=1e-4)


def test_a_mesh_of_uniform_districts_equals_its_places():
    on_mesh = problem_on("mesh", diffusion=None)
    mesh = on_mesh.domain
    start = {
        name: mesh.integrate(density, by_district=True)
        for name, density in on_mesh.initial_state.items()
    }
    places = ss.Problem(on_mesh.model, start, domain=ss.Places.of_districts(mesh), travel=trips())
    expected = ss.solve(places, 60, **TIGHT)["I"]
    found = ss.solve(on_mesh, 60, dt=0.005).total("I", by="district")
    np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max())
    assert ss.r0(on_mesh) == pytest.approx(ss.r0(places), rel=1e-6)


@pytest.mark.parametrize("groups", [None, ages()], ids=repr)
def test_second_order_is_kept_on_a_mesh(groups):
    problem = problem_on("mesh", groups=groups)
    steps = [0.4, 0.2, 0.1]
    exact, *others = (ss.solve(problem, 24, every=24, dt=dt)["I"][-1] for dt in [0.005, *steps])
    assert order_of(steps, [np.abs(each - exact).max() for each in others]) > 1.9


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize("kind", ["places", "mesh"])
@pytest.mark.parametrize("groups", [None, ages()], ids=repr)
def test_nobody_changes_home_or_is_lost_and_nothing_is_negative(kind, groups):
    problem = problem_on(kind, ss.models.sir(3.0, 0.15), groups=groups)
    run = ss.solve(problem, 60)
    residents = sum(in_towns(run, name) for name in "SIR")
    np.testing.assert_allclose(residents, np.tile(RESIDENTS, (61, 1)), rtol=1e-11)
    assert min(run[name].min() for name in "SIR") >= 0


def two_islands():
    west = rectangle(4, 3, 0.5)
    points = np.vstack([west.points, west.points + np.array([30, 0])])
    triangles = np.vstack([west.triangles, west.triangles + west.size])
    return ss.Mesh(points, triangles, districts=np.repeat(["Mainland", "Isle"], west.size))


@pytest.mark.parametrize("on_mesh", [False, True])
def test_an_outbreak_takes_the_ferry_unless_it_is_stopped(on_mesh):
    where = {"domain": ss.Places(["Mainland", "Isle"])}
    if on_mesh:
        where = {"domain": two_islands(), "diffusion": 0.3}
    start = {"S": 500, "I": {"Mainland": 1}}
    ferry = ss.Travel({"Isle": {"Mainland": 5}})
    problem = ss.Problem(ss.models.sir(0.4, 0.15), start, travel=ferry, **where)
    isle = problem.domain.districts.index("Isle")

    def attacked(*measures):
        run = ss.solve(problem.replace(interventions=measures), 200)
        return run.total("R", by="district")[-1, isle] / run.total("S", by="district")[0, isle]

    assert attacked() > 0.9
    assert attacked(ss.Intervention(0, mobility=0)) == 0
    assert attacked(ss.Intervention(0, mobility=0, districts=["Isle"])) == 0


def test_the_gravity_law_is_its_table():
    points = towns().points
    weights = RESIDENTS * np.exp(-np.linalg.norm(points - points[:, None], axis=2) / 7)
    np.fill_diagonal(weights, 0)
    table = 0.24 * weights / weights.sum(axis=1, keepdims=True) + 0.76 * np.eye(3)
    by_law, by_table = (
        ss.solve(problem_on("places", travel=travel), 40)["I"]
        for travel in (ss.Travel.gravity(share=0.24, distance=7), trips(table))
    )
    np.testing.assert_allclose(by_law, by_table, rtol=1e-9)


@pytest.mark.parametrize("diagonal", [np.nan, 0])
def test_those_who_stay_are_the_residents_who_do_not_travel(diagonal):
    travellers = np.where(np.eye(3), diagonal, FLOWS)
    found = ss.solve(problem_on("places", travel=trips(travellers)), 40)["I"]
    np.testing.assert_allclose(found, ss.solve(problem_on("places"), 40)["I"], rtol=1e-9)


def test_a_parameter_by_district_is_the_same_as_one_by_node():
    by_name = problem_on("mesh", ss.models.sir({"West": 0.5, "*": 0.3}, 0.15))
    by_node = problem_on("mesh", ss.models.sir("0.3 + 0.2 * (x < 3)", 0.15))
    np.testing.assert_allclose(*(ss.solve(p, 20, dt=0.25)["I"] for p in (by_name, by_node)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trips(-FLOWS), "from West to West is -5000"),
        (lambda: ss.Travel(pd.DataFrame(FLOWS[:2], TOWNS[:2], TOWNS)), "not square: East"),
        (lambda: ss.Travel(FLOWS), "names on both axes"),
        (lambda: trips(away=1.5), "away"),
        (lambda: ss.Travel.gravity(share=0.2, distance=0), "distance"),
        (lambda: ss.Places(["a", "a"]), "Several places are called a"),
        (lambda: ss.Places(["a", "b"], lon=[1, 2]), "Give lon and lat"),
        (lambda: ss.Places(map(str, range(100_001))), "100,000"),
        (lambda: problem_on("places", travel=ss.Travel({"Wets": {"East": 1}})), "mean 'West'"),
        (
            lambda: problem_on("places", initial={"S": by_town([10, 0, 10])}),
            "'Middle' has 600 travellers but no residents",
        ),
        (
            lambda: problem_on("places", travel=trips(20 * FLOWS * (1 - np.eye(3)))),
            "20000 travellers and only 6000 residents",
        ),
        (lambda: problem_on("line", travel=trips()), "districts"),
        (lambda: problem_on("places", diffusion=1), "travel"),
        (
            lambda: problem_on(
                "places", domain=ss.Places(TOWNS), travel=ss.Travel.gravity(share=0.2, distance=5)
            ),
            "Give the places a lon and lat",
        ),
    ],
)
def test_travel_that_makes_no_sense_is_refused(make, message):
    with pytest.raises(ss.InputError, match=message):
        make()


def test_a_district_that_the_table_leaves_out_is_named():
    with pytest.warns(ss.SpatialsirWarning, match="leaves out Middle"):
        problem_on("places", travel=ss.Travel({"West": {"East": 10}}))


def test_shares_without_a_diagonal_get_a_warning():
    travel = ss.Travel({"A": {"B": 0.1}, "B": {"A": 0.2}})
    with pytest.warns(ss.SpatialsirWarning, match="If they are shares"):
        ss.Problem(ss.models.sir(0.3, 0.1), {"S": 1e5}, domain=ss.Places(["A", "B"]), travel=travel)
