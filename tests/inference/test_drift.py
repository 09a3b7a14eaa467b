"""`assimilate` with transmission that drifts, and what fits and filters show of each district."""

import numpy as np
import pandas as pd
import pytest
from forecast_support import CASES, FALL, outbreak
from mixing_support import DOMAINS, TOWNS, problem_on

import spatialsir as ss


@pytest.mark.parametrize("kind", DOMAINS)
def test_it_follows_a_fall_that_the_problem_does_not_have(kind, tmp_path):
    problem, counts = outbreak(kind, seed=4)
    true = problem.with_parameters(beta=FALL)
    ill = ss.solve(true, 133).total("I")
    today = ss.assimilate(problem, {CASES: counts}, drift=True, members=20)
    assert today.mean["I"].iloc[-1] == pytest.approx(ill[119], rel=0.2)
    assert today.reproduction["reproduction"].iloc[-3:].mean() == pytest.approx(0.8, abs=0.08)
    ahead = today.forecast(133)
    assert ahead["I", "50%"].iloc[-1] == pytest.approx(ill[133], rel=0.35)

    ss.assimilate(problem, {CASES: counts.iloc[:10]}, drift=True, members=20).save(
        tmp_path / "e.nc"
    )
    for rows in (counts, counts.iloc[10:]):
        earlier = ss.open_ensemble(tmp_path / "e.nc")
        resumed = ss.assimilate(problem, {CASES: rows}, drift=True, members=20, resume=earlier)
        pd.testing.assert_frame_equal(resumed.mean, today.mean)
    today.save(tmp_path / "e.nc")
    opened = ss.open_ensemble(tmp_path / "e.nc")
    pd.testing.assert_frame_equal(opened.forecast(133), ahead)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": True, "error": {CASES: 3}}, "finds its own errors"),
        ({"delay": 3, "error": {CASES: 3}}, "needs `?drift"),
        ({}, "`error` is None"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    problem, counts = outbreak("well mixed", seed=1)
    with pytest.raises(ss.InputError, match=message):
        ss.assimilate(problem, {CASES: counts}, **options)


def one_town_reports_double():
    problem = problem_on("places")
    run = ss.solve(problem, 49, every=7)
    new = np.diff(run.total("infection", by="district"), axis=0) * [1, 2.2, 1]
    return problem, pd.DataFrame(new.round(), run.t[1:], TOWNS)


@pytest.mark.filterwarnings("ignore::spatialsir.SpatialsirWarning")
def test_a_fit_ranks_and_draws_the_district_that_is_off():
    problem, counts = one_town_reports_double()
    seen = []
    result = ss.fit(problem, {CASES: counts}, {"beta": (0.1, 1)}, progress=seen.append)
    assert seen and "Middle" in str(result.misfits.index[0])
    assert result.misfits["ratio"].iloc[0] == pytest.approx(2.2, rel=0.05)
    band = result.reproduction.iloc[0]
    assert band["low"] < band["reproduction"] < band["high"]
    assert band["reproduction"] == pytest.approx(result.values["beta"] / 0.15, rel=0.03)
    assert "Middle" in np.ravel(ss.plot.fit(result, by="district"))[0].get_title()
    assert ss.plot.reproduction(result).lines


def test_a_filter_draws_each_district():
    problem, counts = one_town_reports_double()
    options = {"error": {CASES: "5 + 0.3 * predicted"}, "spread": {"beta": 0.02}, "members": 12}
    result = ss.assimilate(problem, {CASES: counts}, **options)
    assert "Middle" in str(result.misfits.index[0])
    titles = " ".join(
        ax.get_title() for ax in np.ravel(ss.plot.assimilation(result, by="district"))
    )
    assert all(town in titles for town in TOWNS)
    assert (result.reproduction["low"] <= result.reproduction["high"]).all()
