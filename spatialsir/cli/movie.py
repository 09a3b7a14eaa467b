"""`spatialsir movie`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from spatialsir.cli import options
from spatialsir.cli.console import say


def command(
    result: options.Result,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A .gif, or with ffmpeg an .mp4. [default: movie.gif beside RUN]"
        ),
    ] = None,
    name: options.Shown = None,
    frames: Annotated[int, Option(help="The most frames to show.")] = 60,
    force: options.Force = False,
) -> None:
    """Film a stored run: its map beside its curves."""
    from spatialsir import plot
    from spatialsir.results.opening import open_run

    out = out or options.folder_of(result) / "movie.gif"
    options.check_free(out, force)
    say(f"Wrote {plot.movie(open_run(result), out, name, frames=frames)}")
