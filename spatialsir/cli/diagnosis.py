"""What `fit` and `assimilate` both say of the districts, and of the reproduction number."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from spatialsir.markup import Row

if TYPE_CHECKING:
    from spatialsir.inference.filtered import Assimilation
    from spatialsir.inference.fitted import Fit
    from spatialsir.scenarios.folder import Folder

DIAGNOSIS_FILES = ("misfits.csv", "reproduction.csv", "reproduction.png")
_WORST = 3


def write_diagnosis(result: Fit | Assimilation, folder: Folder, title: str) -> None:
    """Write those files that apply."""
    from spatialsir import plot
    from spatialsir.models.model import network_of

    if result.misfits.index.nlevels > 1:
        folder.table("misfits.csv", result.misfits)
    if network_of(result.problem.model).infection_counts and len(result.reproduction):
        folder.table("reproduction.csv", result.reproduction)
        folder.picture("reproduction.png", plot.reproduction(result), title)


def worst_rows(result: Fit | Assimilation) -> Iterator[Row]:
    """The districts or groups that are missed most."""
    worst = result.misfits.head(_WORST)
    for (_, *part), row in worst.iterrows() if worst.index.nlevels > 1 else ():
        off = f"off by {row['misfit']:.0%}; it has {row['ratio']:.2f} times the model's count"
        yield f"Misfit in {', '.join(filter(None, part)) or 'the total'}", off
