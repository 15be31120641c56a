"""Lets trackers of the same model share its tapes, since a fleet would build each many times.

Parameters are scalars on a tape, so trackers that override them share too.
"""

from collections import deque
from collections.abc import Callable, Hashable
from weakref import WeakValueDictionary

from nestrack.kernels.core.arrays import Ints
from nestrack.model.language.arrays import SharedArray
from nestrack.model.language.model import Model


class _Tapes(dict[Hashable, Ints]):
    """The tapes of every model that is written the same, and the tables that they point into."""

    def __init__(self) -> None:
        self.arrays: set[SharedArray] = set()


class TapeCache:
    """One model's tapes. Threads that race for one build it twice, with the same result."""

    def __init__(self, tapes: _Tapes, arrays: set[SharedArray]) -> None:
        self._tapes, self._arrays = tapes, arrays

    def get(self, key: Hashable, build: Callable[[], Ints]) -> Ints:
        tape = self._tapes.get(key)
        if tape is None:
            tape = build()
            # It may be a copy of a tape, which holds addresses alone, and outlive its model.
            self._tapes.arrays |= self._arrays
            self._tapes[key] = tape
        return tape


# Tapes last while a tracker uses them, or while they are among the last few that were asked for.
_caches: WeakValueDictionary[bytes, _Tapes] = WeakValueDictionary()
_recent: deque[_Tapes] = deque(maxlen=4)


def cache_of(model: Model) -> TapeCache:
    tapes = _caches.setdefault(model.digest, _Tapes())
    _recent.append(tapes)
    return TapeCache(tapes, model.graph.arrays)
