"""How kernels are compiled, and where the machine code is kept."""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Argument types, for signatures.
INT = numba.int64
REAL = numba.float64
INTS = numba.int64[::1]
INDICES = numba.uint32[::1]
VECTOR = numba.float64[::1]
MATRIX = numba.float64[:, ::1]

KERNELS: list[tuple[Any, tuple[Any, ...]]] = []
_HERE = Path(__file__).parent
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(*signature: Any) -> Callable[[Function], Function]:
    """Declare a function that Python calls with exactly these argument types."""

    def declare(function: Function) -> Function:
        folder = _cache_folder(function.__module__.rpartition(".")[2])
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            compiled = numba.njit(cache=bool(folder), **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = usual
        KERNELS.append((compiled, signature))
        return cast(Function, compiled)

    return declare


def piece(function: Function) -> Function:
    """Declare a function that only kernels call. It can't allocate, and counts no references."""
    compiled = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
    # Numba would compile it again for each constant that a caller passes.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, named: resolve(
        tuple(map(numba.types.unliteral, args)), named
    )
    return cast(Function, compiled)


@functools.cache
def _digest(module: str) -> str:
    """Hash a module with all that it imports: numba's own check misses edits to those."""
    source = (_HERE / f"{module}.py").read_bytes()
    imported = re.findall(rb"^from nestrack\.kernels\.(\w+) import", source, re.MULTILINE)
    parts = [source, *(_digest(name.decode()).encode() for name in imported)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@functools.cache
def _cache_folder(module: str) -> str:
    """Return a writable folder for one module's machine code, or "" if there is none."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        root = Path(os.environ.get("NESTRACK_CACHE") or Path(home) / "nestrack")
        folder = root / f"{module}-{_digest(module)}"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return ""
    return str(folder)
