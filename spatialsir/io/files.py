"""Finding users' files, and writing ours so that a failure leaves the old one whole."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from spatialsir.errors import InputError, shown

PathLike: TypeAlias = str | os.PathLike[str]
ISLANDS = ("mallorca", "gran-canaria")


def bundled(*parts: str) -> Path:
    """A file that comes with the package: inside it once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "bundled"
    root = installed if installed.is_dir() else package.parent
    return root.joinpath(*parts)


def is_island(path: object) -> bool:
    """Whether a path is the bare name of a bundled island, and of no file."""
    return isinstance(path, str) and path in ISLANDS and not os.path.isfile(path)


def located(path: PathLike) -> Path:
    """The one meaning of a path, for checks, readers and writers alike.

    `~` is the home folder, and the folder is made absolute and free of links and `..`. So neither a
    change of working folder, nor a folder that is made later, can turn it into another file.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{shown(path)} is not a file name. Give the path of a file.")
    given = Path(os.path.expanduser(path))
    if "\0" in str(given):
        raise InputError(f"{shown(str(given))} is not a file name. Give the path of a file.")
    if given.name in ("", ".."):
        return Path(os.path.realpath(given))
    return Path(os.path.realpath(given.parent), given.name)


def is_taken(path: PathLike) -> bool:
    """Whether writing to a path would replace something, be it only a broken link."""
    return os.path.lexists(located(path))


def existing(path: PathLike) -> Path:
    """The path of a regular file that is there."""
    path = located(path)
    if not os.path.isfile(path):
        cause = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {cause}. Check its name and folder.")
    return path


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only once it is complete."""
    path = located(path)
    draft = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
