"""Move or weigh a narrow Gaussian by the model's own sparse Jacobian, as an extended filter does.

A SIMD register has room for eight points, so the tape that gives the Jacobian at the mean gives
the values at seven *probes* for nothing. They are spread like draws of the Gaussian. If the
Jacobian predicts them well, the Gaussian is narrow; if not, the caller uses sigma points.

Here a root is held by columns, each padded to whole registers.
"""

import math
from typing import NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.core.jit import INTS, MATRIX, REAL, VECTOR, piece, routine
from nestrack.kernels.core.pointers import ahead, as_matrix, as_vector
from nestrack.kernels.core.quaternions import Quaternion, inverse, product
from nestrack.kernels.core.simd import WIDTH, Lanes, Memory, Variable, emitted, muladd, real, steps
from nestrack.kernels.core.state_space import (
    ANGLE,
    ROTATION_X,
    put_rotation,
    rotation_at,
    wrapped,
)
from nestrack.kernels.gaussian.programs import (
    CIRCULAR,
    EXPANDED,
    INPUTS,
    JACOBIAN,
    KINDS,
    LINEAR_TAPE,
    MEAN,
    READING,
    SENSOR_SIZE,
    SENSORS,
    SLOPE_SIZE,
    VALUES,
    VARIABLES,
    WRAPS,
    section,
)
from nestrack.kernels.gaussian.programs import WIDTH as SD
from nestrack.kernels.gaussian.roots import LOG_ROOT_TAU, WRAPS_FROM
from nestrack.kernels.gaussian.rotated_points import settle
from nestrack.kernels.tape.runner import output, run_block, run_prelude

# The most that the probes' squared errors may add up to: in a move as shares of the variances
# after it, and in an update as shares of the sensors' variances.
_NARROW_TO_MOVE, _NARROW_TO_WEIGH = 1e-4, 1e-3
# Potter's update loses as many digits as a sensor is sharper than its prediction.
_SHARPEST = 1e-7
_ROUNDING = 1e-14


def _probe_table(rows: int) -> Reals:
    """Return (rows, WIDTH) multiples of a root's rows, flattened. The first lane is the mean."""
    table = np.random.RandomState(0).normal(size=(rows, WIDTH))
    table[:, 1:] -= table[:, 1:].mean(axis=1, keepdims=True)
    table[:, 0] = 0
    return np.ravel(table * np.sqrt((WIDTH - 1) / (table**2).sum(axis=1, keepdims=True)))


_PROBE_ROWS = 128
_PROBES = _probe_table(_PROBE_ROWS)


class _Places(NamedTuple):
    """Where things begin in the one array that a step works in."""

    height: int
    """The length of a column of the root: that of the inputs, and then that of the outputs."""
    outputs: int
    steps: int
    """Each variable's step from the mean to each probe; then each output's error there."""
    errors: int
    points: int
    means: int
    memory: int


@piece
def _padded(count: int) -> int:
    return (count + WIDTH - 1) & -WIDTH


@piece
def _places(program: Ints) -> _Places:
    inputs, variables, expanded = program[INPUTS], program[VARIABLES], program[EXPANDED]
    height = _padded(variables)
    steps = (inputs + expanded) * height
    errors = steps + WIDTH * variables
    points = errors + WIDTH * expanded
    means = points + WIDTH * (variables + inputs // 3)
    memory = means + _padded(inputs + expanded)
    return _Places(height, inputs * height, steps, errors, points, means, memory)


@piece
def linear_room(program: Ints) -> int:
    """Return how many floats `linear_step` works in; 0 if the program has no Jacobian."""
    if not len(program) or program[LINEAR_TAPE] == program[LINEAR_TAPE + 1]:
        return 0
    return int(_places(program).memory + program[program[LINEAR_TAPE] + MEMORY] + 2 * WIDTH)


@emitted()
def _add_scaled(work: Memory, to: Lanes, source: Lanes, count: Lanes, factor: Lanes) -> None:
    spread = factor.broadcast()
    for at in steps(count):
        work[to + at] = muladd(spread, work[source + at], work[to + at])


@emitted(results=1)
def _dot(work: Memory, first: Lanes, second: Lanes, count: Lanes) -> tuple[Lanes]:
    total = Variable(0)
    for at in steps(count):
        total.set(muladd(work[first + at], work[second + at], total.get()))
    return (total.get().reduce(lambda a, b: a + b),)


@emitted()
def _spread_probes(work: Memory, to: Lanes, column: Lanes, count: Lanes, table: Memory) -> None:
    total = Variable(0)
    for row in steps(count, 1):
        multiples = table[(row & (_PROBE_ROWS - 1)) * WIDTH]
        total.set(muladd(work.get(column + row).broadcast(), multiples, total.get()))
    work[to] = total.get()


@emitted()
def _clear(work: Memory, count: Lanes) -> None:
    for at in steps(count):
        work[at] = real(0)


@emitted()
def _shift(work: Memory, to: Lanes, source: Lanes, shift: Lanes) -> None:
    work[to] = work[source] + shift.broadcast()


@piece
def _place_probes(program: Ints, work: Reals, at: _Places, prior: Reals) -> int:
    """Lay out the root and the points; return the column from which none has any spread.

    A rotation's point is a quaternion, with w after the rest. Its turn is taken by tangents of
    half angles, which needs no sines, and is undone in the same way when a rotation comes out.
    """
    inputs, variables, kinds = program[INPUTS], program[VARIABLES], section(program, KINDS)
    flat, given = ahead(work, 0), ahead(prior, 0)
    _clear(work, at.points)
    spread, rows = 0, 0
    for row in range(inputs):
        entries, last = ahead(given, (1 + row) * prior.shape[1]), inputs
        while last and entries[last - 1] == 0:
            last -= 1
        for column in range(last):
            flat[column * at.height + row] = entries[column]
        spread, rows = max(spread, last), row + 1 if last else rows
    for column in range(inputs):
        count = rows if column < spread else 0
        _spread_probes(work, at.steps + WIDTH * column, column * at.height, count, _PROBES)
        _shift(work, at.points + WIDTH * column, at.steps + WIDTH * column, given[column])
    for noise in range(inputs, variables):
        for lane in range(WIDTH):
            multiple = _PROBES[noise % _PROBE_ROWS * WIDTH + lane]
            flat[at.steps + WIDTH * noise + lane] = multiple
            flat[at.points + WIDTH * noise + lane] = multiple
    for column in range(len(kinds)):
        if kinds[column] == ROTATION_X:
            centre, step = rotation_at(prior[0], column), ahead(flat, at.steps + WIDTH * column)
            parts = ahead(flat, at.points + WIDTH * column)
            ws = ahead(flat, at.points + WIDTH * (variables + column // 3))
            for lane in range(WIDTH):
                x, y, z = step[lane] / 2, step[WIDTH + lane] / 2, step[2 * WIDTH + lane] / 2
                scale = 1 / math.sqrt((1 + z * z) * (1 + x * x + y * y))
                turn = scale, scale * (x - z * y), scale * (y + z * x), scale * z
                q = product(turn, centre)
                ws[lane], parts[lane], parts[WIDTH + lane], parts[2 * WIDTH + lane] = q
    return spread


@piece
def _value(tape: Ints, work: Reals, at: _Places, number: int, lane: int) -> float:
    return float(ahead(work, at.memory)[output(tape, number) + lane])


@piece
def _rotation(program: Ints, work: Reals, at: _Places, column: int, lane: int) -> Quaternion:
    tape = section(program, LINEAR_TAPE)
    return (
        _value(tape, work, at, program[VALUES] + column // 3, lane),
        _value(tape, work, at, column, lane),
        _value(tape, work, at, column + 1, lane),
        _value(tape, work, at, column + 2, lane),
    )


@piece
def _expand(program: Ints, work: Reals, at: _Places) -> None:
    """Fill in each output's mean, its column of the root, and its errors at the probes."""
    inputs, kinds = program[INPUTS], section(program, WRAPS)
    tape, flat = section(program, LINEAR_TAPE), ahead(work, 0)
    means = as_vector(ahead(flat, at.means + inputs), len(kinds))
    for number in range(len(kinds)):
        errors = ahead(flat, at.errors + WIDTH * number)
        if kinds[number] == ROTATION_X:
            centre = _rotation(program, work, at, number, 0)
            put_rotation(means, number, centre)
            for lane in range(1, WIDTH):
                w, x, y, z = product(_rotation(program, work, at, number, lane), inverse(centre))
                scale = 2 / (w * w + z * z)
                errors[lane], errors[WIDTH + lane] = (
                    scale * (w * x + z * y),
                    scale * (w * y - z * x),
                )
                errors[2 * WIDTH + lane] = 2 * z / w
        elif kinds[number] < ROTATION_X:
            means[number] = _value(tape, work, at, number, 0)
            source = at.memory + output(tape, number)
            _shift(work, at.errors + WIDTH * number, source, -means[number])
            for lane in range(WIDTH if kinds[number] == ANGLE else 0):
                errors[lane] = wrapped(errors[lane])
    entries = ahead(program, 0)
    for start in range(program[JACOBIAN], program[JACOBIAN + 1], SLOPE_SIZE):
        number, variable = entries[start], entries[start + 1]
        slope, column = (
            _value(tape, work, at, entries[start + 2], 0),
            at.outputs + number * at.height,
        )
        _add_scaled(work, at.errors + WIDTH * number, at.steps + WIDTH * variable, WIDTH, -slope)
        if variable < inputs:
            _add_scaled(work, column, variable * at.height, inputs, slope)
        else:
            flat[column + variable] = slope


@piece
def _error_share(work: Reals, at: _Places, number: int, mean: float, variance: float) -> float:
    (total,) = _dot(work, at.errors + WIDTH * number, at.errors + WIDTH * number, WIDTH)
    return 0.0 if total <= (_ROUNDING * mean) ** 2 else float(total / (WIDTH - 1) / variance)


@piece
def _move(program: Ints, work: Reals, at: _Places, moved: Reals) -> float:
    """Make the root square again by modified Gram-Schmidt, whose R is as good as Householder's."""
    size, means, share = moved.shape[1], ahead(work, at.means + program[INPUTS]), 0.0
    spread = 0
    for number in range(size):
        column = at.outputs + number * at.height
        (variance,) = _dot(work, column, column, at.height)
        spread = number + 1 if variance else spread
        share += _error_share(work, at, number, means[number], variance)
        share += 0.0 if variance < 1e280 and not 0 < variance < 1e-250 else math.inf
    # The errors of a move's sub-steps add up.
    in_steps = program[VALUES] > size + 1
    repeats = _value(section(program, LINEAR_TAPE), work, at, size + 1, 0) if in_steps else 1.0
    if not share * repeats * repeats < _NARROW_TO_MOVE:
        return math.nan
    for number in range(size):
        column, row = at.outputs + number * at.height, ahead(moved, (1 + number) * size)
        (square,) = _dot(work, column, column, at.height)
        moved[0, number], length = means[number], math.sqrt(square)
        for other in range(size):
            row[other] = 0.0
        if square > 1e-290:
            row[number], scale = length, 1 / length
            for other in range(number + 1, spread):
                (shared,) = _dot(work, column, at.outputs + other * at.height, at.height)
                row[other] = shared * scale
            for other in range(number + 1, spread):
                factor = -row[other] * scale
                _add_scaled(work, at.outputs + other * at.height, column, at.height, factor)
    return 0.0


@piece
def _weigh(
    program: Ints, scalars: Reals, work: Reals, at: _Places, prior: Reals, posterior: Reals,
    scores: Reals, spread_to: int,
) -> float:  # fmt: skip
    """Take the sensors in turn, by Potter's square-root update."""
    size, tape, flat = program[INPUTS], section(program, LINEAR_TAPE), ahead(work, 0)
    means, share, loglik = ahead(flat, at.means), 0.0, 0.0
    for number in range(len(scores)):
        sensor, scores[number] = ahead(program, program[SENSORS] + number * SENSOR_SIZE), math.nan
        if scalars[sensor[READING] + 1]:
            column, mean = at.outputs + sensor[MEAN] * at.height, means[size + sensor[MEAN]]
            sd, gap = _value(tape, work, at, sensor[SD], 0), scalars[sensor[READING]] - mean
            spread = math.sqrt(_dot(work, column, column, at.height)[0] + sd * sd)
            if not 1e-140 < _SHARPEST * spread < sd or (sensor[CIRCULAR] and spread > WRAPS_FROM):
                return math.nan
            scores[number] = (wrapped(gap) if sensor[CIRCULAR] else gap) / spread
            share += _error_share(work, at, sensor[MEAN], mean, sd * sd)
    if not share < _NARROW_TO_WEIGH:
        return math.nan
    for column in range(size):
        means[column] = prior[0, column]
    for number in range(len(scores)):
        sensor = ahead(program, program[SENSORS] + number * SENSOR_SIZE)
        if scalars[sensor[READING] + 1]:
            own, sd = size + sensor[MEAN], _value(tape, work, at, sensor[SD], 0)
            gap, column = scalars[sensor[READING]] - means[own], own * at.height
            gap = wrapped(gap) if sensor[CIRCULAR] else gap
            variance = _dot(work, column, column, at.height)[0] + sd * sd
            spread = math.sqrt(variance)
            pull, shrink = gap / variance, -1 / (variance + sd * spread)
            loglik -= 0.5 * gap * pull + math.log(spread) + LOG_ROOT_TAU
            for first, last in ((0, spread_to), (own + 1, size + program[EXPANDED])):
                for other in range(first, last):
                    (shared,) = _dot(work, column, other * at.height, at.height)
                    means[other] += pull * shared
                    _add_scaled(work, other * at.height, column, at.height, shrink * shared)
    result = ahead(posterior, 0)
    for column in range(size):
        result[column] = means[column]
        for row in range(size):
            result[(1 + row) * size + column] = flat[column * at.height + row]
    settle(section(program, KINDS), posterior, 1 + size, prior[0])
    return loglik


@routine(INTS, VECTOR, VECTOR, MATRIX, MATRIX, VECTOR, returns=REAL)
def linear_step(
    program: Ints, scalars: Reals, room: Reals, prior: Reals, result: Reals,
    scores: Reals,
) -> float:  # fmt: skip
    """Move or weigh a Gaussian, and return the log likelihood; or NaN, if it is not narrow.

    `room` has `linear_room` floats, and `scores` has a place for each sensor.
    """
    if not linear_room(program):
        return math.nan
    none = room[:0].view(np.uint32)
    work, at = room[-(np.int64(room.ctypes.data) // 8) % WIDTH :], _places(program)
    tape, memory = section(program, LINEAR_TAPE), work[at.memory :]
    points = as_matrix(ahead(work, at.points), (at.means - at.points) // WIDTH, WIDTH)
    spread_to = _place_probes(program, work, at, prior)
    run_prelude(tape, memory, scalars)
    run_block(tape, memory, scalars, 0, points, none, points, 1, 0, WIDTH)
    _expand(program, work, at)
    if len(scores):
        loglik = _weigh(program, scalars, work, at, prior, result, scores, spread_to)
    else:
        loglik = _move(program, work, at, result)
    for column in range(result.shape[1]):
        loglik += 0 * result[0, column]
    return loglik if loglik > -math.inf else math.nan
