"""`solve(..., tolerance=)` against the true error, and with every other argument."""

import re

import numpy as np
import pytest
from accuracy_support import CASES, SIR, WEIGHTED, case, line
from support import island_problem, people, rectangle

import spatialsir as ss
from spatialsir import limits

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")
# One has a step that is too long, and those of first order need 100,000 steps for 1e-4.
CHECKS = [(name, 1e-3) for name in CASES if name != "rk4 in long steps"]
CHECKS += [(name, 1e-4) for name, _ in CHECKS if name != "consistent"]


@pytest.mark.parametrize(("name", "tolerance"), CHECKS)
def test_it_is_met(name, tolerance):
    known = case(name)
    run = ss.solve(known.problem, known.until, tolerance=tolerance, keep=[], **known.options)
    truth = known.true_error(run)
    assert truth < tolerance
    assert truth / 2 < run.error.total <= tolerance


def test_what_is_good_enough_is_left_as_it_is():
    problem = case("line").problem
    run, plain = ss.solve(problem, 40, tolerance=0.01), ss.solve(problem, 40)
    assert run.problem is problem
    np.testing.assert_array_equal(run["I"], plain["I"])
    assert plain.error is None


def test_only_what_errs_is_refined():
    fine_line = ss.solve(case("fine line").problem, 40, tolerance=1e-4)
    assert fine_line.problem.domain.size == case("fine line").problem.domain.size
    short_step = ss.solve(case("line").problem, 40, dt=0.02, tolerance=1e-4)
    assert (short_step.stats.steps, short_step.stats.dt) == (2000, pytest.approx(0.02))


def test_ground_that_the_epidemic_never_nears_stays_coarse():
    start = {"S": 100, "I": "exp(-x**2)"}
    problem = ss.Problem(SIR, start, domain=rectangle(60, 1, 0.5), diffusion=0.1)
    x = ss.solve(problem, 10, tolerance=1e-4).problem.domain.points[:, 0]
    assert (x > 40).sum() == (problem.domain.points[:, 0] > 40).sum()
    assert (x < 3).sum() > 3 * (problem.domain.points[:, 0] < 3).sum()


def test_districts_head_counts_and_positivity_are_kept():
    x = island_problem().domain.points[:, 0]
    problem = island_problem(**WEIGHTED).replace(initial={"S": 5 + 900 * (np.abs(x - 495) < 1)})
    coarse, fine = ss.solve(problem, 30), ss.solve(problem, 30, tolerance=1e-3)
    mesh = fine.problem.domain
    assert mesh.size > problem.domain.size
    assert (mesh.districts, mesh.towns) == (problem.domain.districts, problem.domain.towns)
    assert mesh.crs == problem.domain.crs
    residents = [sum(run.total(each, by="district")[0] for each in "SIR") for run in (coarse, fine)]
    np.testing.assert_allclose(*residents, rtol=1e-12)
    assert fine.total("I")[0] == pytest.approx(10, rel=1e-12)
    np.testing.assert_allclose(people(fine), people(coarse)[0], rtol=1e-12)
    assert min(fine[each].min() for each in "SIR") >= 0


def test_functions_are_evaluated_anew_and_arrays_interpolated():
    domain = line(0.5)
    values = 100 + 50 * np.sin(domain.points)
    start = {"S": values, "I": "exp(-x**2)", "R": lambda x: 2 + np.cos(x)}
    run = ss.solve(ss.Problem(SIR, start, domain=domain, diffusion=0.5), 20, tolerance=1e-4)
    x = run.problem.domain.points
    assert len(x) > domain.size
    np.testing.assert_allclose(run["S"][0], np.interp(x, domain.points, values), rtol=1e-12)
    np.testing.assert_allclose(run["I"][0], np.exp(-(x**2)), rtol=1e-12)
    np.testing.assert_allclose(run["R"][0], 2 + np.cos(x), rtol=1e-12)


class StoppedError(Exception):
    pass


@pytest.mark.parametrize("name", ["line", "rough strip", "rk4"])
def test_a_stored_run_keeps_its_error_and_resumes_exactly(name, tmp_path, monkeypatch):
    monkeypatch.setattr("spatialsir.solver.solve._NUMBERS_BETWEEN_WRITES", 5000)
    known, path = case(name), tmp_path / "run.nc"
    options = {"tolerance": 1e-4, "keep": ["I"], **known.options}
    whole = ss.solve(known.problem, 30, **options)

    def stop(day):
        if day > 10:
            raise StoppedError

    with pytest.raises(StoppedError):
        ss.solve(known.problem, 30, out=path, progress=stop, **options)
    resumed = ss.solve(known.problem, 30, out=path, resume=True, **options)
    np.testing.assert_array_equal(resumed["I"], whole["I"])
    assert resumed.error == ss.open_run(path).error == whole.error


def test_an_extended_run_has_the_error_of_its_whole_length(tmp_path):
    known, path = case("steep town"), tmp_path / "run.nc"
    first = ss.solve(known.problem, 3, tolerance=3e-3, out=path)
    with pytest.warns(ss.SpatialsirWarning, match="above the tolerance of 0.003"):
        run = ss.solve(known.problem, 40, tolerance=3e-3, out=path, resume=True)
    assert run.problem.domain.size == first.problem.domain.size
    assert run.error.total == pytest.approx(known.true_error(run), rel=0.5)


@pytest.mark.parametrize(("first", "second"), [(1e-4, 1e-3), (1e-4, None), (None, 1e-4)])
def test_resuming_with_another_tolerance_is_refused(first, second, tmp_path):
    problem, path = case("line").problem, tmp_path / "run.nc"
    ss.solve(problem, 10, tolerance=first, out=path)
    before = path.read_bytes()
    with pytest.raises(ss.InputError, match="tolerance"):
        ss.solve(problem, 20, tolerance=second, out=path, resume=True)
    assert path.read_bytes() == before


def test_out_of_reach_it_offers_a_tolerance_that_it_then_meets(monkeypatch):
    known = case("steep town on a mesh")
    monkeypatch.setattr(limits, "NODES", 3000)
    with pytest.raises(ss.InputError, match="out of reach within the limit of 3,000") as refusal:
        ss.solve(known.problem, known.until, tolerance=1e-7)
    offered = float(re.search(r"tolerance=([\d.e-]+\d)", str(refusal.value))[1])
    assert known.true_error(ss.solve(known.problem, known.until, tolerance=offered)) < offered


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rk4", {"scheme": "rk4", "dt": 2, "every": 2, "tolerance": 1e-4}, "`dt` that is given"),
        ("line", {"dt": 1, "tolerance": 1e-5}, "`dt` that is given"),
        ("adaptive", {"rtol": 1e-3, "tolerance": 1e-9}, "`rtol` that is given"),
        ("adaptive", {"tolerance": 1e-15}, "double precision"),
        ("strip", {"tolerance": 1e-13}, "out of reach"),
        ("line", {"tolerance": 5}, "share of the peak"),
        ("line", {"tolerance": 0}, "`tolerance`"),
        ("line", {"tolerance": "0.1%"}, "`tolerance`"),
    ],
)
def test_a_tolerance_that_cannot_be_met_says_why(name, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.solve(case(name).problem, 30, **options)


def test_a_run_with_nobody_infected_meets_any():
    nobody = ss.Problem(SIR, {"S": 10}, domain=rectangle(2, 1, 0.5), diffusion=1)
    assert ss.solve(nobody, 5, tolerance=1e-6).error.total == 0
