"""Numerical kernels, compiled once by numba and shared by every model."""

import importlib
import os
import pkgutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

from nestrack.kernels.threads import set_threads, thread_count

__all__ = ["set_threads", "warm_up"]

# About half of the work of compiling, and no other module needs them.
_ASIDE = tuple(
    f"{__name__}.{module}" for module in ("reduction", "sigma_points", "unscented", "gaussian_sum")
)


def is_cached() -> bool:
    """Tell whether compiled kernels can be kept on disk, for later processes."""
    from nestrack.kernels.jit import cache_folder

    return bool(cache_folder("runner"))


def warm_up(progress: Callable[[int, int, str], None] | None = None) -> None:
    """Compile every kernel, or load it from the disk cache, so that no later call has to.

    `progress` gets the number of kernels done, their total, and the name of the next.
    With an empty cache and a second core, a child process compiles some of them meanwhile.
    """
    from nestrack.kernels.jit import KERNELS

    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    kernels, child = sorted(KERNELS, key=lambda entry: entry[0].__module__ in _ASIDE), None
    try:
        for done, (function, signature) in enumerate(kernels):
            if progress:
                progress(done, len(kernels), function.__name__)
            if child and function.__module__ in _ASIDE:
                child.wait()
            fresh = not function.signatures
            function.compile(signature)
            if done == 0 and fresh and function.stats.cache_misses and function.stats.cache_path:
                child = _start_child()
    finally:
        if child:
            child.kill()
            child.wait()
    if progress:
        progress(len(kernels), len(kernels), "ready")


def _start_child() -> "subprocess.Popen[bytes] | None":
    """The child only fills the cache, so whatever it fails to do is simply done here."""
    if thread_count() > 1 and sys.executable and not getattr(sys, "frozen", False):
        command = [
            sys.executable,
            "-P",
            "-c",
            f"import {__name__} as kernels; kernels._compile_aside()",
        ]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            return subprocess.Popen(
                command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet
            )
    return None


def _compile_aside() -> None:
    from nestrack.kernels.jit import KERNELS

    parent = os.getppid()
    for module in _ASIDE:
        importlib.import_module(module)
    for function, signature in KERNELS:
        if function.__module__ in _ASIDE and os.getppid() == parent:
            function.compile(signature)
