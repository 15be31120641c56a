"""Lets trackers of the same model share its tapes, since a fleet would build each many times.

Parameters are scalars on a tape, so trackers that override them share too.
"""

from collections import deque
from collections.abc import Callable, Hashable
from weakref import WeakValueDictionary

from nestrack.kernels.core.arrays import Ints
from nestrack.model.language.model import Model


class TapeCache:
    """One model's tapes. Threads that race for one build it twice, with the same result."""

    def __init__(self) -> None:
        self._tapes: dict[Hashable, Ints] = {}

    def get(self, key: Hashable, build: Callable[[], Ints]) -> Ints:
        tape = self._tapes.get(key)
        if tape is None:
            tape = self._tapes[key] = build()
        return tape


# A cache lasts while a tracker uses it, or while it is among the last few that were asked for.
_caches: WeakValueDictionary[bytes, TapeCache] = WeakValueDictionary()
_recent: deque[TapeCache] = deque(maxlen=4)


def cache_of(model: Model) -> TapeCache:
    cache = _caches.setdefault(model.digest, TapeCache())
    _recent.append(cache)
    return cache
