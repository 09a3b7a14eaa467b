"""Compressed files and zip archives, unpacked no further than the limit on a file's size."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from spatialsir import limits
from spatialsir.errors import InputError
from spatialsir.io.files import PathLike

_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")  # The second is that of an empty archive.
_GZIP_SIGNATURE = b"\x1f\x8b"
_XZ_SIGNATURE = b"\xfd7zXZ\0"
_BZIP2_SIGNATURE = re.compile(rb"BZh[1-9]1AY&SY")
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$|$)")
_ENCRYPTED = 0x1  # A flag of a zip archive's member.
_CHUNK_BYTES = 2**20
_MOST_LAYERS = 3  # A server may gzip a zip, but an archive can also be made to hold itself.
_FAILURES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)


def is_zip(content: bytes) -> bool:
    """Whether these are the bytes of a zip archive, as those of xlsx and KMZ are too."""
    return content.startswith(_ZIP_SIGNATURES)


@contextlib.contextmanager
def _unpacking(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(f"Cannot unpack {path}: {error}. Unpack it yourself first.") from error
    except (*_FAILURES, OverflowError) as error:
        raise InputError(
            f"{path} is cut short or damaged, and cannot be unpacked ({error}). Download it again."
        ) from error


def _within_limit(stream: IO[bytes] | io.BufferedIOBase, path: PathLike, most: int) -> bytes:
    """All of a stream. What an archive says of its own size may be false, so the bytes count."""
    whole = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        whole.write(chunk)
        if whole.tell() > most:
            raise InputError(
                f"{path} unpacks to more than the limit of {most:,} bytes. Cut it to what you need."
            )
    return whole.getvalue()


def zip_names(content: bytes, path: PathLike) -> list[str]:
    """The files in a zip archive, without its folders and what macOS and Windows leave in them."""
    with _unpacking(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        return [name for name in archive.namelist() if not _CLUTTER.search(name)]


def check_zip_size(content: bytes, path: PathLike, most: int = limits.FILE_BYTES) -> None:
    """Refuse a zip archive whose files together are too large. `zipfile` reads no more of them."""
    with _unpacking(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(f"bytes in {path}, unpacked", size, most, "Cut it to what you need.")


def zip_member(content: bytes, name: str, path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """One of the files that `zip_names` lists."""
    with _unpacking(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        member = archive.getinfo(name)
        if member.flag_bits & _ENCRYPTED:
            raise InputError(f"{path} needs a password. Unpack it yourself first.")
        remedy = "Cut it to what you need."
        limits.check(f"bytes in {path}, unpacked", member.file_size, most, remedy)
        with archive.open(member) as stream:
            return _within_limit(stream, path, most)


def _decompressing(content: bytes) -> io.BufferedIOBase | None:
    if content.startswith(_GZIP_SIGNATURE):
        return gzip.GzipFile(fileobj=io.BytesIO(content))
    if content.startswith(_XZ_SIGNATURE):
        return lzma.LZMAFile(io.BytesIO(content))
    if _BZIP2_SIGNATURE.match(content):
        return bz2.BZ2File(io.BytesIO(content))
    return None


def _inner(content: bytes, path: PathLike, most: int) -> bytes | None:
    if is_zip(content):
        names = zip_names(content, path)
        if not names:
            return b""
        return zip_member(content, names[0], path, most) if len(names) == 1 else None
    stream = _decompressing(content)
    if stream is None:
        return None
    with _unpacking(path), stream:
        return _within_limit(stream, path, most)


def unpacked(content: bytes, path: PathLike, most: int) -> bytes:
    """What gzip, bzip2, xz or a zip archive of one file holds. Anything else is left as it is."""
    for _ in range(_MOST_LAYERS):
        inner = _inner(content, path, most)
        if inner is None:
            return content
        content = inner
    raise InputError(f"{path} holds archives within archives. Unpack it yourself first.")
