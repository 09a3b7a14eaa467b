"""Events, and outbreaks after day 0."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import island_problem, order_of, people, two_districts

import spatialsir as ss

SIR = ss.models.sir(0.3, 0.1).with_flows([], {"when": 20.3, "doses": 0.1})
START = {"S": 1000, "I": 5}
CAMPAIGN = ss.Event("when", "S", "R", share="doses", every=7, until="when + 14")
IMPORTS = ss.Event(0, None, "I", people=2, every=12.5)
CULL = ss.Event(45, "I", None, share=0.5, name="culled")
EVENTS = [CAMPAIGN, IMPORTS, CULL]
WHERE = {
    "well mixed": {},
    "line": {"domain": ss.Line(0, 1, 0.25), "diffusion": 0.5},
    "mesh": {"domain": two_districts(), "diffusion": 0.25},
}
everywhere = pytest.mark.parametrize("where", WHERE.values(), ids=WHERE)
pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


def by_scipy(until, when=20.3):
    """S, I and R on each day, piece by piece."""

    def slopes(_, y):
        infections = 0.3 * y[0] * y[1] / y.sum()
        return [-infections, infections - 0.1 * y[1], 0.1 * y[1]]

    campaigns, imports = when + np.array([0, 7, 14]), np.arange(0, until + 1, 12.5)
    state, now, saved = np.array([1000.0, 5, 0]), 0, []
    for day in np.unique([*range(until + 1), *campaigns, *imports]):
        if day > now:
            state = solve_ivp(slopes, (now, day), state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        now = day
        state += 0.1 * state[0] * np.array([-1, 0, 1]) * (day in campaigns)
        state[1] += 2 * (day in imports)
        state[1] *= 0.5 if day == 45 else 1
        if day % 1 == 0:
            saved.append(state.copy())
    return np.array(saved).T


@pytest.mark.parametrize("options", [{}, {"scheme": "rk4", "dt": 0.1}])
def test_against_scipy_piece_by_piece(options):
    run = ss.solve(ss.Problem(SIR, START, events=EVENTS), 50, **options)
    np.testing.assert_allclose([run[each] for each in "SIR"], by_scipy(50), rtol=1e-7)
    assert run["outside_to_I"][[0, 12, 13, 50]].tolist() == [2, 2, 4, 10]


def test_second_order_is_kept_on_a_domain():
    problem, exact = ss.Problem(SIR, START, events=EVENTS, **WHERE["line"]), by_scipy(60)[1]
    steps = [0.1, 0.05, 0.025]
    errors = [np.abs(ss.solve(problem, 60, dt=dt).total("I") - exact).max() for dt in steps]
    assert order_of(steps, errors) == pytest.approx(2, abs=0.05)


@everywhere
def test_the_books_balance(where):
    run = ss.solve(ss.Problem(SIR, START, events=EVENTS, **where), 60, every=0.1)
    crossed = run.total("outside_to_I") - run.total("culled")
    np.testing.assert_allclose(people(run) - crossed, people(run)[0] - 2, rtol=1e-12)
    immune = run.total("recovery") + run.cumulative("S_to_R")
    np.testing.assert_allclose(run.total("R"), immune, rtol=1e-12)
    assert run.total("S_to_R")[202] == 0 < run.total("S_to_R")[203]


def test_an_event_keeps_to_its_districts_and_its_place():
    events = [
        ss.Event(1, "S", "R", people=300, districts="east", name="vaccination"),
        ss.Event(1, None, "I", people=4, districts=["West"]),
        ss.Event(2, "S", None, share="0.5 * (y > 4394)"),
    ]
    run = ss.solve(island_problem(events=events, diffusion=None), 2)
    assert run.cumulative("vaccination", by="district")[1] == pytest.approx([300, 0])
    assert run.cumulative("outside_to_I", by="district")[1] == pytest.approx([0, 4])
    north = run.problem.domain.points[:, 1] > 4394
    np.testing.assert_allclose(run["S_to_outside"][2], run["S"][2] * north)


@everywhere
def test_asking_for_too_many_moves_those_that_there_are(where):
    problem = ss.Problem(SIR, START, events=[ss.Event(3, "S", "R", people=1e9, every=1)], **where)
    with pytest.warns(ss.SpatialsirWarning, match="On day 3, event 1 asks for more") as caught:
        run = ss.solve(problem, 6)
    assert sum("asks for more" in str(each.message) for each in caught) == 1
    assert not run["S"][3:].any()
    np.testing.assert_allclose(people(run), people(run)[0], rtol=1e-12)


@pytest.mark.parametrize("place", ["Vila", "East"])
def test_a_later_outbreak_is_the_same_epidemic_later(place):
    first = ss.solve(island_problem(outbreaks=[ss.Outbreak(place=place, people=9)]), 9, dt=0.5)
    outbreak = ss.Outbreak(place=place, people=9, day="2020-03-05")
    later = ss.solve(island_problem(outbreaks=[outbreak], start="2020-03-01"), 13, dt=0.5)
    np.testing.assert_allclose(later["I"][4:], first["I"], rtol=1e-12)
    assert later.total("outbreaks")[3:5] == pytest.approx([0, 9])


def test_a_narrow_later_outbreak_gets_short_steps():
    outbreak = ss.Outbreak(x=5, people=1, radius=0.05, day=20)
    line = ss.Line(0, 10, 0.01)
    problem = ss.Problem(SIR, {"S": 1000}, domain=line, diffusion=1, outbreaks=[outbreak])
    default, fine = (ss.solve(problem, 21, dt=dt)["I"][-1] for dt in (None, 0.005))
    assert np.abs(default - fine).max() < 0.002 * fine.max()


@everywhere
@pytest.mark.parametrize("keep", [None, ["I"]])
def test_a_resumed_run_makes_each_event_once(where, keep, tmp_path):
    problem, path = ss.Problem(SIR, START, events=EVENTS, **where), tmp_path / "run.nc"
    for until in (0.5, 22, 45, 50, 60):
        resumed = ss.solve(problem, until, out=path, resume=True, keep=keep)
    whole = ss.solve(problem, 60)
    np.testing.assert_array_equal(resumed["I"], whole["I"])
    pd.testing.assert_frame_equal(resumed.to_dataframe(), whole.to_dataframe(), check_exact=True)
    assert resumed.stats.steps == whole.stats.steps
    assert ss.open_run(path).problem.events == problem.events
    with pytest.raises(ss.InputError, match="different list of events"):
        ss.solve(problem.replace(events=()), 70, out=path, resume=True)


@everywhere
@pytest.mark.parametrize("values", [{"doses": [0, 0.2, 0.5]}, {"when": [0, 11.5, 99]}])
def test_a_sweep_gives_each_members_own_run(where, values):
    problem = ss.Problem(SIR, START, events=EVENTS, **where)
    members = ss.sweep(problem, values, 50, keep=["I", "S_to_R"])
    ((key, column),) = values.items()
    for index, value in enumerate(column):
        own = ss.solve(problem.with_parameters(**{key: value}), 50)
        for name in ("I", "S_to_R"):
            np.testing.assert_allclose(members[name][index], own.total(name), rtol=1e-7)


def test_a_fit_finds_a_campaigns_day_and_size():
    problem = ss.Problem(SIR, START, events=EVENTS)
    observed = {"I": pd.Series(by_scipy(60, when=17.4)[1])[3::3]}
    start = problem.with_parameters(doses=0.2)
    found = ss.fit(start, observed, {"when": (5, 30), "doses": (0, 0.5)})
    assert found.values == pytest.approx({"when": 17.4, "doses": 0.1}, rel=1e-4)


def test_the_filter_makes_each_event_once():
    problem = ss.Problem(SIR, START, events=EVENTS)
    observed = {"I": pd.Series(by_scipy(50)[1])[5::5]}
    result = ss.assimilate(problem, observed, error={"I": 2}, spread={"beta": 0.02})
    assert result.mean["beta"].iloc[-1] == pytest.approx(0.3, abs=0.002)
    assert result.members("outside_to_I") == pytest.approx(10)


def test_the_error_is_estimated_and_met():
    start = {"S": "20 + 500 * exp(-(x - 5)**2)", "I": "exp(-x**2)"}
    later = ss.Outbreak(x=5, people=3, day=7.7)
    options = {"events": EVENTS, "outbreaks": [later], "diffusion": 0.5}
    problem = ss.Problem(SIR, start, domain=ss.Line(0, 8, 0.5), **options)
    exact = ss.solve(problem.replace(domain=ss.Line(0, 8, 0.02)), 60, dt=0.02).total("I")

    def error(run):
        return np.abs(run.total("I") - exact).max() / exact.max()

    assert 0.5 < ss.estimate_error(problem, 60).total / error(ss.solve(problem, 60)) < 2
    assert error(ss.solve(problem, 60, tolerance=1e-4)) < 1e-4


@pytest.mark.parametrize("where", ["well mixed", "line"])
@pytest.mark.parametrize("day", [25, 25.5])
def test_indicators_follow_a_curve_up_to_its_jump(where, day):
    problem = ss.Problem(SIR, START, **WHERE[where])
    culled = problem.replace(events=[ss.Event(day, "I", None, share=0.9)])
    found, before = ss.Indicators(ss.solve(culled, 28)), ss.solve(problem, day, every=0.25)
    assert found.peak() == pytest.approx((before.total("I")[-1], day), rel=2e-3)
    assert found.area_above(60) == pytest.approx(ss.Indicators(before).area_above(60), rel=0.01)
    level = 0.995 * found.peak().value
    crossing = ss.Indicators(before).first_day_above("I", level)
    assert found.first_day_above("I", level) == pytest.approx(crossing, abs=0.05)
    late = ss.Problem(SIR, {"S": 1000}, events=[ss.Event(day, "S", "I", people=50)], **WHERE[where])
    assert ss.Indicators(ss.solve(late, 30)).first_day_above("I", 1) == pytest.approx(day, abs=1e-3)


@pytest.mark.parametrize("start", [15, 22, 25])
def test_a_fit_moves_a_jump_off_the_day_of_an_observation(start):
    problem = ss.Problem(SIR, START, events=[ss.Event("when", "I", None, share=0.5)])
    observed = {"I": pd.Series(ss.solve(problem, 60)["I"])[1:]}
    found = ss.fit(problem.with_parameters(when=start), observed, {"when": (5, 40)})
    assert found.values["when"] == pytest.approx(20.3, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((5, "S", "R"), {"share": 1.2}, "`share` is 1.2"),
        ((5, "S", "R"), {"share": "20 * doses"}, "share of event 1 is 2"),
        ((5, "S", "R"), {"share": "I"}, "Unknown name 'I'"),
        ((5, "S", "R"), {}, "one of `share` and `people`"),
        ((5, None, "R"), {"share": 0.1}, "share of the outside"),
        ((5, "S", "V"), {"people": 1}, "Unknown compartment 'V'"),
        ((-1, "S", "R"), {"people": 1}, "day of an event"),
        ((5, "S", "R"), {"people": 1, "every": 0}, "`every`"),
        ((5, "S", "R"), {"people": 1, "until": 9}, "only once"),
        ((30, "S", "R"), {"people": 1, "every": 7, "until": 20}, "before its first"),
        ((5, "S", "R"), {"people": 1, "name": "doses"}, "already in use"),
        ((5, "S", "R"), {"people": 1, "name": "I"}, "already in use"),
        ((5, "S", "R"), {"people": 1, "districts": ["West"]}, "need a domain"),
    ],
)
def test_a_wrong_event_is_refused(arguments, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Problem(SIR, START, events=[ss.Event(*arguments, **options)])
