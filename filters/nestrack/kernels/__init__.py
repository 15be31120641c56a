"""Numerical kernels, compiled once by numba and shared by every model."""

from collections.abc import Callable

from nestrack.kernels.core.threads import set_threads

__all__ = ["set_threads", "warm_up"]


def is_cached() -> bool:
    """Tell whether compiled kernels can be kept on disk, for later processes."""
    from nestrack.kernels.core.jit import cache_folder

    return bool(cache_folder("runner"))


def warm_up(progress: Callable[[int, int, str], None] | None = None) -> None:
    """Compile every kernel, or load it from the disk cache, so that no later call has to.

    `progress` gets the number of kernels done, their total, and the name of the next.
    With an empty cache and a second core, a child process compiles some of them meanwhile.
    """
    from nestrack.kernels.warming import warm_all

    warm_all(progress)
