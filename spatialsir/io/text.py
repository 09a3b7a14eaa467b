"""The bytes of a user's file, and its text."""

from __future__ import annotations

import codecs
import re

from spatialsir import limits
from spatialsir.errors import InputError, shown, warn
from spatialsir.io.archives import unpacked
from spatialsir.io.files import PathLike, existing
from spatialsir.remedies import option

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEAST_ZEROS = 0.6  # In UTF-16 every other byte of a Latin letter or a digit is zero.
_SAMPLE_CHARACTERS = 1_000_000  # In which the signs of a wrong code page are looked for.
_WORD_REACH = 20  # Characters on each side of a doubtful one, to show it in its word.

# Under "surrogateescape", a byte that is not UTF-8 becomes the character 0xDC00 above it.
_STRAY = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_LATIN = re.compile("[\u00c0-\u017f\u2013-\u201d]")  # With dashes and quotation marks.
# Western languages put accents on single letters. Other alphabets come out as whole runs of them,
# and the letters of Polish, or of DOS and old Macs, as signs in the middle of words.
_GARBLED = re.compile(
    "[\u00c0-\u00ff][\u00a1-\u00ff]{2}[\u00c0-\u00ff]|(?<![A-Za-z])[\u00c0-\u00ff]{3}(?![A-Za-z])"
    "|[A-Za-z][¡¢£¤¥¦§¨©¬¯±³¶¸¹¼½¾¿‚ƒ„†‡ˆ‰‹›˜][a-z]|[a-z][ŽŒŠŸ][a-z]"
    "|[\u00a1-\u00ff]{4}"  # Two letters of Korean or Chinese.
)


def read_bytes(path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """All of a file that is not empty and not too large, unpacked if it is compressed.

    A zip archive of several files, such as a workbook, is left for `archives.zip_member`.
    """
    path = existing(path)
    try:
        limits.check(f"bytes in {path}", path.stat().st_size, most, "Cut it to what you need.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    content = unpacked(content, path, most)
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


def decoded(
    content: bytes, path: PathLike, encoding: str | None = None, *, has_option: bool = True
) -> str:
    """A file's text. What is not Unicode is taken to be Western European unless `encoding` says.

    Messages offer `encoding` as a remedy, unless the reader at work does not have that option.
    """
    remedy = "Save it as UTF-8."
    if has_option:
        remedy = (
            f"Name its encoding, as in {option('encoding', 'cp1251')} for Cyrillic (cp1253 is "
            "Greek, cp1250 Central European, cp932 Japanese, cp949 Korean, and gbk or big5 "
            "Chinese), or save it as UTF-8."
        )
    stated = unicode_encoding(content) if encoding is None else encoding
    if b"\0" in content and not stated:
        raise InputError(
            f"{path} is not text: byte {content.index(0) + 1} is a NUL. It may be a file of "
            "another kind. Save it as UTF-8 text."
        )
    text = _as_stated(content, path, stated, remedy) if stated else _guessed(content, path, remedy)
    if "\0" in text:
        raise InputError(f"{path} is not text in the encoding {stated}. {remedy}")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_stated(content: bytes, path: PathLike, encoding: str, remedy: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        if codecs.lookup(encoding).name.startswith("utf-8"):
            text = content.decode(encoding, "surrogateescape")
            if content.startswith(codecs.BOM_UTF8) or _is_mostly_utf8(text):
                return _repaired(text, path)
        raise InputError(
            f"{path} is cut short, or is not text in the encoding {encoding}. {remedy}"
        ) from error
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{shown(encoding)} is no encoding. Give one such as {option('encoding', 'cp1251')}."
        ) from None


def _guessed(content: bytes, path: PathLike, remedy: str) -> str:
    try:
        return content.decode()
    except UnicodeError:
        text = content.decode("utf-8", "surrogateescape")
    if _is_mostly_utf8(text):
        return _repaired(text, path)
    text = content.decode("cp1252", "replace")
    if "\ufffd" in text:
        raise InputError(f"{path} is not text in UTF-8 or Windows-1252. {remedy}")
    if garbled := _GARBLED.search(text, 0, _SAMPLE_CHARACTERS):
        warn(
            f"{path} is not UTF-8, so its {_count_not_ascii(text)} bytes outside ASCII are read "
            f"as Windows-1252, which gives words such as {_word_at(text, garbled.start())!r}. "
            f"Is that wrong? {remedy}"
        )
    return text


def _count_not_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def _count_strays(text: str) -> int:
    return len(text) - len(text.encode("utf-8", "ignore").decode())


def _is_mostly_utf8(text: str) -> bool:
    """A code page's bytes are sometimes UTF-8 by chance, but then seldom a Latin letter."""
    strays = _count_strays(text)
    proper = _count_not_ascii(text) - strays
    if proper == 0 or proper > strays:
        return proper > 0
    sample = _STRAY.sub("", text[:_SAMPLE_CHARACTERS])
    return len(_LATIN.findall(sample)) == _count_not_ascii(sample) > 0


def _repaired(text: str, path: PathLike) -> str:
    """UTF-8 text, with the bytes that another program added to it read as Windows-1252."""
    first = next(_STRAY.finditer(text)).start()
    repaired = text.translate(_AS_WESTERN)
    line = text.count("\n", 0, first) + 1
    warn(
        f"{path} is UTF-8 but for {_count_strays(text)} of its bytes, which are read as "
        f"Windows-1252. The first gives {_word_at(repaired, first)!r}, in line {line}. "
        "If that is wrong, correct it and save the file as UTF-8."
    )
    return repaired


def _word_at(text: str, place: int) -> str:
    breaks = r'[\s,;"|]'
    before = re.split(breaks, text[max(0, place - _WORD_REACH) : place])[-1]
    return before + text[place] + re.split(breaks, text[place + 1 : place + _WORD_REACH])[0]
