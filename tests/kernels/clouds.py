"""Build a cloud and its summary from given values and log weights."""

import numpy as np

from nestrack.kernels.core.arrays import NO_INDICES, NO_MATRIX, NO_VECTOR
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.particles.weights import MOMENTS, advance_range
from nestrack.model.language.graph import Graph
from nestrack.model.tapes.compiler import compile_tape

_GRAPH = Graph()
_UNCHANGED = compile_tape([_GRAPH.state("x"), _GRAPH.const(0), _GRAPH.state("x")], {}, "x")


def cloud_of(values, log_weights):
    count = len(values)
    cloud, summary = np.empty((3, count)), np.empty((1 - (-count // BLOCK), MOMENTS + 2))
    advance_range(
        _UNCHANGED, NO_VECTOR, 0, np.array([values], float), NO_INDICES, NO_MATRIX, 1,
        np.array(log_weights, float), 0.0, cloud, summary, 0, count,
    )  # fmt: skip
    return cloud, summary


def numbered_cloud(weights):
    with np.errstate(divide="ignore"):
        return cloud_of(np.arange(len(weights)), np.log(weights))
