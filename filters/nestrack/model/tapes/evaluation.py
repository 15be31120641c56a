"""Run a tape from Python."""

import numpy as np

from nestrack.kernels.core.arrays import NO_INDICES, NO_MATRIX, NO_VECTOR, Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK, OUTPUTS
from nestrack.kernels.core.threads import spread
from nestrack.kernels.tape.runner import evaluate_range
from nestrack.model.language.graph import Graph
from nestrack.model.tapes.compiler import compile_tape


def evaluate(
    tape: Ints,
    scalars: Reals,
    count: int,
    own: Reals = NO_MATRIX,
    key: int = 0,
    ancestors: Indices = NO_INDICES,
    shared: Reals = NO_MATRIX,
) -> Reals:
    """Return the tape's outputs for `count` particles, as (outputs, count).

    Particle i reads column i of `own`, or column `ancestors[i]`. The columns of `shared` each
    serve an equal run of particles. `key` decides the random draws. Nothing is bounds-checked.
    """
    out = np.empty((len(tape) - tape.item(OUTPUTS), count))
    width = count // (shared.shape[1] or 1)
    spread(
        evaluate_range, count, count, tape, scalars, key, own, ancestors, shared, width, out,
        grain=BLOCK,
    )  # fmt: skip
    return out


_NORMAL = compile_tape([Graph().gauss(0)], {})
_UNIFORM = compile_tape([Graph().uniform(0)], {})


def standard_normals(rows: int, count: int, key: int) -> Reals:
    """Return a (rows, count) matrix of independent draws, decided by `key` alone."""
    return evaluate(_NORMAL, NO_VECTOR, rows * count, key=key).reshape(rows, count)


def uniforms(rows: int, count: int, key: int) -> Reals:
    """Return a (rows, count) matrix of draws from (0, 1), decided by `key` alone."""
    return evaluate(_UNIFORM, NO_VECTOR, rows * count, key=key).reshape(rows, count)
