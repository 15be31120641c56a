"""Finish a row, whichever filter took it: bring the record up to date, and write the estimate."""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, REAL, piece, routine
from nestrack.kernels.core.pointers import INT_POINTER, POINTER, ahead
from nestrack.kernels.posterior.scores import (
    COUNT,
    add_reading,
    add_score,
    fade,
    score_weight,
)
from nestrack.kernels.rows.alarms import note_score
from nestrack.kernels.rows.opening import START, carry_over, next_pace, readings_of
from nestrack.kernels.rows.repeats import AGREES, is_frozen, note_value
from nestrack.kernels.rows.target_record import (
    CARRIED,
    CHECKPOINT_ROWS,
    CHECKPOINTS_AT,
    CLOCK,
    COLUMNS,
    CONSTRAINT,
    ELSEWHERE,
    INDEX,
    LEVELS,
    LEVELS_AT,
    LOGLIK,
    LOST,
    MOMENTS,
    NOTABLE,
    NULL,
    OBSERVATIONS,
    OK,
    OUTLIER,
    PACE,
    PAST_AT,
    PAST_ROWS,
    PLACE,
    RECENT,
    REMARKABLE,
    RIVALS,
    ROW_WIDTH,
    RUN,
    SHAPE,
    SOUND,
    STALE,
    STATES,
    STATUS,
    TIME,
    UNHEEDED,
    UNUSED_ROWS,
    WILD,
    WILD_RUN,
    copy,
    faults_of,
    sensor_block,
    sensor_entry,
)

# After so many rows running with every reading wild, the target is lost.
ROWS_TO_LOSE = 4
_next_pace = piece(next_pace)


@piece
def findings_of(shape: Ints, estimate: Reals) -> Reals:
    return ahead(estimate, MOMENTS + 2 * shape[STATES])  # type: ignore[no-any-return]


@routine(INT_POINTER, POINTER, POINTER, POINTER, POINTER, returns=INT)
def start_findings(plan: Ints, record: Reals, scalars: Reals, row: Reals, findings: Reals) -> int:
    """Begin an opened row's findings. Return how many readings it has to weigh."""
    shape, present = ahead(plan, plan[SHAPE]), 0
    findings[STATUS], faults = OK, faults_of(shape, findings)
    copy(ahead(record, shape[LEVELS_AT]), ahead(findings, LEVELS), 1 + shape[OBSERVATIONS])
    for number in range(shape[OBSERVATIONS]):
        sensor = sensor_entry(plan, number)
        weighed, given = scalars[sensor[PLACE] + 1] != 0, readings_of(shape, row)[number] > NULL
        faults[number] = WILD if given and not weighed and not sensor[CONSTRAINT] else SOUND
        present += weighed
    return present


@piece
def _keep_row(shape: Ints, record: Reals, scalars: Reals, row: Reals, faults: Reals) -> None:
    """Keep a row, and now and then the filter state before it, for the rivals to redo."""
    kept, size = int(record[PAST_ROWS]), shape[LEVELS_AT] - CLOCK
    if kept % CHECKPOINT_ROWS == 0:
        checkpoint = shape[CHECKPOINTS_AT] + size * (kept // CHECKPOINT_ROWS % 2)
        copy(ahead(record, CLOCK), ahead(record, checkpoint), size)
    past = ahead(record, shape[PAST_AT] + shape[ROW_WIDTH] * (kept % (2 * CHECKPOINT_ROWS)))
    copy(row, past, shape[ROW_WIDTH])
    past[0], record[PAST_ROWS] = scalars[0], kept + 1
    for number in range(shape[OBSERVATIONS]):
        if faults[number] == STALE:
            readings_of(shape, past)[number] = NULL


@piece
def _note_readings(
    plan: Ints, record: Reals, row: Reals, scores: Reals, stated: Reals, findings: Reals, drawn: int
) -> int:
    """Add a row's readings to their sensors' blocks, and settle its status. Count those used."""
    shape, used, wild, stale = ahead(plan, plan[SHAPE]), 0, 0, 0
    faults, levels = faults_of(shape, findings), ahead(findings, LEVELS)
    for number in range(shape[OBSERVATIONS]):
        value, fault, score = readings_of(shape, row)[number], faults[number], scores[number]
        if not value > NULL or sensor_entry(plan, number)[CONSTRAINT]:
            continue
        block = sensor_block(shape, record, number)
        if score == UNHEEDED:
            add_reading(block, True, False, False)
            continue
        note_value(record, block, value, score, fault == STALE)
        if fault != STALE:
            block[WILD_RUN] = block[WILD_RUN] + 1 if fault or findings[STATUS] == LOST else 0.0
            if not math.isnan(score):
                note_score(plan, record, number, score, not record[RIVALS], block[RUN] > 2)
        used, wild = used + (not fault), wild + (fault == WILD)
        # A copy that agrees with the prediction is nothing to remark on.
        stale += fault == STALE and (is_frozen(block) or abs(score) > AGREES)

        weight = score_weight(block[COUNT]) if drawn else 1.0
        fade(ahead(block, RECENT))
        for at in (0, RECENT):
            add_reading(ahead(block, at), fault == WILD, fault == STALE, findings[STATUS] == LOST)
            if not fault and findings[STATUS] != LOST:
                level, process = levels[1 + number], levels[0]
                add_score(ahead(block, at), stated[number], weight, score, level, process)
    if used or wild:
        record[UNUSED_ROWS] = 0.0 if used else record[UNUSED_ROWS] + 1
    if wild and record[UNUSED_ROWS] >= ROWS_TO_LOSE:
        findings[STATUS] = LOST
    elif (wild or stale) and findings[STATUS] == OK:
        findings[STATUS] = OUTLIER
    return used


@routine(INT_POINTER, *[POINTER] * 4, INT, REAL, POINTER, POINTER, INT, POINTER)
def close_row(
    plan: Ints, numbers: Reals, scalars: Reals, record: Reals, row: Reals, motion: int,
    loglik: float, moments: Reals, stated: Reals, drawn: int, estimate: Reals,
) -> None:  # fmt: skip
    """Bring all but the record's Gaussian up to date, and complete an estimate and its findings.

    `moments` has each column's mean, each one's sd, and each reading's score or NaN. `stated` has
    the scores under the model as it was stated, which may have been `drawn`.
    """
    shape = ahead(plan, plan[SHAPE])
    findings, scores = findings_of(shape, estimate), ahead(moments, 2 * shape[COLUMNS])
    keeps = shape[PAST_AT] > shape[CHECKPOINTS_AT] and motion != START
    if keeps and not (record[RIVALS] or record[ELSEWHERE]):
        _keep_row(shape, record, scalars, row, faults_of(shape, findings))
    else:
        record[PAST_ROWS] = 0.0
    used = _note_readings(plan, record, row, scores, stated, findings, drawn)
    carry_over(plan, numbers, scalars, ahead(record, CARRIED), row, motion)
    record[INDEX] += 1
    record[CLOCK], record[PACE] = scalars[0], _next_pace(record[PACE], scalars[1])

    estimate[TIME], estimate[LOGLIK] = scalars[0], loglik if used else 0.0
    copy(moments, ahead(estimate, MOMENTS), shape[STATES])
    copy(ahead(moments, shape[COLUMNS]), ahead(estimate, MOMENTS + shape[STATES]), shape[STATES])
    remarkable = findings[STATUS] != OK
    for at in range(LEVELS, LEVELS + 1 + shape[OBSERVATIONS]):
        remarkable |= not 1 / NOTABLE <= findings[at] <= NOTABLE
    for number in range(shape[OBSERVATIONS]):
        remarkable |= faults_of(shape, findings)[number] != SOUND
    findings[REMARKABLE] = remarkable
