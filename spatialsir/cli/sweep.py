"""`spatialsir sweep`."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import say, say_written
from spatialsir.errors import InputError, optional_module

_ROWS_SHOWN = 20
_FILES = ("sweep.csv", "sweep.png")


def command(
    name: options.Name,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=VALUES", help="As beta=0.1,0.2 or beta=0.1:0.5:9. Repeatable."),
    ],
    grid: Annotated[bool, Option("--grid", help="Run every combination of the values.")] = False,
    out: options.Out = None,
    changes: options.Set = None,
    until: options.Until = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Run a scenario at many values of its parameters, and draw the outcomes against them."""
    from spatialsir import plot
    from spatialsir.analysis.sweeps import outcomes
    from spatialsir.problem.description import build
    from spatialsir.solver.sweep import sweep

    began, scenario = time.perf_counter(), options.scenario_from(name, changes, until)
    values = {key: options.numbers(text, "--vary") for key, text in options.pairs(vary, "--vary")}
    folder = options.results_folder(out, f"{scenario.name}-sweep", force, files=_FILES)
    problem = scenario.problem
    with _executor(scheduler) as executor:
        results = build(
            sweep,
            scenario._settings,
            "[solve]",
            problem=problem,
            values=values,
            grid=grid,
            executor=executor,
        )
    table = outcomes(results)
    folder.table("sweep.csv", table)
    folder.picture("sweep.png", plot.sweep(results), scenario.title)
    failed = int((table["error"] != "").sum())
    folder.summary({"scenario": scenario.name, "members": len(table), "failed": failed})
    say(table.drop(columns="error").to_string(index=False, max_rows=_ROWS_SHOWN, na_rep="failed"))
    say(
        f"{len(table):,} members, of which {failed} failed. "
        f"Took {time.perf_counter() - began:.1f} s."
    )
    say_written(folder.path, folder.written)


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = optional_module("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check that it runs there."
        ) from error
    with client:
        if not client.nthreads():
            say("The scheduler has no workers yet. Waiting for one.", error=True)
        yield client.get_executor(pure=False)
