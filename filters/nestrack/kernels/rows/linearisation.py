"""Linearise a model about one state, by central differences of one sd along each column.

The rivals differ mostly in their covariances, so several share one linearisation. What is left of
the second differences is the *linearisation error*, which they count as further noise.

Covariances are over the *inner* columns, which are those that aren't known for sure, each in a
unit of its own. So are the slopes. Readings have units too, so that no square overflows.
"""

import math
from typing import NamedTuple

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead, as_matrix, as_vector
from nestrack.kernels.core.state_space import ANGLE, ROTATION_X, minus, plus, wrapped
from nestrack.kernels.rows.target_record import CIRCULAR, PLACE, copy, sensor_entry
from nestrack.kernels.tape.runner import linked_evaluate

# A model's linearisation is a bundle. MOVE_TAPE reads the columns and the noises. SENSOR_TAPE gives
# three outputs for each sensor: its location, its scale, and the log density of its reading.
SIZES, KINDS, INNER, MOVE_TAPE, SENSOR_TAPE = range(5)
# SIZES: the noises of a move; whether the model is linear; whether it has no angle or rotation;
# the parts of an explanation; whether the process noise has a level, and whether that may fall.
NOISES, LINEAR, FLAT, PARTS, PROCESS_HAS_LEVEL, PROCESS_MAY_FALL = range(6)


class Model(NamedTuple):
    """A model at one row, and where it is evaluated."""

    plan: Ints
    own: Ints
    """The bundle above."""
    inner: Ints
    columns: int
    size: int
    """How many columns are inner."""
    sensors: int
    flat: bool
    scalars: Reals
    units: Reals
    present: Ints
    """How many readings the row has, and then their sensors."""
    reading_units: Reals
    points: Reals
    values: Reals
    vector: Reals
    none: Indices


class Linear(NamedTuple):
    """One linearisation. What concerns readings is in the order of `Model.present`."""

    origin: Reals
    steps: Reals
    moved: Reals
    slopes: Reals
    """(size, size)"""
    noise: Reals
    """(size, size): the covariance of the process noise as stated."""
    move_errors: Reals
    misses: Reals
    gains: Reals
    """(readings, size)"""
    variances: Reals
    errors: Reals
    densities: Reals
    """The log density of each reading under its sensor's own distribution."""
    seen_noise: Reals
    """(readings, readings): what the process noise adds to their covariance."""


@piece
def linear_size(columns: int, size: int, sensors: int) -> int:
    return 2 * columns + 2 * size * (1 + size) + sensors * (4 + size + sensors)


@piece
def linear_at(model: Model, start: Reals, number: int) -> Linear:
    columns, size, sensors = model.columns, model.size, model.sensors
    origin = ahead(start, number * linear_size(columns, size, sensors))
    steps = ahead(origin, 2 * columns)
    slopes = ahead(steps, 2 * size)
    misses = ahead(slopes, 2 * size * size)
    gains = ahead(misses, 4 * sensors)
    return Linear(
        origin, steps, ahead(origin, columns), slopes, ahead(slopes, size * size),
        ahead(steps, size), misses, gains, ahead(misses, sensors), ahead(misses, 2 * sensors),
        ahead(misses, 3 * sensors), ahead(gains, sensors * size),
    )  # fmt: skip


@piece
def offset_of(model: Model, point: Reals, origin: Reals, out: Reals) -> None:
    """Write the step from `origin` to a point, over the inner columns and in their units."""
    columns, inner, gaps = model.columns, model.inner, model.vector
    if model.flat:
        for at in range(model.size):
            out[at] = (point[inner[at]] - origin[inner[at]]) / model.units[at]
        return
    kinds = as_vector(ahead(model.own, model.own[KINDS]), columns)
    minus(kinds, as_vector(point, columns), as_vector(origin, columns), as_vector(gaps, columns))
    for at in range(model.size):
        out[at] = gaps[inner[at]] / model.units[at]


@piece
def displace(model: Model, origin: Reals, offset: Reals, out: Reals) -> None:
    """Undo `offset_of`. `out` may be `origin`."""
    columns, step = model.columns, model.vector
    for column in range(columns):
        step[column] = 0.0
    for at in range(model.size):
        step[model.inner[at]] = offset[at] * model.units[at]
    if model.flat:
        for column in range(columns):
            out[column] = origin[column] + step[column]
    else:
        kinds = as_vector(ahead(model.own, model.own[KINDS]), columns)
        plus(kinds, as_vector(origin, columns), as_vector(step, columns), as_vector(out, columns))


@piece
def _evaluate(model: Model, part: int, centre: Reals, steps: Reals, noises: int, rows: int) -> int:
    """Run a tape at the centre, a step either way in each inner column, and one sd of each noise.

    `steps` are changed to those that were taken. Returns the number of points.
    """
    own, columns, points, turn = model.own, model.columns, model.points, model.vector
    kinds, count = ahead(own, own[KINDS]), 1 + 2 * model.size + noises
    for row in range(columns + noises):
        for at in range(count):
            points[row * count + at] = centre[row] if row < columns else 0.0
    for noise in range(noises):
        points[(columns + noise) * count + count - noises + noise] = 1.0
    for at in range(model.size):
        column = model.inner[at]
        # A step far below the value itself would be lost in rounding.
        step = max(max(steps[at], 1e-6) * model.units[at], 1e-7 * abs(centre[column]))
        step = min(step, 1.0) if kinds[column] == ANGLE or kinds[column] >= ROTATION_X else step
        steps[at] = step / model.units[at]
        for side in range(2):
            if kinds[column] < ROTATION_X:
                points[column * count + 1 + 2 * at + side] += -step if side else step
                continue
            first = column - (kinds[column] - ROTATION_X)
            turn[0] = turn[1] = turn[2] = 0.0
            turn[column - first] = -step if side else step
            turned, origin = as_vector(turn, 3), as_vector(ahead(centre, first), 3)
            plus(as_vector(ahead(kinds, first), 3), origin, turned, turned)
            for axis in range(3):
                points[(first + axis) * count + 1 + 2 * at + side] = turn[axis]
    tape, given = as_vector(ahead(own, own[part]), own[part + 1] - own[part]), as_matrix(
        points, columns + noises, count
    )  # fmt: skip
    linked_evaluate(
        tape, as_vector(model.scalars, 0), 0, given, model.none, given, 1,
        as_matrix(model.values, rows, count), 0, count,
    )  # fmt: skip
    return int(count)


@piece
def _differences(up: float, down: float, step: float) -> tuple[float, float]:
    """Return a slope, and the variance of the curvature. Outside the equations' domain, one side
    must do."""
    if abs(up) + abs(down) < math.inf:
        return (up - down) / (2 * step), (up + down) ** 2 / 2
    return (up if abs(up) < math.inf else -down if abs(down) < math.inf else 0.0) / step, 0.0


@piece
def linearise_move(model: Model, line: Linear, moves: bool) -> None:
    """Fill in the move from `line.origin`, with `line.steps`."""
    size, columns, values, own = model.size, model.columns, model.values, model.own
    for at in range(size * size):
        line.slopes[at] = line.noise[at] = 0.0
    for at in range(size):
        line.slopes[at * size + at], line.move_errors[at] = 1.0, 0.0
    copy(line.origin, line.moved, columns)
    if not moves:
        return
    noises = own[own[SIZES] + NOISES]
    count = _evaluate(model, MOVE_TAPE, line.origin, line.steps, noises, columns)
    point, gaps = model.points, ahead(model.points, columns)  # The points are done with.
    for at in range(count):
        for column in range(columns):
            point[column] = values[column * count + at]
        if at:
            offset_of(model, point, line.moved, ahead(gaps, (at - 1) * size))
        else:
            copy(point, line.moved, columns)
    for at in range(size):
        up, down = ahead(gaps, 2 * at * size), ahead(gaps, (2 * at + 1) * size)
        for row in range(size):
            slope, error = _differences(up[row], down[row], line.steps[at])
            line.slopes[row * size + at] = slope
            line.move_errors[row] += error
    for noise in range(noises):
        kick = ahead(gaps, (2 * size + noise) * size)
        for row in range(size):
            for at in range(size if kick[row] else 0):
                line.noise[row * size + at] += kick[row] * kick[at]


@piece
def linearise_sensors(model: Model, line: Linear, steps: Reals, first: bool) -> None:
    """Fill in the readings about `line.moved`. A row's `first` call lists them, with their units.

    A sensor whose sd is infinite tells nothing, and counts as absent.
    """
    size, present, scalars = model.size, model.present, model.scalars
    count = _evaluate(model, SENSOR_TAPE, line.moved, steps, 0, 3 * model.sensors)
    if first:
        present[0] = 0
        for number in range(model.sensors):
            values = ahead(model.values, 3 * number * count)
            if scalars[sensor_entry(model.plan, number)[PLACE] + 1] and values[count] != math.inf:
                unit = abs(values[count])
                for at in range(1, count):
                    unit = max(unit, abs(values[at] - values[0]))
                model.reading_units[present[0]] = unit if 0 < unit < math.inf else 1.0
                present[1 + present[0]] = number
                present[0] += 1
    for place in range(present[0]):
        sensor, unit = sensor_entry(model.plan, present[1 + place]), model.reading_units[place]
        values = ahead(model.values, 3 * present[1 + place] * count)
        miss = scalars[sensor[PLACE]] - values[0]
        line.misses[place] = min(
            max((wrapped(miss) if sensor[CIRCULAR] else miss) / unit, -1e100), 1e100
        )
        line.misses[place] = line.misses[place] if miss == miss else math.nan
        line.variances[place], line.errors[place] = (values[count] / unit) ** 2, 0.0
        line.densities[place] = values[2 * count] + math.log(unit) if values[2 * count] else 0.0
        for at in range(size):
            up, down = values[1 + 2 * at] - values[0], values[2 + 2 * at] - values[0]
            if sensor[CIRCULAR]:
                up, down = wrapped(up), wrapped(down)
            slope, error = _differences(up / unit, down / unit, steps[at])
            line.gains[place * size + at] = slope
            line.errors[place] += error
    project(line.gains, line.noise, present[0], size, model.points, line.seen_noise)


@piece
def project(slopes: Reals, cov: Reals, rows: int, size: int, work: Reals, out: Reals) -> None:
    """Write slopes × cov × slopesᵀ, as (rows, rows). Most slopes are 0, and are passed over."""
    for at in range(rows * size):
        work[at] = 0.0
    for row in range(rows):
        for source in range(size):
            slope = slopes[row * size + source]
            for at in range(size if slope else 0):
                work[at * rows + row] += slope * cov[source * size + at]
    for row in range(rows):
        line = ahead(out, row * rows)
        for at in range(rows):
            line[at] = 0.0
        for source in range(size):
            slope = slopes[row * size + source]
            for at in range(rows if slope else 0):
                line[at] += slope * work[source * rows + at]
