import numpy as np
import pytest
import shapely
from support import printed, wave_problem

import spatialsir as ss

TABLE = [
    (0.2, "0.00697715", "1.7542436"),
    (0.4, "0.10735525", "1.4902015"),
    (0.5, "0.20318787", "1.3474284"),
    (0.6, "0.32424327", "1.1937876"),
    (0.8, "0.62862980", "0.8283936"),
]


@pytest.mark.parametrize(("lam", "sigma", "discrete"), TABLE)
def test_theory(lam, sigma, discrete):
    problem = wave_problem(lam, ss.Line(0, 20, 0.2))
    assert ss.escape_fraction(lam) == printed(sigma)
    assert ss.wave_speed(problem) == pytest.approx(2 * np.sqrt(1 - lam), rel=1e-12)
    assert ss.wave_speed(problem, scheme="semi-implicit", dt=0.1) == printed(discrete)


def test_the_escape_fraction_at_its_extremes():
    np.testing.assert_allclose(
        ss.escape_fraction([0, 1e-5, 0.002, 1, 7]), [0, 0, np.exp(-500), 1, 1], rtol=1e-12
    )
    assert 1 - ss.escape_fraction(1 - 1e-9) == pytest.approx(2e-9, rel=1e-5)


def test_the_speed_at_a_place():
    problem = ss.read_scenario("wave-variable-density").problem
    assert ss.wave_speed(problem, x=200) == pytest.approx(2, rel=1e-4)
    assert ss.wave_speed(problem.with_parameters(gamma=1.2), x=0) == 0


@pytest.mark.parametrize("lam", [0.2, 0.5, 0.8])
def test_the_measured_wave(lam):
    wave = ss.measure_wave(
        ss.solve(wave_problem(lam, ss.Line(0, round(320 / np.sqrt(1 - lam)), 0.1)), 150 / (1 - lam))
    )
    assert wave.speed == pytest.approx(2 * np.sqrt(1 - lam), rel=1e-3)
    assert wave.escape_fraction == pytest.approx(ss.escape_fraction(lam), abs=1e-4)
    assert 0 < wave.uncertainty < 1e-3


@pytest.mark.parametrize("method", [{}, {"scheme": "semi-implicit", "dt": 0.2}])
def test_an_seir_wave(method):
    model = ss.models.seir(1.0, 0.3, sigma=0.5)
    problem = ss.Problem(
        model,
        {"S": 1, "I": "0.01 * exp(-x**2)"},
        domain=ss.Line(0, 600, 0.1),
        diffusion={"E": 0.5, "I": 1},
    )
    assert ss.measure_wave(ss.solve(problem, 600, every=2, **method)).speed == pytest.approx(
        ss.wave_speed(problem, **method), rel=1e-3
    )


def test_a_plane_wave_on_triangles():
    run = ss.solve(wave_problem(0.5, ss.mesh_outline(shapely.box(0, 0, 200, 2), 0.3)), 140)
    assert ss.measure_wave(run).speed == pytest.approx(np.sqrt(2), rel=0.01)


def test_frames_near_the_boundary_are_left_out():
    wave = ss.measure_wave(ss.read_scenario("wave").run())
    assert 80 < wave.front[-1] < 90
    assert wave.speed == pytest.approx(1.3474284, rel=0.01)
    assert abs(wave.speed - 1.3474284) < 2 * wave.uncertainty
    assert wave.escape_fraction == pytest.approx(0.2058, abs=5e-4)


@pytest.mark.parametrize(
    ("lam", "length", "until", "message"),
    [(1.2, 50, 50, "no wave"), (0.5, 200, 10, "longer"), (0.5, 20, 50, "larger domain")],
)
def test_it_says_when_there_is_nothing_to_measure(lam, length, until, message):
    with pytest.raises(ss.InputError, match=message):
        ss.measure_wave(ss.solve(wave_problem(lam, ss.Line(0, length, 0.2)), until))


def test_a_second_outbreak_is_not_taken_for_the_front():
    initial = {"S": 1, "I": "0.01 * exp(-x**2) + 0.001 * exp(-(x - 200)**2)"}
    with pytest.raises(ss.InputError, match="no one front"):
        ss.measure_wave(
            ss.solve(wave_problem(0.5, ss.Line(0, 300, 0.2)).replace(initial=initial), 50)
        )
