"""What a Gaussian expects a detection to read, factorised once for all the detections near it.

The program gives each sensor's location, and its scale at the mean. For normal sensors that are
nearly linear, conditioning on that is the update. For others it is a Gaussian stand-in.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.jit import (
    INDICES,
    INT,
    INTS,
    MATRIX,
    VECTOR,
    array_piece,
    piece,
    routine,
)
from nestrack.kernels.gaussian.programs import CURVED, INPUTS, TAPE, TAPE_MEMORY, VALUES, section
from nestrack.kernels.gaussian.roots import LOG_ROOT_TAU, column_length, reflect, wrapped
from nestrack.kernels.gaussian.sigma_points import (
    bend_count,
    evaluate_points,
    place_points,
    point_count,
    take_differences,
)
from nestrack.kernels.tape.runner import run_prelude


class Expectation(NamedTuple):
    program: Ints
    scalars: Reals
    none: Indices
    memory: Reals
    circular: Ints
    prior: Reals
    """The Gaussian, with a scratch row."""
    points: Reals
    values: Reals
    joint: Reals
    """The root of the readings and then the columns, with a scratch row."""
    means: Reals
    spreads: Reals
    """The readings' sds."""
    gap: Reals
    """A detection's distance from the means; whitened by `distance`."""


EXPECTATION = numba.types.NamedTuple(
    [INTS, VECTOR, INDICES, VECTOR, INTS, *[MATRIX] * 4, *[VECTOR] * 3], Expectation
)


@array_piece
def expectation(program: Ints, scalars: Reals, circular: Ints) -> Expectation:
    size, names, points = program[INPUTS], len(circular), point_count(program)
    memory = np.empty(program[TAPE_MEMORY])
    run_prelude(section(program, TAPE), memory, scalars)
    return Expectation(
        program,
        scalars,
        np.empty(0, np.uint32),
        memory,
        circular,
        np.empty((size + 2, size)),
        np.empty((size, points)),
        np.empty((program[VALUES], points)),
        np.empty((size + bend_count(program) + names + 1, names + size)),
        np.empty(names),
        np.empty(names),
        np.empty(names),
    )


@piece
def noise_of(values: Reals, names: int, name: int) -> float:
    """Return a sensor's scale, among the program's outputs."""
    return float(abs(values[names + 1 + name, 0]))


@piece
def expect(e: Expectation) -> float:
    """Fill in the readings that `prior` expects; return the bends' variance over the noise."""
    place_points(e.program, e.prior, 0, e.points)
    evaluate_points(e.program, e.memory, e.scalars, e.none, e.points, e.values)
    take_differences(e.program, e.values, e.means, e.joint, 0)
    return add_noise(e.joint, e.values, e.circular, e.means, e.spreads)


@piece
def is_tangent(e: Expectation) -> bool:
    """After `expect`, tell whether the Gaussian leaves the places that fit at both of its ends.

    It then lies on a tangent to a curve of them, as on the circle of one range.
    """
    names, size, found = len(e.means), e.prior.shape[1], False
    for name in range(names):
        for row in range(len(section(e.program, CURVED))):
            up, down = e.values[name, 1 + row], e.values[name, 1 + size + 3 * row]
            found |= up * down > 0 and min(abs(up), abs(down)) > 2 * noise_of(e.values, names, name)
    return found


@piece
def add_noise(joint: Reals, values: Reals, circular: Ints, means: Reals, spreads: Reals) -> float:
    """Finish `expect`, given the readings' means and the rows of their slopes and bends."""
    names, nonlinearity = len(means), 0.0
    size, bends = joint.shape[1] - names, len(joint) - 1 - joint.shape[1]
    for name in range(names):
        noise = noise_of(values, names, name)
        for row in range(names):
            joint[size + bends + row, name] = noise if row == name else 0.0
        for row in range(size, size + bends):
            nonlinearity += (joint[row, name] / noise) ** 2 if joint[row, name] else 0.0
        spreads[name] = column_length(joint, 0, size + bends + names, name)
        if circular[name]:
            means[name] = wrapped(means[name])
    return nonlinearity


@routine(MATRIX, INT, MATRIX)
def factorise_joint(joint: Reals, rows: int, prior: Reals) -> None:
    """Complete a joint root of which only the readings' columns are filled, and triangulate it.

    Its leading rows then hold the readings' root and the gain, and the next the posterior's root.
    """
    size, end = prior.shape[1], joint.shape[1]
    for row in range(rows):
        for column in range(size):
            joint[row, end - size + column] = prior[1 + row, column] if row < size else 0.0
    for column in range(end if rows > end else end - size):
        reflect(joint, column, rows, column, column, end)


@piece
def distance(joint: Reals, gap: Reals) -> float:
    """Whiten a gap in place, and return its squared length."""
    square = 0.0
    for name in range(len(gap)):
        for other in range(name):
            gap[name] -= joint[other, name] * gap[other]
        gap[name] /= joint[name, name]
        square += gap[name] ** 2
    return square


@piece
def gap_between(reading: float, expected: float, circular: int) -> float:
    return wrapped(reading - expected) if circular else reading - expected


@piece
def measure(joint: Reals, means: Reals, circular: Ints, reading: Reals, gap: Reals) -> float:
    """Fill in a detection's whitened gap, and return its squared length."""
    for name in range(len(gap)):
        gap[name] = gap_between(reading[name], means[name], circular[name])
    return distance(joint, gap)


@piece
def log_peak(joint: Reals, names: int) -> float:
    total, product = -names * LOG_ROOT_TAU, 1.0
    for name in range(names):
        product *= abs(joint[name, name])
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@piece
def condition(joint: Reals, gap: Reals, prior: Reals, posterior: Reals) -> None:
    """Write the Gaussian given a whitened gap."""
    size, names = prior.shape[1], len(gap)
    for column in range(size):
        posterior[0, column] = prior[0, column]
        for name in range(names):
            posterior[0, column] += gap[name] * joint[name, names + column]
        for row in range(size):
            posterior[1 + row, column] = joint[names + row, names + column]
