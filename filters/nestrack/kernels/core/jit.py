"""How kernels are compiled, and where the machine code is kept."""

import functools
import hashlib
import inspect
import os
import pickle
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.core.caching import IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Argument types, for signatures.
INT = numba.int64
REAL = numba.float64
INTS = numba.int64[::1]
INDICES = numba.uint32[::1]
VECTOR = numba.float64[::1]
MATRIX = numba.float64[:, ::1]
STACK = numba.float64[:, :, ::1]

KERNELS: list[tuple[Any, tuple[Any, ...]]] = []
_LINKED: list[tuple[str, Callable[[], None]]] = []
_HERE = Path(__file__).parents[1]
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(
    *signature: Any, brief: bool = False, allocates: bool = True
) -> Callable[[Function], Function]:
    """Declare a function that Python calls with exactly these argument types.

    A `brief` one keeps the GIL, since handing it to another thread and back would take longer.
    Unless it `allocates`, it counts no references to its arguments, which halves a call's cost.
    """

    def declare(function: Function) -> Function:
        return cast(Function, _declare(function, signature, nogil=not brief, _nrt=allocates))

    return declare


def routine(*signature: Any, returns: Any = numba.none) -> Callable[[Function], Function]:
    """Declare a large `piece`. It is compiled once, not into each caller."""

    def declare(function: Function) -> Function:
        compiled = _declare(function, signature, _nrt=False, no_cpython_wrapper=True)
        return cast(Function, linked(compiled, returns))

    return declare


def callback(function: Callable[[float, float], float]) -> Callable[[], int]:
    """Declare a C function of two doubles, which a tape calls. Returns a way to its address."""
    compiled = _declare(function, (REAL, REAL), _nrt=False, no_cfunc_wrapper=False)

    @functools.cache
    def address() -> int:
        compiled.compile((REAL, REAL))
        result = compiled.overloads[REAL, REAL]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name))

    return address


def _declare(function: Callable[..., Any], signature: tuple[Any, ...], **options: bool) -> Any:
    module = function.__module__.rpartition(".")[2]
    folder = cache_folder(module)
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled = numba.njit(cache=bool(folder), **_OPTIONS | options)(function)
    finally:
        numba.config.CACHE_DIR = usual
    if folder:  # The folder's name already says what the source is, wherever that is installed.
        name = compiled._cache._impl.filename_base
        compiled._cache._cache_file = _CacheFile(folder, name, source_stamp=0)
    load, compile_alone = compiled._cache.load_overload, compiled.compile
    compiled._cache.load_overload = lambda types, context: load(types, _Unprepared(context))
    # Machine code from the cache doesn't say what it calls: it may be anything that is in scope.
    callees = [link for home, link in _LINKED if home in _sources(module)]

    def compile_with_callees(types: tuple[Any, ...]) -> Any:
        for link in callees:
            link()
        return compile_alone(types)

    compiled.compile = compile_with_callees
    KERNELS.append((compiled, signature))
    return compiled


class _CacheFile(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's files. One that is damaged, as by a power cut, or can't be written is a miss."""

    def save(self, key: Any, data: Any) -> None:
        # Damaged machine code may still unpickle, and would then crash the process.
        entry = self._dump((key, data))
        with suppress(OSError):
            super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling can raise anything.
            checksum, entry = super().load(key)
            if checksum == hashlib.sha256(entry).digest():
                saved_key, data = pickle.loads(entry)
                return data if saved_key == key else None
        return None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}


class _Unprepared:
    """Numba's context, for loading only. Preparing it to compile takes as long as importing it."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def refresh(self) -> None:
        rtsys.initialize(self._context)


def linked(function: Function, returns: Any = numba.none) -> Function:
    """Return a kernel in a form that later kernels can call by its address.

    Called directly, its code would be copied into each of them, and optimised again.
    """
    compiled, signature = next(entry for entry in KERNELS if entry[0] is function)
    symbol = f"{function.__module__}.{function.__name__}"

    @functools.cache
    def link() -> None:
        compiled.compile(signature)
        result = compiled.overloads[signature]
        assert result.signature.return_type == returns, symbol
        add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(returns, signature)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, value = convention.call_function(builder, callee, returns, signature, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    _LINKED.append((function.__module__.rpartition(".")[2], link))
    return cast(Function, inlined(compiled.py_func, lambda _: returns(*signature), generate))


def inlined(
    function: Callable[..., Any], typed: Callable[[Any], Any], generate: Callable[..., Any]
) -> Any:
    """Return a numba intrinsic with a function's name and parameters."""

    def typer(context: Any, *kinds: Any) -> Any:
        return typed(kinds), generate

    names = ["context", *inspect.signature(function).parameters]
    parameters = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    typer.__name__ = function.__name__
    return intrinsic(typer)


def piece(function: Function) -> Function:
    """Declare a function that only kernels call. It can't allocate, and counts no references."""
    compiled = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
    # Numba would compile it again for each constant that a caller passes.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, named: resolve(
        tuple(map(numba.types.unliteral, args)), named
    )
    return cast(Function, compiled)


def array_piece(function: Function) -> Function:
    """Declare a small `piece` that returns arrays. It is copied into each caller's source."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


@functools.cache
def module_files() -> dict[str, Path]:
    """Return the file of every kernel module, by its last name, which no two of them share."""
    return {path.stem: path for path in sorted(_HERE.glob("*/[!_]*.py"))}


@functools.cache
def _sources(module: str) -> dict[str, bytes]:
    """Return the source of a module and of every kernel module that it imports, however deeply."""
    sources = {module: module_files()[module].read_bytes()}
    for name in re.findall(
        rb"^from nestrack\.kernels\.\w+\.(\w+) import", sources[module], re.MULTILINE
    ):
        sources |= _sources(name.decode())
    return sources


def _digest(module: str) -> str:
    """Hash a module with all that it imports: numba's own check misses edits to those."""
    return hashlib.sha256(b"\0".join(_sources(module).values())).hexdigest()[:16]


@functools.cache
def cache_folder(module: str) -> str:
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
