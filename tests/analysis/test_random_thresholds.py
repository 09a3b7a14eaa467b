"""Thresholds of seeded random models, against their own runs and against matrices built by hand.

The models differ in shape by `kind`, and in numbers by `seed`, so that few need compiling.
"""

import numpy as np
import pytest

import spatialsir as ss
from spatialsir import Flow

KINDS = ["groups", "ageing", "migration", "vectors", "reservoir", "fixed rates", "subtraction"]
cases = pytest.mark.parametrize("kind", KINDS)
SIZES = {"S1": 300.0, "S2": 700.0}


def flows_of(kind):
    flows = []
    for g in "12":
        susceptible = f"S{g}"
        if kind == "subtraction":
            susceptible = f"({SIZES['S' + g]} - E{g} - I{g} - R{g})"
        force = f"(b{g}1 * I1 + b{g}2 * I2)"
        force += {"vectors": " / 9 + W * b11", "reservoir": " / 2 + B * b12 / 9"}.get(kind, "")
        flows.append(Flow(f"S{g}", f"E{g}", f"{susceptible} * ({force}) / N"))
        flows.append(Flow(f"E{g}", f"I{g}", f"s * E{g}"))
        flows.append(Flow(f"I{g}", f"R{g}", f"{'(1 - m) * ' * (kind == 'subtraction')}g{g} * I{g}"))
    further = {
        "ageing": [Flow(f"{c}1", f"{c}2", f"m * {c}1") for c in "SEIR"],
        "migration": [Flow(f"{c}1", f"{c}2", f"m * (7 * {c}1 - 3 * {c}2)") for c in "SEIR"],
        "vectors": [
            Flow("V", "W", "b22 * V * (I1 + I2) / N"),
            Flow("L", "V", "0.1 * L"),
            Flow(None, "L", 100),
            *(Flow(c, None, f"0.2 * {c}") for c in "VW"),
        ],
        "reservoir": [Flow(None, "B", "2 * (I1 + I2)"), Flow("B", None, "0.4 * B")],
        "fixed rates": [Flow("S1", "S2", 2), Flow("S2", "S1", 2), Flow("R1", "R2", "m")],
    }
    if kind == "ageing":  # Births and deaths keep the groups' sizes.
        further[kind] += [
            Flow(None, "S1", "300 * m"),
            *(Flow(f"{c}2", None, f"m * 3 / 7 * {c}2") for c in "SEIR"),
        ]
    return flows + further.get(kind, [])


def problem_of(kind, seed, order=1, further=()):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    parameters = {f"b{i}{j}": random.uniform(0.02, 0.6) for i in "12" for j in "12"}
    parameters |= {key: random.uniform(0.15, 0.4) for key in ("s", "g1", "g2")}
    parameters["m"] = random.uniform(0.001, 0.05)
    people = [c + g for g in "12" for c in "SEIR"]
    others = {"vectors": {"L": 1000.0, "V": 500.0, "W": 0.0}, "reservoir": {"B": 0.0}}.get(kind, {})
    model = ss.Model(
        [*people, *others][::order],
        [*flows_of(kind), *further][::order],
        infected=[c for c in [*people, *others] if c[0] in "EIWB"][::order],
        parameters=parameters,
        susceptible="S1",
        people=people,
    )
    return ss.Problem(model, SIZES | others)


def with_immune(problem, share):
    initial = dict(problem.initial)
    for g in "12":
        initial |= {f"S{g}": (1 - share) * SIZES[f"S{g}"], f"R{g}": share * SIZES[f"S{g}"]}
    return problem.replace(initial=initial)


@cases
@pytest.mark.slow
def test_a_tiny_seed_grows_exactly_when_r0_is_above_1(kind):
    above = set()
    for seed in range(12):
        problem = problem_of(kind, seed)
        assert ss.r0(problem) == pytest.approx(ss.r0(problem, state="initial"))
        assert ss.growth_rate(problem) == pytest.approx(ss.growth_rate(problem, state="initial"))
        seeded = problem.replace(outbreaks=[ss.Outbreak(people=1e-80, into="E2")])
        before, after = ss.solve(seeded, 300, every=50)["I1"][-2:]
        rate = ss.growth_rate(seeded, state="initial")
        assert np.log(after / before) / 50 == pytest.approx(rate, abs=1e-5)
        assert (ss.r0(seeded, state="initial") > 1) == (after > before)
        above.add(after > before)
    assert above == {True, False}


@pytest.mark.parametrize("seed", range(5))
def test_drifting_groups_against_a_next_generation_matrix(seed):
    problem = problem_of("ageing", seed).replace(
        initial={"S1": 500, "R1": 300, "I2": 50, "R2": 150}
    )
    p = problem.model.parameters
    s, m, old = p["s"], p["m"], p["m"] * 3 / 7
    new = np.zeros((4, 4))  # In the order E1, E2, I1, I2.
    new[:2, 2:] = [[0.8 * p["b11"], 0.8 * p["b12"]], [0.2 * p["b21"], 0.2 * p["b22"]]]
    moves = [
        [s + m, 0, 0, 0],
        [-m, s + old, 0, 0],
        [-s, 0, p["g1"] + m, 0],
        [0, -s, -m, p["g2"] + old],
    ]
    assert ss.r0(problem) == pytest.approx(max(abs(np.linalg.eigvals(new @ np.linalg.inv(moves)))))


@cases
def test_herd_immunity_is_just_enough(kind):
    problems = [each for seed in range(8) if ss.r0(each := problem_of(kind, seed)) > 1.02]
    assert problems
    for problem in problems:
        share = ss.herd_immunity(problem)
        less, more = (
            ss.r0(with_immune(problem, share + d), state="initial") for d in (-1e-4, 1e-4)
        )
        assert more < 1 < less


@cases
@pytest.mark.slow
def test_the_order_of_compartments_and_flows_changes_nothing(kind):
    changes = {"outbreaks": [ss.Outbreak(people=5, into="I2")], "vaccinated": {"R2": 0.2}}
    one, other = (with_immune(problem_of(kind, 0, way), 0.1).replace(**changes) for way in (1, -1))
    assert one.initial_state == pytest.approx(other.initial_state)
    for function in (ss.r0, ss.growth_rate, ss.herd_immunity):
        assert function(one) == pytest.approx(function(other), rel=1e-9)
    first, second = ss.solve(one, 80), ss.solve(other, 80)
    np.testing.assert_allclose(first["I1"], second["I1"], rtol=1e-7)
    np.testing.assert_allclose(ss.reproduction_number(first), ss.reproduction_number(second), 1e-7)


@cases
@pytest.mark.slow
def test_any_flow_of_a_billionth_a_head_changes_r0_by_a_trace(kind):
    plain = with_immune(problem_of(kind, 1), 0.4)
    for source in plain.model.people:
        for target in {*plain.model.people} - {source}:
            traced = problem_of(kind, 1, further=[Flow(source, target, f"1e-9 * {source}")])
            assert ss.r0(with_immune(traced, 0.4)) == pytest.approx(ss.r0(plain), rel=1e-6)


@pytest.mark.parametrize(("source", "target"), [("S1", "I2"), ("R2", "E1"), ("I1", "S2")])
def test_such_a_flow_changes_the_reproduction_number_by_a_trace(source, target):
    numbers = []
    for further in ([], [Flow(source, target, f"1e-9 * {source}")]):
        problem = problem_of("groups", 1, further=further).replace(initial=SIZES | {"I1": 9})
        numbers.append(ss.reproduction_number(ss.solve(problem, 100)))
    np.testing.assert_allclose(*numbers, rtol=1e-5)
