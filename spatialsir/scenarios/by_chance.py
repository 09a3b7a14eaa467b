"""A scenario that is run by chance: its arguments, its figures and its files."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from spatialsir import plot
from spatialsir.arrays import Array
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.results.runs import Runs, infected_at_hand
from spatialsir.scenarios.folder import Folder

_QUANTILES = {"low": 0.05, "median": 0.5, "high": 0.95}


class Chances(TypedDict, total=False):
    """The figures of many runs. A spread is of those that take off, if any do."""

    runs: int
    seed: int
    dying_out: dict[str, float]
    final_size: dict[str, float]
    peak: dict[str, float]
    peak_day: dict[str, float]
    exceeding_capacity: dict[str, float]


def chances_of(runs: Runs, capacity: float | None) -> Chances:
    """Those that apply to the model."""
    chances = Chances(runs=runs.runs, seed=runs.seed)
    chosen = np.full(runs.runs, True)
    if setup_of(runs.problem).network.infection_counts:
        dying_out = runs.dying_out()
        chances["dying_out"] = dying_out._asdict()
        sizes = runs.final_sizes()
        chosen = sizes >= np.sort(sizes)[round(dying_out.chance * runs.runs) % runs.runs]
        chances["final_size"] = _spread(sizes[chosen])
    peaks = runs.peaks()[chosen]
    chances["peak"] = _spread(peaks["value"].to_numpy())
    chances["peak_day"] = _spread(peaks["day"].to_numpy())
    if capacity is not None:
        chances["exceeding_capacity"] = runs.exceeding(capacity)._asdict()
    return chances


def mean_area_above(runs: Runs, capacity: float) -> float:
    """That of each run, since their mean curve is flatter than any and may never get there."""
    excess = np.maximum(infected_at_hand(runs) - capacity, 0)
    return float(np.trapezoid(excess, runs.t).mean())


def _spread(values: Array) -> dict[str, float]:
    return {key: float(np.quantile(values, q, method="nearest")) for key, q in _QUANTILES.items()}


def files_by_chance(problem: Problem) -> list[str]:
    """Those that only such runs have."""
    setup = setup_of(problem)
    files = ["runs.csv"]
    files += ["final-sizes.png"] if setup.network.infection_counts else []
    return files + (["districts.csv", "arrival.png"] if setup.sites.district_names else [])


def write_chances(folder: Folder, prefix: str, runs: Runs, title: str) -> None:
    """Write those files."""
    files = files_by_chance(runs.problem)
    table = runs.peaks().rename(columns={"value": "peak", "day": "peak_day"})
    finals = {f"final_{name}": runs.final_sizes(name) for name in runs.names}
    folder.table(f"{prefix}runs.csv", table.assign(**finals))
    if "final-sizes.png" in files:
        folder.picture(f"{prefix}final-sizes.png", plot.final_sizes(runs), title)
    if "districts.csv" in files:
        folder.table(f"{prefix}districts.csv", runs.arrival())
        folder.picture(f"{prefix}arrival.png", plot.chance_of_arrival(runs), title)
