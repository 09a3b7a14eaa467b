"""Whole calls of `solve`, `sweep` and `fit`."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import spatialsir as ss
from benchmarks import baselines, problems
from benchmarks.harness import Case, difference, timed
from benchmarks.problems import PUBLISHED, WAVE

DAYS = np.arange(361.0)
Notes = list[str]


def _infected(result: Any) -> np.ndarray:
    return np.asarray(result["I"])


def lines(quick: bool, _: Notes) -> Iterator[Case]:
    large = 2001 if quick else 100_001
    for nodes, solver, label, target in [
        (1001, baselines.banded, "solve_banded", 8),
        (1001, baselines.dpttrs, "dpttrs", 5),
        (large, baselines.dpttrs, "dpttrs", 4),
    ]:
        yield Case(
            f"wave, {nodes:,} nodes",
            f"{label} loop",
            lambda problem: ss.solve(problem, 120, **WAVE),
            lambda p=problems.wave(nodes), solver=solver: baselines.on_line(p, solver, 120),  # noqa: B008
            1e-8,
            lambda nodes=nodes: problems.wave(nodes),
            _infected,
            target,
            units=1200 * nodes,
        )
    problem, gammas = problems.wave(), np.linspace(0.2, 0.8, 4 if quick else 64)
    members = [problem.with_parameters(gamma=gamma) for gamma in gammas]
    yield Case(
        f"wave, {len(gammas)} members",
        "dpttrs loop",
        lambda _: ss.sweep(problem, {"gamma": gammas}, 120, **WAVE),
        lambda: np.array(
            [baselines.on_line(each, baselines.dpttrs, 120, False) for each in members]
        ),
        1e-8,
        compare=_infected,
        target=10,
        units=1200 * 1001 * len(gammas),
    )


def islands(quick: bool, skipped: Notes) -> Iterator[Case]:
    problem, days = problems.scenario("mallorca-published"), 1 if quick else 120
    for solver, label, target in [(baselines.superlu, "splu", 3), (baselines.qdldl, "qdldl", 2)]:
        if label == "qdldl" and not importlib.util.find_spec("qdldl"):
            skipped.append("qdldl is not installed; it is in the extra `bench`.")
            continue
        yield Case(
            "mallorca-published",
            f"scikit-fem and {label} loop",
            lambda fresh: ss.solve(fresh, days, **PUBLISHED),
            lambda solver=solver: baselines.on_mesh(problem, solver, days),
            1e-10,
            lambda: problems.afresh(problem),
            _infected,
            target,
            units=20 * days * problem.domain.size,
        )


def accuracy(quick: bool, _: Notes) -> Iterator[Case]:
    """Each side takes the longest step that keeps the infected curve within 0.1% of its peak."""
    problem, days = problems.scenario("mallorca"), 2 if quick else 180

    def ours(fresh: ss.Problem, steps_a_day: int) -> np.ndarray:
        return ss.solve(fresh, days, dt=1 / steps_a_day).total("I")

    exact, errors = ours(problem, 32), {"spatialsir": [], "first-order loop": []}
    for steps in (1, 2, 3, 4, 8):
        for label, (seconds, curve) in {
            "spatialsir": timed(ours, problems.afresh(problem), steps),
            "first-order loop": timed(baselines.first_order_island, problem, days, steps),
        }.items():
            errors[label].append((steps, seconds, difference(curve, exact)))
    our_steps = next(steps for steps, _, error in errors["spatialsir"] if error < 1e-3)
    their_steps = math.ceil(8 * errors["first-order loop"][-1][2] / 1e-3)
    yield Case(
        "mallorca to 0.1%",
        "first-order scikit-fem and splu loop",
        lambda fresh: ours(fresh, our_steps),
        lambda: baselines.first_order_island(problem, days, their_steps),
        2e-3,
        lambda: problems.afresh(problem),
        target=100,
        notes={"errors": errors, "steps_a_day": [our_steps, their_steps]},
    )


def _loosest(solve: Any, exact: np.ndarray) -> float:
    """The loosest tolerance, in half decades, at which a solver's I is within 1e-6 of its peak."""
    return next(
        rtol for rtol in 10 ** -np.arange(4, 13, 0.5) if difference(solve(rtol), exact) < 1e-6
    )


def well_mixed(quick: bool, _: Notes) -> Iterator[Case]:
    problem, exact = problems.well_mixed(), baselines.solve_ivp(0.125, 0.05, DAYS, 1e-13)
    rtol = _loosest(lambda rtol: ss.solve(problem, 360, rtol=rtol)["I"], exact)
    for solver, target in [(baselines.solve_ivp, None), (baselines.odeint, 3)]:
        theirs = _loosest(lambda rtol, solver=solver: solver(0.125, 0.05, DAYS, rtol), exact)
        yield Case(
            "one SIR solve to 1e-6",
            solver.__name__,
            lambda _: ss.solve(problem, 360, rtol=rtol),
            lambda solver=solver, theirs=theirs: solver(0.125, 0.05, DAYS, theirs),
            2e-6,
            compare=_infected,
            target=target,
        )
    betas = np.linspace(0.1, 0.15, 100 if quick else 10_000)
    yield Case(
        f"{len(betas):,} SIR solves to 1e-6",
        "odeint loop",
        lambda _: ss.sweep(problem, {"beta": betas}, 360, rtol=rtol),
        lambda: np.array([baselines.odeint(beta, 0.05, DAYS, theirs) for beta in betas]),
        1e-5,
        compare=_infected,
        target=100,
    )


def fitting(*_: Any) -> Iterator[Case]:
    scenario = ss.read_scenario("navarro-inverse-sir")
    days, counts = (
        np.array(scenario._table["observed"][0][key], float) for key in ("days", "values")
    )
    observed, bounds = {"I": pd.Series(counts, days)}, {"beta": (0, 2), "gamma": (0, 2)}
    yield Case(
        "SIR fit",
        "least_squares over solve_ivp",
        lambda _: list(ss.fit(scenario.problem, observed, bounds).values.values()),
        lambda: baselines.fit(days, counts, [0.03, 0.1]),
        1e-6,
        target=20,
    )


def discs(*_: Any) -> Iterator[Case]:
    # Round-off grows with every collision, so only a short run can be compared disc by disc.
    model, steps = ss.Discs(), 1000
    first = model.run(1, runs=1, every=1, tracks=True).tracks[0]
    yield Case(
        "200 discs",
        "all-pairs NumPy loop",
        lambda _: model.run(steps, runs=1, every=steps, tracks=True).tracks[-1],
        lambda: baselines.all_pairs(model, first, steps),
        1e-3,
        target=20,
        units=200 * steps,
    )
