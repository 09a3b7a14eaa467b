import matplotlib.pyplot as plt
import numpy as np
import pytest
from mixing_support import AGES, FLOWS, TOWNS, ages, problem_on
from PIL import Image
from support import island_problem

import spatialsir as ss


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def on_land():
    mesh = island_problem().domain
    borders = {"West": [[(490, 4390), (495, 4390), (495, 4396), (490, 4390)]]}
    borders["East"] = [[(495, 4390), (500, 4390), (495, 4396), (495, 4390)]]
    places = ss.Places(["West", "East"], x=[493, 497], y=[4392] * 2, crs=mesh.crs, borders=borders)
    travel = ss.Travel.gravity(share=0.2, distance=5)
    start = {"S": 1000, "I": {"West": 5}}
    return ss.Problem(ss.models.sir(0.4, 0.15), start, domain=places, travel=travel)


@pytest.mark.parametrize(
    "problem",
    [problem_on("places"), problem_on("places", domain=ss.Places(TOWNS)), on_land()],
    ids=["bubbles", "rows", "land"],
)
def test_each_place_has_the_colour_of_its_value(problem, tmp_path):
    run = ss.solve(problem, 60)
    (ax,) = np.ravel(ss.plot.maps(run, [30]))
    np.testing.assert_allclose(ax.collections[0].get_array(), run.at("I", 30))
    arrivals = ss.plot.arrival(run).collections[0].get_array()
    np.testing.assert_allclose(arrivals, ss.Indicators(run).arrival())
    ss.plot.movie(run, tmp_path / "movie.gif", frames=3)
    assert Image.open(tmp_path / "movie.gif").n_frames == 3


@pytest.mark.parametrize(("by", "labels"), [("group", AGES), ("district", TOWNS)])
def test_a_curve_for_each_group_or_place(by, labels):
    run = ss.solve(problem_on("places", groups=ages()), 60)
    ax = ss.plot.curves(run, by=by)
    drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal([drawn[each] for each in labels], run.total("I", by=by).T)


@pytest.mark.parametrize("kind", ["places", "mesh"])
def test_a_flows_width_goes_as_the_root_of_its_travellers(kind):
    ax = ss.plot.travel(problem_on(kind))
    assert ax.get_title() == f"{FLOWS.sum() - np.trace(FLOWS):,.0f} people travel each day"
    widths = np.sort(ax.collections[-1].get_linewidths())
    np.testing.assert_allclose((widths / widths.max()) ** 2, np.array([100, 500, 1300]) / 1300)


def test_a_problem_without_travel_has_none_to_draw():
    with pytest.raises(ss.InputError, match="no travel"):
        ss.plot.travel(island_problem())
