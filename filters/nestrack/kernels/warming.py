"""Compile kernels ahead of their first call: all at once, or the usual ones before the rest.

A child process only fills the disk cache, so whatever it fails to do is simply done here.
"""

import atexit
import importlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

from nestrack.kernels.core import jit
from nestrack.kernels.core.threads import thread_count

Progress = Callable[[int, int, str], None]

# With what they import, these modules and folders have all that most models need by default.
_USUAL = {"bootstrap", "controllers", "drawn_scores", "rows", "groups", "step_errors"}
# What imports one of these is about half of the work, and the other half doesn't need it.
_ASIDE = {"reduction", "sigma_points"}
_all_loaded = threading.Event()


def is_warm() -> bool:
    """Tell whether every kernel is loaded, so that no call can stop to compile."""
    return _all_loaded.is_set()


def warm_all(progress: Progress | None = None) -> None:
    _warm(_all_modules(), progress)
    _all_loaded.set()


def warm_usual_first(progress: Progress | None = None) -> None:
    """Load the usual kernels, and leave the rest to the background, or to their first call."""
    usual = [x for x, path in jit.module_files().items() if {x, path.parent.name} & _USUAL]
    _warm({name for module in usual for name in jit._sources(module)}, progress)
    if not is_warm():
        _Rest().start()


@contextmanager
def noticing_compilation(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` once, if a kernel has to be compiled meanwhile."""

    class Listener(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                notify()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _all_modules() -> list[str]:
    return list(jit.module_files())


def _module_of(function: Any) -> str:
    return str(function.__module__.rpartition(".")[2])


def _kernels_in(modules: Collection[str]) -> list[tuple[Any, tuple[Any, ...]]]:
    for module in sorted(modules):
        importlib.import_module(f"{__package__}.{jit.module_files()[module].parent.name}.{module}")
    return [entry for entry in jit.KERNELS if _module_of(entry[0]) in modules]


def _is_missing(function: Any) -> bool:
    """Tell whether a kernel is not loaded, and its disk cache has nothing for this kind of CPU."""
    if function.signatures or not function.stats.cache_path:
        return False
    cpu = function.targetctx.codegen().magic_tuple()
    return all(key[1] != cpu for key in function._cache._cache_file._load_index())


def _warm(modules: Collection[str], progress: Progress | None) -> None:
    aside = {module for module in modules if _ASIDE & jit._sources(module).keys()}
    kernels = sorted(_kernels_in(modules), key=lambda entry: _module_of(entry[0]) in aside)
    child = None
    try:
        if thread_count() > 1 and _is_missing(kernels[0][0]):
            child = _start_child(aside, 0)
        for done, (function, signature) in enumerate(kernels):
            if progress:
                progress(done, len(kernels), function.__name__)
            if child and _module_of(function) in aside:
                child.wait()
            function.compile(signature)
    finally:
        if child:
            child.kill()
            child.wait()
    if progress:
        progress(len(kernels), len(kernels), "ready")


class _Rest(threading.Thread):
    """Loads every kernel. Compiling holds the GIL for long, so a child does that where it can."""

    def __init__(self) -> None:
        super().__init__(name="nestrack-compiler", daemon=True)
        self._stopping = False
        self._child: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        super().start()
        atexit.register(self._end)

    def run(self) -> None:
        for function, signature in _kernels_in(_all_modules()):
            if self._child is None and not self._stopping and _is_missing(function):
                self._child = _start_child(_all_modules(), 10)
                while self._child and not self._stopping and self._child.poll() is None:
                    with suppress(subprocess.TimeoutExpired):
                        self._child.wait(0.1)
            if self._stopping:
                return
            function.compile(signature)
        _all_loaded.set()

    def _end(self) -> None:
        self._stopping = True
        self.join()  # An interpreter that ends while a thread is in LLVM may crash.
        if self._child:
            self._child.kill()
            self._child.wait()


def _start_child(modules: Collection[str], niceness: int) -> "subprocess.Popen[bytes] | None":
    if sys.executable and not getattr(sys, "frozen", False):
        arguments = sorted(modules), niceness, os.getpid()
        call = f"import {__name__} as warming; warming._fill_cache{arguments}"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        quiet = subprocess.DEVNULL
        with suppress(OSError):
            return subprocess.Popen(
                [sys.executable, "-P", "-c", call],
                env=environment, stdin=quiet, stdout=quiet, stderr=quiet,
            )  # fmt: skip
    return None


def _fill_cache(modules: Collection[str], niceness: int, parent: int) -> None:
    if niceness and hasattr(os, "nice"):
        os.nice(niceness)
    with (Path(jit.cache_folder("runner")) / f"{niceness}.lock").open("w") as lock:
        with suppress(ImportError, OSError):  # A server's workers each have such a child.
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        for function, signature in _kernels_in(modules):
            if sys.platform == "win32" or os.getppid() == parent:
                function.compile(signature)
