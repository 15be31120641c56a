"""Many arrays of integers as one, since each argument of a kernel costs time on every call."""

from collections.abc import Sequence

import numpy as np

from nestrack.kernels.core.arrays import Ints


def bundle(*parts: Sequence[int] | Ints) -> Ints:
    """Return an array whose `programs.section` number k is the k-th part."""
    starts = np.cumsum([len(parts) + 1, *map(len, parts)])
    return np.concatenate([np.array(part, np.int64) for part in (starts, *parts)])
