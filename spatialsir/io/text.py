"""The bytes of a user's file, and its text."""

from __future__ import annotations

import codecs
import contextlib

from spatialsir import limits
from spatialsir.errors import InputError
from spatialsir.io.files import PathLike, existing

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEAST_ZEROS = 0.6  # In UTF-16 every other byte of a Latin letter or a digit is zero.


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
