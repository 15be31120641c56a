"""Lets a host, such as the server, stop long work that nobody waits for any more.

Loops whose length a row or a request decides call `check`. Its hook is the thread's own.
"""

import threading
from collections.abc import Callable


class Interrupted(Exception):
    """A hook raises this. A tracker that was taking a row can't be used afterwards."""


class _Local(threading.local):
    hook: Callable[[], None] | None = None


_local = _Local()


def set_hook(hook: Callable[[], None] | None) -> None:
    _local.hook = hook


def check() -> None:
    if hook := _local.hook:
        hook()
