"""The values at points that [report] asks for."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from spatialsir.arrays import Array
from spatialsir.errors import one_of
from spatialsir.problem.description import build, table_of
from spatialsir.problem.positions import Positions
from spatialsir.problem.problem import Problem, setup_of
from spatialsir.results.run import Run


def _name_and_positions(sample: object) -> tuple[str, Positions]:
    table = table_of(sample, "a sample")
    return str(table.pop("of", "I")), build(Positions, table, "a sample")


def check_samples(samples: list[object], problem: Problem, kept: Collection[str]) -> None:
    """Refuse a point off the land, or a name without a field, before the run."""
    for name, positions in map(_name_and_positions, samples):
        positions.weights(setup_of(problem))
        one_of("kept field", name, kept, "a sample")


def table_of_samples(samples: list[object], run: Run) -> pd.DataFrame:
    """A row for each saved time, and a column for each point."""
    columns: dict[str, Array] = {}
    for number, (name, positions) in enumerate(map(_name_and_positions, samples), start=1):
        values = run.sample(name, **vars(positions)).reshape(len(run.t), -1)
        labels = [f"point {index} of sample {number}" for index in range(values.shape[1])]
        if positions.place is not None and positions.along is None:
            labels = np.ravel(positions.place).tolist()
        columns |= {f"{name} at {at}": column for at, column in zip(labels, values.T, strict=True)}
    return pd.DataFrame(columns, pd.Index(run.t, name="t"))
