"""Numerical kernels, compiled once by numba and shared by every model."""

import importlib
import pkgutil
from collections.abc import Callable

from nestrack.kernels.threads import set_threads

__all__ = ["set_threads", "warm_up"]


def warm_up(progress: Callable[[int, int, str], None] | None = None) -> None:
    """Compile every kernel, or load it from the disk cache, so that no later call has to.

    `progress` gets the number of kernels done, their total, and the name of the next.
    """
    from nestrack.kernels.jit import KERNELS

    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    for done, (function, signature) in enumerate(KERNELS):
        if progress:
            progress(done, len(KERNELS), function.__name__)
        function.compile(signature)
    if progress:
        progress(len(KERNELS), len(KERNELS), "ready")
