"""Array types, and the empty arrays that stand for an argument left out."""

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]

NO_VECTOR: Reals = np.empty(0)
NO_MATRIX: Reals = np.empty((0, 0))
NO_INDICES: Indices = np.empty(0, np.uint32)
