"""Erlang stages."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import island_problem, people

import spatialsir as ss

PLAIN = ss.models.seir(beta=0.6, sigma=0.25, gamma=0.2)
STAGED = PLAIN.with_stages("E", 3).with_stages("I", 2)
START = {"S": 1000, "E": 5}
pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 2), (1, 5), (10, 1)])
def test_the_growth_rate_solves_its_characteristic_equation(m, n):
    def characteristic(r):
        return 0.6 * (1 + r / (m * 0.25)) ** -m * (1 - (1 + r / (n * 0.2)) ** -n) / r - 1

    problem = ss.Problem(PLAIN.with_stages("E", m).with_stages("I", n), {"S": 1e30, "E": 1})
    rate = optimize.brentq(characteristic, 0.01, 1, xtol=1e-14)
    assert ss.growth_rate(problem) == pytest.approx(rate, rel=1e-9)
    assert ss.r0(problem) == pytest.approx(3, rel=1e-12)
    if (m, n) == (3, 2):
        infected = ss.solve(problem, 100)["I"]
        assert np.log(infected[-1] / infected[-2]) == pytest.approx(rate, rel=1e-7)


def test_the_stay_is_erlang_with_the_same_mean_and_the_same_ways_out():
    model = PLAIN.with_disease_deaths(0.05).with_stages("I", 4).with_parameters(beta=0)
    run = ss.solve(ss.Problem(model, {"I": 1}), 150)
    np.testing.assert_allclose(run["I"], stats.erlang.sf(run.t, 4, scale=1), rtol=1e-6)
    assert run["disease_deaths"][-1] == pytest.approx(0.2)


def test_results_show_one_name(tmp_path):
    first = ss.Outbreak(place="Vila", people=10, into="I")
    problem = island_problem().replace(model=STAGED, diffusion={"I": 0.25}, outbreaks=[first])
    assert dict(problem.diffusion) == {"I_1": 0.25, "I_2": 0.25}
    assert list(problem.initial_state) == ["S", "E", "I", "R"]
    ss.solve(problem, 9, out=tmp_path / "run.nc", keep=["I"])
    stored = ss.solve(ss.open_run(tmp_path).problem, 20, out=tmp_path / "run.nc", resume=True)
    run = ss.solve(problem, 20)
    assert run.names == tuple(run.to_dataframe()) == (*"SEIR", "infection", "onset", "recovery")
    np.testing.assert_array_equal(run["I"], run["I_1"] + run["I_2"])
    np.testing.assert_array_equal(stored["I"], run["I"])
    np.testing.assert_allclose(people(run), 6000, rtol=1e-12)
    assert ss.Indicators(run).by_district()["peak"].sum() == pytest.approx(run.total("I")[-1])
    assert [each.get_label() for each in ss.plot.curves(run).lines] == list("SEIR")
    assert ss.estimate_error(problem, 20).total < 0.05


def test_events_and_triggers_know_the_name():
    cull = ss.Event(10, "E", "I", share=1)
    measure = ss.Intervention(when="I > 50", contact=0.5)
    problem = ss.Problem(STAGED, START, events=[cull], interventions=[measure])
    run = ss.solve(problem, 40)
    assert run["E"][10] == 0 < run["E_to_I"][10]
    assert ss.solve(problem, run.in_force()["start"][0])["I"][-1] == pytest.approx(50)


def test_sweeps_fits_and_the_filter_know_the_name():
    problem = ss.Problem(STAGED, START)
    truth = ss.solve(problem.with_parameters(beta=0.7), 40)
    members = ss.sweep(problem, {"beta": [0.6, 0.7]}, 40)
    assert tuple(members.data_vars) == truth.names
    np.testing.assert_allclose(members["I"][1], truth["I"], rtol=1e-7)
    observed = {"I": pd.Series(truth["I"])[4::4]}
    assert ss.fit(problem, observed, {"beta": (0, 2)}).values["beta"] == pytest.approx(0.7)
    result = ss.assimilate(problem, observed, error={"I": 2}, spread={"beta": 0.1, "E": 1})
    assert list(result.mean) == [*"SEIR", "beta"]
    assert result.mean["I"].iloc[-1] == pytest.approx(truth["I"][-1], rel=0.02)
    assert "E_1" not in result.forecast(45)


def test_other_changes_to_the_model_follow():
    waning = ss.models.sirs(0.5, 0.2, waning=0.01).with_stages("R", 3).with_stages("I", 2)
    model = waning.with_vaccination(0.001).with_disease_deaths(0.05)
    assert {str(each) for each in model.flows} >= {"S -> R_1", "I_1 -> outside", "I_2 -> outside"}
    problem = ss.Problem(waning, {"S": 100}, vaccinated={"R": 0.2})
    assert (ss.r0(problem), ss.r0(problem, state="initial")) == pytest.approx((2.5, 2))


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (PLAIN, ("S", 2), "can be infected"),
        (PLAIN, ("R", 2), "Nobody leaves R"),
        (PLAIN, ("Q", 2), "Unknown compartment"),
        (PLAIN, ("E", 0), "`count`"),
        (PLAIN, ("E", 2.5), "`count`"),
        (STAGED, ("E", 2), "in stages already"),
        (PLAIN.with_flows([ss.Flow("I", "R", 5)]), ("I", 2), "not a rate times I"),
    ],
)
def test_what_cannot_be_staged_says_why(model, arguments, message):
    with pytest.raises(ss.InputError, match=message):
        model.with_stages(*arguments)
