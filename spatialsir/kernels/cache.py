"""Compile source text once, and find it again in later processes.

Numba caches beside a real source file, notices changes to that file alone, and trusts what it reads
back. So each piece of code gets a folder in the user's cache, named by a hash of everything that it
depends on, and a checksum of what Numba stored there.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
import shutil
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import platformdirs

_SIGNATURE = numba.int64(numba.types.CPointer(numba.int64), numba.float64, numba.float64)
_lock = threading.Lock()
_compiled: dict[str, Any] = {}
_spent = {"seconds": 0.0, "compilations": 0}


def compiled(source: str) -> Any:
    """The C callback for the function `entry(call, t, dt)` that `source` defines."""
    if source not in _compiled:
        with _lock:
            if source not in _compiled:
                began = time.perf_counter()
                _compiled[source] = _load_or_compile(source)
                _spent["seconds"] += time.perf_counter() - began
                _spent["compilations"] += not _compiled[source].cache_hits
    return _compiled[source]


def effort() -> tuple[float, int]:
    """The seconds this process has spent compiling or loading kernels, and how many it compiled."""
    return _spent["seconds"], int(_spent["compilations"])


def _load_or_compile(source: str) -> Any:
    name = "spatialsir_kernel_" + _digest(_toolchain().encode(), source.encode())
    root = os.environ.get("SPATIALSIR_CACHE") or platformdirs.user_cache_dir("spatialsir", False)
    try:
        return _through_cache(Path(root) / name, source)
    except Exception:  # An unwritable or damaged cache costs time, never the run.
        entry = _import(_scratch_folder() / name, source)
        return numba.cfunc(_SIGNATURE, error_model="numpy")(entry)


def _through_cache(folder: Path, source: str) -> Any:
    seal = folder / "checksum"
    if _read(seal) != _checksum(folder):
        for path in _stored(folder):
            path.unlink(missing_ok=True)
    callback = numba.cfunc(_SIGNATURE, error_model="numpy", cache=True)(_import(folder, source))
    with contextlib.suppress(OSError):
        _write(seal, _checksum(folder))
    return callback


def _import(folder: Path, source: str) -> Any:
    path = folder / "kernel.py"
    _write(path, source.encode())
    spec = importlib.util.spec_from_file_location(folder.name, path)
    assert spec and spec.loader
    # Numba looks the module up by name when it loads from its cache.
    module = sys.modules[folder.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.entry


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _write(path: Path, content: bytes) -> None:
    """Replace a file in one step, and only if it differs: a new date would void Numba's cache."""
    if _read(path) != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{os.getpid()}")
        draft.write_bytes(content)
        draft.replace(path)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def _stored(folder: Path) -> list[Path]:
    """What Numba keeps for a folder's code: beside it, or under NUMBA_CACHE_DIR if that is set."""
    if elsewhere := vars(numba.config)["CACHE_DIR"]:
        return sorted(Path(elsewhere).glob(f"{folder.name}_*/*.nb[ic]"))
    return sorted(folder.glob("__pycache__/*.nb[ic]"))


def _checksum(folder: Path) -> bytes:
    return _digest(*map(_read, _stored(folder))).encode()


@functools.cache
def _toolchain() -> str:
    sources = map(_read, sorted(Path(__file__).parent.glob("*.py")))
    processor = platform.machine(), llvmlite.binding.get_host_cpu_name()
    return repr((_digest(*sources), numba.__version__, sys.version_info[:2], processor))


@functools.cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="spatialsir-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
