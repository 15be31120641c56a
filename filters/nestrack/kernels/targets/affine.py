"""Shortcuts for what thousands of small Gaussians do at every scan."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    VECTOR,
    array_piece,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.gaussian.programs import (
    BRANCHES,
    CURVED,
    EXPANDED,
    TAPE,
    TAPE_MEMORY,
    VALUES,
    VARIABLES,
    section,
)
from nestrack.kernels.gaussian.reduction import MODE
from nestrack.kernels.gaussian.roots import compress
from nestrack.kernels.gaussian.sigma_points import evaluate_points
from nestrack.kernels.tape.runner import run_prelude
from nestrack.kernels.targets.linear_maps import PRECISE

# Any step gives a linear function's slope, and a long one keeps it precise beside a large offset.
_STEP = 2.0**24


@piece
def has_modes(kinds: Ints) -> bool:
    found = False
    for kind in kinds:
        found |= kind == MODE
    return found


@piece
def is_affine(program: Ints, kinds: Ints) -> bool:
    """Tell whether one matrix does what a program does, to any Gaussian."""
    return bool(program[BRANCHES] == 1 and not len(section(program, CURVED)) + has_modes(kinds))


@kernel(INTS, VECTOR)
def _affine_form(program: Ints, scalars: Reals) -> Reals:
    """Return (outputs, 1 + variables): each output at 0, and for the expanded ones, its slopes."""
    variables, memory = program[VARIABLES], np.empty(program[TAPE_MEMORY])
    points, form = np.empty((variables, 1 + variables)), np.empty((program[VALUES], 1 + variables))
    points.fill(0.0)
    for variable in range(variables):
        points[variable, 1 + variable] = _STEP
    run_prelude(section(program, TAPE), memory, scalars)
    evaluate_points(program, memory, scalars, np.empty(0, np.uint32), points, form)
    for output in range(program[EXPANDED]):
        for variable in range(variables):
            form[output, 1 + variable] = (form[output, 1 + variable] - form[output, 0]) / _STEP
    return form


affine_form = linked(_affine_form, MATRIX)


@piece
def map_mean(form: Reals, gaussian: Reals, means: Reals) -> None:
    """Write the outputs' means."""
    for output in range(np.uint64(len(means))):
        total = form[output, 0]
        for column in range(np.uint64(gaussian.shape[1])):
            slope = form[output, column + np.uint64(1)]
            total += slope * gaussian[0, column] if slope != 0 else 0.0
        means[output] = total


@array_piece
def slopes_of(form: Reals, outputs: int, size: int, with_state: bool) -> Reals:
    """Return the (outputs, columns) slopes of a form, perhaps followed by the columns' own."""
    slopes = np.empty((outputs + size * with_state, size))
    for row in range(len(slopes)):
        for column in range(size):
            slopes[row, column] = (
                form[row, 1 + column] if row < outputs else row - outputs == column
            )
    return slopes


@routine(MATRIX, INT, MATRIX)
def compress_quickly(work: Reals, rows: int, gaussian: Reals) -> None:
    """As `compress`, but through the covariance wherever that is precise enough."""
    size, one = np.uint64(gaussian.shape[1]), np.uint64(1)
    for i in range(size):
        scale = 0.0
        for j in range(i):
            gaussian[i + one, j] = 0.0
        for j in range(i, size):
            product = 0.0
            for row in range(np.uint64(rows)):
                product += work[row, i] * work[row, j]
            rest = product
            for k in range(i):
                rest -= gaussian[k + one, i] * gaussian[k + one, j]
            if j == i:
                if not PRECISE * product + 1e-280 < rest < 1e280:
                    compress(work, rows, gaussian)
                    return
                scale = 1 / math.sqrt(rest)
            gaussian[i + one, j] = rest * scale
