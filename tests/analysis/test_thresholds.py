import numpy as np
import pytest
from support import rectangle, sir_problem

import spatialsir as ss
from spatialsir import models

B, G, S, W, P, Q, M = 0.4, 0.1, 0.25, 0.02, 0.05, 0.07, 0.01
CARRIERS = models.carriers(
    beta_ii=0.2, beta_ia=0.1, beta_ai=0.03, beta_aa=0.04, gamma=G, gamma_a=Q, tracing_i=2
)
# The model, R0, S/N without the disease, and for an endemic state the days spent in each other
# compartment.
CASES = {
    "sir": (models.sir(B, G), B / G, 1, None),
    "seir": (models.seir(B, G, sigma=S), B / G, 1, None),
    "sirs": (models.sirs(B, G, waning=W), B / G, 1, {"I": 1 / G, "R": 1 / W}),
    "seirs": (
        models.seirs(B, G, sigma=S, waning=W),
        B / G,
        1,
        {"E": 1 / S, "I": 1 / G, "R": 1 / W},
    ),
    "seirq": (models.seirq(B, G, sigma=S, quarantine=P, release=Q), B / G, Q / (P + Q), None),
    "seirqs": (
        models.seirqs(B, G, sigma=S, quarantine=P, release=Q, waning=W),
        B / (G + P),
        1,
        {"E": 1 / S, "I": 1 / (G + P), "Q": P / (G + P) / Q, "R": 1 / W},
    ),
    "vital": (
        models.sir(B, G).with_births(M).with_deaths(M),
        B / (G + M),
        1,
        {"I": 1 / (G + M), "R": G / (G + M) / M},
    ),
    "vaccinated": (models.sirs(B, G, waning=W).with_vaccination(0.1), B / G, W / (W + 0.1), None),
    "carriers": (
        CARRIERS,
        max(np.linalg.eigvals([[0.1 / G, 0.03 / Q], [0.05 / G, 0.04 / Q]])),
        1,
        None,
    ),
}


@pytest.mark.parametrize(("model", "r0", "share", "stays"), CASES.values(), ids=CASES)
def test_closed_forms(model, r0, share, stays):
    problem = ss.Problem(model, {"S": 990, "I": 10})
    assert ss.r0(problem) == pytest.approx(r0, rel=1e-12)
    assert ss.r0(problem, state="initial") == pytest.approx(0.99 * r0, rel=1e-12)
    assert ss.r0(problem, state="equilibrium") == pytest.approx(share * r0, rel=1e-9)
    assert ss.herd_immunity(problem) == pytest.approx(1 - 1 / r0)
    free, *endemic = ss.equilibria(problem)
    assert (free.state["S"], free.stable) == (pytest.approx(1000 * share), share * r0 < 1)
    assert len(endemic) == bool(stays)
    if stays:
        others = {
            name: 1000 * (1 - 1 / r0) * days / sum(stays.values()) for name, days in stays.items()
        }
        assert endemic[0].state == pytest.approx({"S": 1000 / r0} | others, rel=1e-9)
        assert endemic[0].stable and endemic[0].isolated


@pytest.mark.parametrize("domain", [ss.Line(0, 10, 0.1), rectangle(5, 5, 0.5)], ids=repr)
def test_a_uniform_domain_is_like_well_mixed(domain):
    mixed = ss.Problem(CASES["seirqs"][0], {"S": 10})
    problem = mixed.replace(domain=domain, diffusion={"E": 2, "I": 1})
    assert (ss.r0(problem), ss.growth_rate(problem)) == pytest.approx(
        (ss.r0(mixed), ss.growth_rate(mixed)), rel=1e-9
    )


def test_an_absorbing_line_has_a_critical_size():
    problem = sir_problem(B, G).replace(
        domain=ss.Line(0, 5, 0.005), diffusion={"I": 1}, boundary="absorbing"
    )
    loss = G + (np.pi / 5) ** 2
    assert (ss.r0(problem), ss.growth_rate(problem)) == pytest.approx(
        (B / loss, B - loss), rel=1e-5
    )


TOWN = {
    "initial": {"S": "exp(-x**2)", "I": 1e-12},
    "domain": ss.Line(-10, 10, 0.1),
    "diffusion": {"I": 0.3},
}


@pytest.mark.parametrize("target", [0.98, 1.02])
@pytest.mark.parametrize(
    "problem",
    [
        ss.Problem(CASES["seirq"][0], {"S": 1, "I": 1e-12}),
        ss.Problem(CASES["vaccinated"][0], {"S": 1, "I": 1e-12}),
        ss.Problem(models.sir(B, G, incidence="mass-action"), **TOWN),
    ],
)
def test_outbreaks_grow_just_above_1_and_fade_just_below(problem, target):
    problem = problem.with_parameters(beta=B * target / ss.r0(problem, state="equilibrium"))
    before, after = ss.solve(problem, 900, every=300).total("I")[-2:]
    assert (after > before) == (target > 1)
    assert np.log(after / before) / 300 == pytest.approx(
        ss.growth_rate(problem, state="equilibrium"), rel=0.02
    )


@pytest.mark.parametrize(
    ("name", "expected"), [("mallorca-published", 0.40), ("gran-canaria-published", 0.63)]
)
def test_why_the_published_island_runs_fade(name, expected):
    assert ss.r0(ss.read_scenario(name).problem) == pytest.approx(expected, abs=0.01)


def test_the_reproduction_number_along_a_run():
    run = ss.solve(sir_problem(ss.Schedule([0, 100], [0.2, 0.1])), 100)
    np.testing.assert_allclose(
        ss.reproduction_number(run), (0.2 - run.t / 1000) / 0.05 * run["S"] / 1005
    )


def test_sir_closed_forms_against_a_run():
    theory, run = ss.SIRTheory(0.125, 0.05, 1000, 5), ss.solve(sir_problem(), 2000)
    assert theory.peak == pytest.approx(ss.Indicators(run).peak().value, rel=1e-9)
    assert theory.final_size == pytest.approx(run.cumulative("infection")[-1], rel=1e-9)
    np.testing.assert_allclose(theory.orbit(run["S"]), run["I"], atol=1e-6)
    scaled = ss.SIRTheory.from_scaled(0.5, 2.0, 1e6, 1)
    assert (scaled.lam, scaled.time_scale, scaled.gamma, scaled.length_scale(8)) == pytest.approx(
        (0.5, 2, 0.25, 4)
    )


def test_hosts_and_vectors_stay_apart():
    flows = [ss.Flow("S", "I", "0.3 * S * W / 1000"), ss.Flow("I", "R", "0.1 * I")]
    flows += [ss.Flow("V", "W", "0.15 * V * I / 1000"), ss.Flow("W", "V", "0.2 * W")]
    model = ss.Model(list("SIRVW"), flows, infected=["I", "W"])
    problem = ss.Problem(model, {"S": 900, "R": 100, "V": 4990, "W": 10})
    assert ss.r0(problem) == pytest.approx(np.sqrt(0.3 / 0.2 * 0.15 * 5 / 0.1))


def test_the_susceptible_who_diffuse_even_out_before_the_equilibrium():
    problem = ss.Problem(models.sir(B, G, incidence="mass-action"), **TOWN | {"diffusion": 1})
    assert ss.r0(problem, state="equilibrium") == pytest.approx(B / G * np.sqrt(np.pi) / 20)


def test_one_strain_can_drive_out_another():
    flows = [ss.Flow("S", c, f"{b} * S * {c}") for c, b in [("I", 0.4), ("J", 0.2)]]
    model = ss.Model(
        list("SIJ"), [*flows, *(ss.Flow(c, "S", f"0.1 * {c}") for c in "IJ")], infected=["I", "J"]
    )
    found = {
        round(each.state["S"], 9): each.stable
        for each in ss.equilibria(ss.Problem(model, {"S": 1}))
    }
    assert found == {1: False, 0.5: False, 0.25: True}
