"""Opening users' files, and writing ours so that a failure leaves the old one whole."""

from __future__ import annotations

import codecs
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from spatialsir import limits
from spatialsir.errors import InputError, shown

PathLike: TypeAlias = str | os.PathLike[str]
ISLANDS = ("mallorca", "gran-canaria")
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEAST_ZEROS = 0.6  # In UTF-16 every other byte of a Latin letter or a digit is zero.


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


def read_bytes(path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """All of a file that is not empty and not too large."""
    path = existing(path)
    try:
        limits.check(f"bytes in {path}", path.stat().st_size, most, "Cut it to what you need.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if not content or content.isspace():
        raise InputError(f"{path} is empty. Save or download it again.")
    return content


def unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark announces, or that the zeros of UTF-16 give away."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[:200:2]
    odd = content[1:200:2]
    if odd.count(0) > _LEAST_ZEROS * len(odd) and not even.count(0):
        return "utf-16-le"
    if even.count(0) > _LEAST_ZEROS * len(even) and not odd.count(0):
        return "utf-16-be"
    return None


def decoded(content: bytes, path: PathLike, encoding: str | None = None) -> str:
    """A file's text. What is not Unicode is taken to be Western European unless `encoding` says."""
    stated = encoding or unicode_encoding(content)
    for candidate in [stated] if stated else ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeError, LookupError):
            # DOS programs end a file with Ctrl-Z.
            text = content.decode(str(candidate)).lstrip("\ufeff").rstrip("\x1a")
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(
        f"{path} is not text in the encoding {stated or 'UTF-8 or Windows-1252'}; "
        f"it may be cut short or of another kind. Save it as UTF-8."
    )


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
