"""`spatialsir view`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import say


def command(
    result: options.Result,
    name: options.Shown = None,
    day: Annotated[str | None, Option(help="The day or date to open at.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .png instead of opening a window.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Show a stored run in 3D, with a slider for time. Needs the extra 'view'."""
    from spatialsir import plot
    from spatialsir.results.opening import open_run

    if out:
        options.check_free(out, force)
    plot.view(open_run(result), name, day=options.number_or_text(day) if day else None, out=out)
    if out:
        say(f"Wrote {out}")
