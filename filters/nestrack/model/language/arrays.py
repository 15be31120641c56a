"""Constant arrays, which tapes read where they lie rather than hold a copy of."""

from __future__ import annotations

import hashlib
import threading
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nestrack.kernels.core.instructions import ARRAY_DATA, LAST_COLUMN, LAST_ENTRY, LAST_ROW


class SharedArray:
    """Read-only numbers. Equal ones are one object, however many models use them; see `shared`."""

    def __init__(self, packed: NDArray[np.float64], shape: tuple[int, ...], digest: str) -> None:
        packed.flags.writeable = False
        self.values = packed[ARRAY_DATA:].reshape(shape)
        self.address: int = packed.ctypes.data
        self.digest = digest

    def __repr__(self) -> str:
        return f"array:{self.digest}"

    def __deepcopy__(self, memo: dict[int, Any]) -> SharedArray:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a tape holds this table's address, so it can't be pickled; use a snapshot")


_known: WeakValueDictionary[str, SharedArray] = WeakValueDictionary()
_lock = threading.Lock()


def shared(values: ArrayLike) -> SharedArray:
    """Return the one array with these values. To a tape, all axes but the last are its rows."""
    values = np.asarray(values)
    packed, columns = np.empty(ARRAY_DATA + values.size), values.shape[-1]
    packed[[LAST_ENTRY, LAST_ROW, LAST_COLUMN]] = values.size, values.size // columns, columns
    packed[:ARRAY_DATA] -= 1
    packed[ARRAY_DATA:].reshape(values.shape)[...] = values
    digest = hashlib.sha256(ascii(values.shape).encode())
    digest.update(packed.data)
    array = SharedArray(packed, values.shape, digest.hexdigest())
    with _lock:
        return _known.setdefault(array.digest, array)
