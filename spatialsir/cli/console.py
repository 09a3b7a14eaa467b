"""What the commands print."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import typer


def say(text: str, error: bool = False) -> None:
    """Print text without the control characters that a stranger's file could hold."""
    typer.echo("".join(c if c.isprintable() or c == "\n" else " " for c in text), err=error)


def complain(message: str, status: int) -> NoReturn:
    """Print one message and stop."""
    say(f"Error: {message}", error=True)
    raise SystemExit(status)


def show_warning() -> Callable[..., None]:
    """A printer of warnings that gives each once, without a line of source."""
    seen: set[str] = set()

    def show(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", error=True)

    return show


def figure(value: float) -> str:
    """A number to six digits or so, with no exponent for a head count."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def say_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print labels and values in two columns."""
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0)
    for label, value in rows:
        say(f"  {label:<{width}}  {value}")


def say_written(folder: Path, names: list[str]) -> None:
    """Name the files that were written, and the folders that hold further ones."""
    entries = dict.fromkeys("".join(name.partition("/")[:2]) for name in names)
    say(f"Wrote to {folder}: {', '.join(entries)}")


@contextlib.contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and nothing anywhere else."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeRemainingColumn,
    )

    console = Console(file=sys.stderr)
    if not console.is_terminal:
        yield lambda _: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)
