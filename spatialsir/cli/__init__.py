"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

from __future__ import annotations

import os
import re
import sys
import warnings
from typing import Annotated

import typer

from spatialsir.cli import (
    assimilate,
    export,
    fit,
    listing,
    mesh,
    movie,
    new,
    run,
    sweep,
    view,
    wave,
)
from spatialsir.cli.console import complain, show_warning
from spatialsir.errors import InputError, SolverError, SpatialsirWarning
from spatialsir.version import __version__

_IN_A_SCENARIO = " In a scenario file (see spatialsir new) that is a key of the file's section."

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(listing.command)
for _module in (run, new, mesh, wave, sweep, fit, assimilate, movie, view, export):
    app.command(_module.__name__.rpartition(".")[2])(_module.command)


@app.callback(invoke_without_command=True)
def _top(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Simulate how an epidemic moves across real geography. Try: spatialsir run mallorca"""
    if version:
        typer.echo(f"spatialsir {__version__}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with status 2, and a run that fails with 1."""
    os.environ["MPLBACKEND"] = "agg"
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", SpatialsirWarning)
        warnings.showwarning = show_warning()
        try:
            app(arguments, prog_name="spatialsir")
        except InputError as error:
            names_option = re.search(
                r"\b(where|by|column|date|dayfirst|decimal|sheet|layer)=", str(error)
            )
            complain(str(error) + _IN_A_SCENARIO * bool(names_option), 2)
        except SolverError as error:
            complain(str(error), 1)
        except OSError as error:
            complain(
                f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. "
                f"Check the folder's permissions and free space.",
                1,
            )
        except MemoryError:
            complain("The machine ran out of memory. Use fewer nodes, members or saved frames.", 1)
