"""What the commands print."""

from __future__ import annotations

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NoReturn

import typer

from spatialsir.markup import Row

_SECONDS_BETWEEN_LINES = 10.0


def say(text: str, error: bool = False) -> None:
    """Print text without the control characters that a stranger's file could hold."""
    safe = "".join(char if char.isprintable() or char == "\n" else " " for char in text)
    typer.echo(safe, err=error)


def complain(message: str, status: int) -> NoReturn:
    """Print one message and stop."""
    say(f"Error: {message}", error=True)
    raise SystemExit(status)


class WarningPrinter:
    """A `warnings.showwarning` that gives each warning once, without a line of source."""

    def __init__(self) -> None:
        self.seen: list[str] = []

    def __call__(self, message: object, *_: object, **__: object) -> None:
        text = str(message)
        if text not in self.seen:
            self.seen.append(text)
            say(f"Warning: {text}", error=True)


def warnings_so_far() -> list[str]:
    """Those of this command, for a report that will be read without its terminal."""
    printer = warnings.showwarning
    return list(printer.seen) if isinstance(printer, WarningPrinter) else []


def say_rows(rows: Iterable[Row]) -> None:
    """Print labels and values in two columns."""
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0)
    for label, value in rows:
        say(f"  {label:<{width}}  {value}")


def say_written(folder: Path, names: list[str]) -> None:
    """Name the files that were written, and the folders that hold further ones."""
    entries = dict.fromkeys(map(_top_entry, names))
    say(f"Wrote to {folder}: {', '.join(entries)}")


def _top_entry(name: str) -> str:
    first, slash, _ = name.partition("/")
    return first + slash


class _Log:
    """Progress as lines, which a short task never gets to."""

    def __init__(self, label: str, total: float | None) -> None:
        self._label = label
        self._total = total
        self._began = self._said = time.monotonic()

    def __call__(self, done: float) -> None:
        if (now := time.monotonic()) - self._said >= _SECONDS_BETWEEN_LINES:
            self._said = now
            amount = f"{done / self._total:.0%}" if self._total else f"{done:.0f}"
            say(f"{self._label}: {amount} after {now - self._began:.0f} s", error=True)


@contextlib.contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and elsewhere a line now and then. Without a total, it counts."""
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
        yield _Log(label, total)
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn() if total else TextColumn("{task.completed:.0f}"),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)
