"""One Kalman filter: a whole step in one call, and a frame of calm rows in one call.

Its Gaussian is flat: the value of each column, and then the root of the inner ones.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.arrays import Indices, Ints, Reals
from nestrack.kernels.calm import (
    DECLINED,
    FILTER,
    GAUSSIAN,
    START,
    STAY,
    Rules,
    close_row,
    open_row,
    read_rules,
)
from nestrack.kernels.instructions import MEMORY, OUTPUTS
from nestrack.kernels.jit import (
    INDICES,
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
from nestrack.kernels.kalman import predict_one, root_spread, update_one
from nestrack.kernels.preludes import refresh_prelude
from nestrack.kernels.programs import section
from nestrack.kernels.records import named
from nestrack.kernels.roots import hypotenuse, wrapped
from nestrack.kernels.runner import output, run_block, run_prelude

# The sections of a filter's plan. The first three have a tape each: the start, the move and the
# sensors; the next three have their entries. SIZES has the first two's numbers of sources. PLACES
# has two numbers for each sensor: its observation, and where its presence is among the scalars.
SENSING, ENTRIES = 2, 3
SIZES, SENSORS, PLACES, INNER, ANGLES = range(6, 11)
_SENSOR_SIZE = 5


class Workspace(NamedTuple):
    plan: Ints
    memory: Reals
    """(3, most): each tape's own."""
    terms: Reals
    old_roots: Reals
    values: Reals
    roots: Reals
    moving: Reals
    sensing: Reals
    shifts: Reals
    """(2, inner)"""
    present: Ints
    ancestor: Indices
    means: Reals
    spreads: Reals
    loglik: Reals
    scores: Reals


@array_piece
def _prepare(plan: Ints, scalars: Reals, observations: int) -> Workspace:
    size, columns = len(section(plan, INNER)), len(section(plan, ANGLES))
    most, terms, sizes = 0, 0, section(plan, SIZES)
    for number in range(ENTRIES):
        tape = section(plan, number)
        most, terms = max(most, tape[MEMORY]), max(terms, len(tape) - tape[OUTPUTS])
    memory = np.empty((ENTRIES, most))
    for number in range(ENTRIES):
        run_prelude(section(plan, number), memory[number], scalars)
    ancestor = np.empty(1, np.uint32)
    ancestor[0] = 0
    return Workspace(
        plan,
        memory,
        np.empty((terms, 1)),
        np.empty((1, size * size)),
        np.empty((columns, 1)),
        np.empty((1, size * size)),
        np.empty((max(sizes[0], sizes[1], size), size)),
        np.empty((size + 1, size + 1)),
        np.empty((2, size)),
        np.empty(len(section(plan, SENSORS)), np.int64),
        ancestor,
        np.empty((columns, 1)),
        np.empty(columns),
        np.empty(1),
        np.empty(observations),
    )


@piece
def _evaluate(w: Workspace, number: int, scalars: Reals) -> None:
    """Fill in the terms of one of the tapes, at the present values."""
    tape, memory = section(w.plan, number), w.memory[number]
    refresh_prelude(tape, memory, scalars)
    run_block(tape, memory, scalars, 0, w.values, w.ancestor[:0], w.values, 1, 0, 1)
    for term in range(len(tape) - tape[OUTPUTS]):
        w.terms[term, 0] = memory[output(tape, term)]


@piece
def _score(w: Workspace, sensor: Ints, entries: Ints) -> float:
    """Return a reading's distance from its prediction, over the prediction's sd."""
    size, spread = w.shifts.shape[1], w.terms[sensor[1], 0]
    square = spread * spread
    for row in range(size):
        part = 0.0
        for at in range(sensor[3], sensor[4], 3):
            part += w.terms[entries[at + 2], 0] * w.roots[0, row * size + entries[at + 1]]
        w.shifts[0, row], square = part, square + part * part
    if 1e-280 < square < 1e280:
        spread = math.sqrt(square)
    else:
        for row in range(size):
            spread = hypotenuse(spread, w.shifts[0, row])
    gap = wrapped(w.terms[sensor[0], 0]) if sensor[2] else w.terms[sensor[0], 0]
    return float(gap / spread) if spread > 0 else math.nan


@piece
def _weigh(w: Workspace, scalars: Reals) -> None:
    sensors, places, count = section(w.plan, SENSORS), section(w.plan, PLACES), 0
    entries, inner = section(w.plan, ENTRIES + SENSING), section(w.plan, INNER)
    _evaluate(w, SENSING, scalars)
    for number in range(len(places) // 2):
        if scalars[places[2 * number + 1]]:
            sensor = sensors[_SENSOR_SIZE * number :]
            w.scores[places[2 * number]] = _score(w, sensor, entries)
            for field in range(_SENSOR_SIZE):
                w.present[count + field] = sensor[field]
            count += _SENSOR_SIZE
    update_one(
        w.terms, entries, w.present[:count], inner, w.values, w.roots, w.loglik, 0, w.sensing,
        w.shifts[0],
    )  # fmt: skip


@piece
def _summarise(w: Workspace) -> None:
    inner, angles = section(w.plan, INNER), section(w.plan, ANGLES)
    for column in range(len(angles)):
        w.spreads[column] = 0.0
    for state in range(len(inner)):
        w.spreads[inner[state]] = root_spread(w.roots[0], len(inner), state)
    sound = w.loglik[0] < math.inf
    for column in range(len(angles)):
        w.means[column, 0] = w.values[column, 0]
        sound &= abs(w.values[column, 0]) + w.spreads[column] < math.inf
        if angles[column]:
            w.means[column, 0] = wrapped(w.values[column, 0])
            w.spreads[column] = min(w.spreads[column], math.pi)
    if not sound:
        w.loglik[0] = -math.inf


_WORKSPACE = named(Workspace, INTS, *[MATRIX] * 8, INTS, INDICES, MATRIX, *[VECTOR] * 3)


@routine(_WORKSPACE, VECTOR, VECTOR, INT, INT)
def _step(w: Workspace, gaussian: Reals, scalars: Reals, motion: int, weighs: int) -> None:
    """Leave the Gaussian after a step in the workspace, with its summary."""
    columns, source = len(w.values), w.roots if motion == STAY else w.old_roots
    for column in range(columns):
        w.values[column, 0] = gaussian[column]
    for at in range(source.shape[1]):
        source[0, at] = gaussian[columns + at] if motion != START else 0.0
    w.loglik[0] = 0.0
    if motion != STAY:
        _evaluate(w, motion, scalars)
        predict_one(
            w.old_roots, w.ancestor, w.terms, section(w.plan, ENTRIES + motion),
            section(w.plan, INNER), 0, section(w.plan, SIZES)[motion], w.values, w.roots, 0,
            w.moving, w.shifts[0], w.shifts[1],
        )  # fmt: skip
    if weighs:
        _weigh(w, scalars)
    _summarise(w)


@piece
def _keep(w: Workspace, gaussian: Reals) -> None:
    columns = len(w.values)
    for column in range(columns):
        gaussian[column] = w.values[column, 0]
    for at in range(w.roots.shape[1]):
        gaussian[columns + at] = w.roots[0, at]


@kernel(INTS, VECTOR, VECTOR, INT, INT, VECTOR)
def kalman_step(
    plan: Ints, before: Reals, scalars: Reals, motion: int, weighs: int, after: Reals
) -> None:
    """Fill `after` with the Gaussian, the log predictive density, the means, sds and scores."""
    columns, summary = len(section(plan, ANGLES)), after[len(before) + 1 :]
    w = _prepare(plan, scalars, len(summary) - 2 * columns)
    for sensor in range(len(w.scores)):
        w.scores[sensor] = math.nan
    _step(w, before, scalars, motion, weighs)
    _keep(w, after)
    after[len(before)] = w.loglik[0]
    for column in range(columns):
        summary[column], summary[columns + column] = w.means[column, 0], w.spreads[column]
    for sensor in range(len(w.scores)):
        summary[2 * columns + sensor] = w.scores[sensor]


@piece
def _take_rows(
    rules: Rules, w: Workspace, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    for at in range(first, len(rows)):
        if members[at] < 0:
            return at
        record, row = records[members[at]], rows[at]
        motion, present = open_row(rules, record, row)
        if motion == DECLINED:
            return at
        _step(w, record[GAUSSIAN:], rules.scalars, motion, present)
        if not close_row(
            rules, record, row, present, w.loglik[0], 0.0, w.means, w.spreads, w.scores, out[at]
        ):
            return at
        _keep(w, record[GAUSSIAN:])
    return len(rows)


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT)
def kalman_frame(
    plan: Ints, numbers: Reals, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    """Take rows from `first`, each for its member's record; return the first that wasn't taken."""
    rules = read_rules(plan, numbers)
    w = _prepare(section(plan, FILTER), rules.scalars, rules.shape.observations)
    return _take_rows(rules, w, records, members, rows, out, first)


_frame = linked(kalman_frame, numba.int64)


@kernel(INTS, VECTOR, MATRIX, INTS, MATRIX, MATRIX, INT, brief=True)
def brief_kalman_frame(
    plan: Ints, numbers: Reals, records: Reals, members: Ints, rows: Reals, out: Reals, first: int
) -> int:
    """Run `kalman_frame` on a few rows."""
    return _frame(plan, numbers, records, members, rows, out, first)
