"""Arrays within the JSON of a snapshot."""

import base64
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from nestrack.kernels.core.arrays import Reals


def _write(array: Reals) -> list[Any]:
    return [array.shape, base64.b64encode(array.astype("<f8").tobytes()).decode()]


def _read(stored: Any) -> Reals:
    shape, text = stored
    array = np.frombuffer(base64.b64decode(text), "<f8").astype(np.float64).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("an array is not finite")
    return array


# Whoever reads one checks its shape.
StoredArray = Annotated[Any, PlainValidator(_read), PlainSerializer(_write)]
