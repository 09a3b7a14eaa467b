"""Work that any commit can do, as it calls only what release 1 made public.

Run as a script, this is a worker: it reads a name on each line, does that work once, and answers
with the seconds and the result. It imports nothing else of the benchmarks, since the commit beside
it may lack them.
"""

from __future__ import annotations

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import spatialsir as ss

Work = Callable[[], object]


def _well_mixed() -> ss.Problem:
    return ss.Problem(ss.models.sir(0.125, 0.05), {"S": 1000, "I": 5})


def one_solve() -> Work:
    problem = _well_mixed()
    return lambda: ss.solve(problem, 360).total("I")


def many_solves() -> Work:
    problem = _well_mixed()
    betas = np.linspace(0.1, 0.15, 2000)
    return lambda: ss.sweep(problem, {"beta": betas}, 360, threads=1)["I"].values[-1]


def fit() -> Work:
    problem = _well_mixed()
    days = np.arange(10, 130, 10)
    noise = np.random.default_rng(0).normal(0, 3, len(days))
    observed = {"I": pd.Series(ss.solve(problem, 120).total("I")[days] + noise, days)}
    start = problem.with_parameters(beta=0.2, gamma=0.1)
    bounds = {"beta": (0, 2), "gamma": (0, 2)}
    return lambda: list(ss.fit(start, observed, bounds).values.values())


def wave(nodes: int, scheme: str) -> Work:
    line = ss.Line(0, 200, 200 / (nodes - 1))
    problem = ss.read_scenario("wave").problem.replace(domain=line)
    return lambda: ss.solve(problem, 120, scheme=scheme, dt=0.1, every=10).total("I")


def wave_sweep() -> Work:
    problem = ss.read_scenario("wave").problem
    gammas = np.linspace(0.2, 0.8, 16)
    return lambda: ss.sweep(problem, {"gamma": gammas}, 120, dt=0.1, threads=1)["I"].values[0]


def island(name: str, scheme: str, dt: float) -> Work:
    problem = ss.read_scenario(name).problem
    return lambda: ss.solve(problem, 60, scheme=scheme, dt=dt, every=10).total("I")


def filter_on_a_line() -> Work:
    problem = ss.read_scenario("wave").problem
    observed = {"I": pd.Series(ss.solve(problem, 40).total("I"))[4::4]}
    options = {"error": {"I": 0.05}, "spread": {"gamma": 0.02}, "dt": 0.1, "threads": 1}
    return lambda: ss.assimilate(problem, observed, **options).mean["gamma"]


def discs() -> Work:
    return lambda: ss.Discs().run(3000, runs=2, threads=1).total("infection")


# Each entry prepares its work, which is not timed.
WORKLOADS: dict[str, Callable[[], Work]] = {
    "one SIR solve": one_solve,
    "2,000 SIR solves": many_solves,
    "an SIR fit": fit,
    "wave, split": functools.partial(wave, 1001, "split"),
    "wave, semi-implicit": functools.partial(wave, 1001, "semi-implicit"),
    "wave, 30,001 nodes": functools.partial(wave, 30_001, "split"),
    "wave, 16 members": wave_sweep,
    "wave, filtered": filter_on_a_line,
    "mallorca": functools.partial(island, "mallorca", "split", 1 / 3),
    "mallorca-published": functools.partial(island, "mallorca-published", "semi-implicit", 0.05),
    "200 discs": discs,
}


def serve() -> None:
    warnings.simplefilter("ignore", ss.SpatialsirWarning)
    prepared = functools.cache(lambda name: WORKLOADS[name]())
    print(json.dumps(ss.__file__), flush=True)
    for line in sys.stdin:
        work = prepared(line.strip())
        began = time.perf_counter()
        answer = work()
        seconds = time.perf_counter() - began
        print(json.dumps([seconds, np.asarray(answer, float).tolist()]), flush=True)


if __name__ == "__main__":
    serve()
