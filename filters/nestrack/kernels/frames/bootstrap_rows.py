"""A frame of rows for a bootstrap filter with no controllers, up to any that needs a measurement.

Its record is as in `calm`, with the counts that decide on rejuvenation in place of a Gaussian.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    STACK,
    VECTOR,
    array_piece,
    kernel,
    piece,
    routine,
)
from nestrack.kernels.core.pointers import POINTER, ahead, as_vector, keep_alive
from nestrack.kernels.frames.calm import (
    COLUMNS,
    DECLINED,
    FILTER,
    GAUSSIAN,
    MOVE,
    OBSERVATIONS,
    SCALARS,
    SCRATCH,
    SHAPE,
    clear_scratch,
    close_row,
    open_row,
)
from nestrack.kernels.frames.row_rules import MOST_LOSS, resampling_loss, score_weight
from nestrack.kernels.particles.bootstrap import KEEP, linked_step
from nestrack.kernels.particles.weights import LOG_SCALE, MOMENTS, SQUARES
from nestrack.kernels.posterior.drawn_scores import linked_drawn_scores
from nestrack.kernels.posterior.scores import COUNT, LAST

# WANTED is the kind of row that the plan had no tape for, or else -1.
ESS, BELOW, LOSS, MOVES, WAIT, WAITED, WANTED, RECORD_END = range(GAUSSIAN, GAUSSIAN + 8)
# The filter's plan is a bundle. Its first three parts are for `add_drawn_scores`. KINDS has the
# kind of row of each tape: twice the bits of its observations, plus 1 if it moves.
SIMULATION, SENSING, SENSORS, SETTINGS, KINDS, TAPES = range(6)
# How a row's keys follow from the first's: their stride, and the offset and mask of the scores'.
SCHEME, STRIDE, OFFSET, MASK = range(4)

_resampling_loss, _score_weight = piece(resampling_loss), piece(score_weight)


@array_piece
def _part(own: Ints, number: int) -> Ints:
    return as_vector(ahead(own, own[number]), own[number + 1] - own[number])  # type: ignore[no-any-return]


@routine(POINTER, MATRIX, VECTOR, returns=INT)
def _weigh_scores(readings: Reals, sums: Reals, weights: Reals) -> int:
    """Count the readings that won't be scored; return how many will."""
    due = 0
    for sensor in range(len(weights)):
        weights[sensor] = -1.0
        if not math.isnan(readings[sensor]):
            weights[sensor] = _score_weight(sums[sensor, COUNT])
            due += weights[sensor] >= 0
            if weights[sensor] < 0:
                sums[sensor, COUNT], sums[sensor, LAST] = sums[sensor, COUNT] + 1, 0.0
    return due


@kernel(INTS, VECTOR, VECTOR, MATRIX, MATRIX, VECTOR, INT, MATRIX, MATRIX, STACK, STACK, MATRIX)
def bootstrap_frame(
    whole_plan: Ints, given: Reals, state: Reals, rows: Reals, out: Reals, esses: Reals, key: int,
    old: Reals, old_summary: Reals, clouds: Reals, summaries: Reals, sums: Reals,
) -> int:  # fmt: skip
    """Take the leading rows, and return how many. Row k leaves its cloud in `clouds[k % 2]`."""
    plan, numbers, record = ahead(whole_plan, 0), ahead(given, 0), ahead(state, 0)
    shape, own = ahead(plan, plan[SHAPE]), ahead(plan, plan[FILTER])
    settings, sensors, count = ahead(own, own[SETTINGS]), shape[OBSERVATIONS], old.shape[1]
    room, weights = np.empty(shape[SCRATCH] + 2 * shape[COLUMNS] + sensors), np.empty(sensors)
    scratch, moments, done = ahead(room, 0), ahead(room, shape[SCRATCH]), 0
    scalars = as_vector(scratch, shape[SCALARS])
    clear_scratch(plan, numbers, scratch)
    record[WANTED] = -1
    while done < len(rows):
        row = ahead(rows, done * rows.shape[1])
        opened = open_row(plan, numbers, scratch, record, row)
        readings, moves = ahead(row, rows.shape[1] - sensors), opened & 3 == MOVE
        loss = record[LOSS] + _resampling_loss(record[ESS], record[BELOW])
        renews = moves and loss >= MOST_LOSS
        if opened == DECLINED or (renews and record[WAITED] + 1 >= record[WAIT]):
            break
        kind, tape = int(moves), own[KINDS]
        for bit in range(sensors):
            kind |= (not math.isnan(readings[bit])) << (bit + 1)
        while tape < own[KINDS + 1] and own[tape] != kind:
            tape += 1
        if tape == own[KINDS + 1]:
            record[WANTED] = kind
            break

        cloud, summary = clouds[done % 2], summaries[done % 2]
        scheme = settings[SCHEME] if moves and record[ESS] <= record[BELOW] else KEEP
        linked_step(
            _part(own, TAPES + tape - own[KINDS]), scalars, key, scheme, old, old_summary, cloud,
            summary, 0, count,
        )  # fmt: skip
        for at in range(2 * shape[COLUMNS] + sensors):
            moments[at] = summary[0, MOMENTS + at] if at < 2 * shape[COLUMNS] else math.nan
        if not close_row(
            plan, numbers, scratch, record, row, opened >> 2, summary[0, LOG_SCALE], 0.0, moments,
            ahead(out, done * out.shape[1]),
        ):  # fmt: skip
            break
        if _weigh_scores(readings, sums, weights):
            move = as_vector(ahead(own, own[SIMULATION]), (own[SENSING] - own[SIMULATION]) * moves)
            linked_drawn_scores(
                move, _part(own, SENSING), _part(own, SENSORS), scalars,
                (key + settings[OFFSET]) ^ settings[MASK], old, old_summary, weights, sums,
            )  # fmt: skip
        if renews:
            record[LOSS], record[MOVES], record[WAITED] = 0.0, 0.0, record[WAITED] + 1
        elif moves:
            record[LOSS], record[MOVES] = loss, record[MOVES] + 1
        esses[done] = record[ESS] = min(1 / (summary[0, SQUARES] * count), 1.0)
        old, old_summary, key, done = cloud, summary, key + settings[STRIDE], done + 1
    keep_alive(room)
    return done
