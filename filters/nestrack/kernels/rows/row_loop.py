"""The path of a row: open it, take the filter's step, check for an alarm, and close it.

One call takes many rows, which may belong to different targets. It stops before a row that needs
more than one Gaussian can give, with that row's target as it was, and Python takes the step.
"""

import math
from collections.abc import Callable

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, piece
from nestrack.kernels.core.pointers import ahead, as_vector
from nestrack.kernels.rows.alarms import NO_ALARM, alarm_age
from nestrack.kernels.rows.bank import HINDSIGHT, REMEMBERED, WORDS, bank_places
from nestrack.kernels.rows.closing import close_row, findings_of, start_findings
from nestrack.kernels.rows.linearisation import INNER, PARTS, SIZES
from nestrack.kernels.rows.opening import START, needs_checks, open_row
from nestrack.kernels.rows.repeats import is_repeat, set_stale_aside
from nestrack.kernels.rows.rivals import linked_rivals
from nestrack.kernels.rows.target_record import (
    ADAPTED,
    ALARMS,
    CARRIED,
    CLOCK,
    COLUMNS,
    DECLINED,
    ELSEWHERE,
    FORM_UNKNOWN,
    GATE,
    GAUSSIAN_AT,
    LEVEL_PLACE,
    LEVELS,
    LEVELS_AT,
    LINEARISATION,
    MOMENTS,
    NEXT_TRIAL,
    NONLINEARITY,
    OBSERVATIONS,
    PLACE,
    RECOVERED,
    RIVALS,
    SCALARS,
    SELECTS,
    SHAPE,
    STATES,
    STATUS,
    WAKE,
    WEIGHED,
    WILD,
    Choose,
    Step,
    copy,
    faults_of,
    piece_for,
    sensor_entry,
)

ROWS_SIGNATURE = INTS, VECTOR, MATRIX, MATRIX, INTS, MATRIX, MATRIX, MATRIX, INT, INT, VECTOR
# Above this mean nonlinearity, over so many rows, particles may take over from a Gaussian sum.
TOO_NONLINEAR, _NONLINEARITY_MEMORY = 0.5, 4


def mean_nonlinearity(mean: float, nonlinearity: float, rows: float) -> float:
    """Return the running mean of a Gaussian sum's nonlinearity, after so many weighed rows."""
    return mean + (nonlinearity - mean) / min(rows, _NONLINEARITY_MEMORY)


_mean_nonlinearity, _bank_places = piece(mean_nonlinearity), piece(bank_places)


@piece
def _places(plan: Ints) -> tuple[int, int, int, int]:
    own = ahead(plan, plan[LINEARISATION])
    size, parts = own[INNER + 1] - own[INNER], own[own[SIZES] + PARTS]
    return _bank_places(plan[plan[SHAPE] + COLUMNS], size, parts)


@piece
def _has_repeat(plan: Ints, numbers: Reals, record: Reals, scalars: Reals) -> bool:
    shape, found = ahead(plan, plan[SHAPE]), False
    for number in range(shape[OBSERVATIONS] if numbers[shape[SCALARS] + GATE] < math.inf else 0):
        found |= is_repeat(plan, record, scalars, number)
    return found


@piece
def _goes_on_alone(shape: Ints, record: Reals, nonlinearity: float) -> bool:
    """Count a weighed row of a Gaussian sum, unless it is time to try particles."""
    rows = record[WEIGHED] + 1
    mean = _mean_nonlinearity(record[NONLINEARITY], nonlinearity, rows)
    if min(mean, nonlinearity) > TOO_NONLINEAR and rows >= record[NEXT_TRIAL]:
        return False
    record[WEIGHED], record[NONLINEARITY] = rows, mean
    return True


@piece
def _write_path(plan: Ints, bank: Reals, path: Reals, offset: int) -> None:
    """Write what the heaviest rival says of each row that it remembers, at its index + `offset`."""
    words = path.shape[1]
    said = ahead(bank, _places(plan)[2] + WORDS + words)
    for age in range(HINDSIGHT):
        at = int(bank[REMEMBERED + age]) + offset
        for word in range(words if bank[REMEMBERED + age] and 0 <= at < len(path) else 0):
            path[at, word] = said[age * words + word]


def row_loop(kind: str, choose: Choose, step: Step) -> Callable[..., int]:
    """Return the piece that takes rows with a filter's step."""

    @piece_for(kind)
    def step_as_stated(
        plan: Ints, numbers: Reals, space: Reals, record: Reals, bank: Reals, scalars: Reals,
        motion: int, form: int, results: Reals, findings: Reals,
    ) -> Reals:  # fmt: skip
        """Take the row again with no level, which the diagnostics judge. Return the scores."""
        shape, stated = ahead(plan, plan[SHAPE]), ahead(bank, _places(plan)[0])
        flat, adapted = shape[LEVELS_AT] - shape[GAUSSIAN_AT], record[RIVALS] != 0
        for at in range(1 + shape[OBSERVATIONS]):
            adapted |= record[shape[LEVELS_AT] + at] != 1
            scalars[shape[LEVEL_PLACE] + at] = 1.0
            if at and faults_of(shape, findings)[at - 1] == WILD:
                scalars[sensor_entry(plan, at - 1)[PLACE] + 1] = 0.0
        record[ADAPTED] = adapted
        taken = findings[STATUS] < RECOVERED
        taken = taken and step(plan, numbers, space, stated, scalars, motion, form, 0) != DECLINED
        copy(space if taken else results, stated, flat)
        scores = ahead(space, flat + 1 + 2 * shape[COLUMNS])
        for at in range(0 if taken else shape[OBSERVATIONS]):
            score = results[flat + 1 + 2 * shape[COLUMNS] + at] * findings[LEVELS + 1 + at]
            scores[at] = score if findings[STATUS] < RECOVERED and abs(score) < 1e3 else math.nan
        return scores  # type: ignore[no-any-return]

    @piece_for(kind)
    def take_row(
        plan: Ints, numbers: Reals, room: Reals, space: Reals, record: Reals, bank: Reals,
        row: Reals, estimate: Reals,
    ) -> int:  # fmt: skip
        """Return 0 if the row was not taken, 2 if the rivals took it, and else 1."""
        shape, scalars = ahead(plan, plan[SHAPE]), room
        gaussian, findings = ahead(record, shape[GAUSSIAN_AT]), findings_of(shape, estimate)
        flat = shape[LEVELS_AT] - shape[GAUSSIAN_AT]
        scores = ahead(space, flat + 1 + 2 * shape[COLUMNS])
        motion = open_row(plan, numbers, scalars, record[CLOCK], ahead(record, CARRIED), row)
        form = choose(plan, row, motion)
        if form == FORM_UNKNOWN:
            return 0
        present = start_findings(plan, record, scalars, row, findings)
        copy(ahead(findings, LEVELS), ahead(scalars, shape[LEVEL_PLACE]), 1 + shape[OBSERVATIONS])

        nonlinearity = DECLINED
        if _has_repeat(plan, numbers, record, scalars):
            nonlinearity = step(plan, numbers, space, gaussian, scalars, motion, form, 0)
            for number in range(shape[OBSERVATIONS] if nonlinearity == DECLINED else 0):
                scores[number] = math.nan
            set_stale_aside(plan, record, scalars, scores, faults_of(shape, findings))
        results, by_rivals, age = ahead(room, shape[SCALARS]), False, int(record[WAKE]) - 1
        for _ in range(2):  # Rivals that can't go on fall asleep, and leave the row to the step.
            awake = record[RIVALS] or record[WAKE]
            if not awake:
                nonlinearity = step(plan, numbers, space, gaussian, scalars, motion, form, 1)
                # Once the model has been wrong, the rivals are worth more than a split would be.
                if nonlinearity == DECLINED and not (record[ALARMS] and form >= 0):
                    return 0
                age = 0 if nonlinearity == DECLINED else alarm_age(plan, numbers, record, scores)
                if age == NO_ALARM:
                    break
            if motion == START or plan[LINEARISATION + 1] == plan[LINEARISATION]:
                return 0
            by_rivals = linked_rivals(
                as_vector(plan, 0), as_vector(numbers, 0), as_vector(scalars, 0),
                as_vector(record, 0), as_vector(bank, 0), motion, age, as_vector(results, 0),
                as_vector(findings, 0),
            ) != 0  # fmt: skip
            was_asleep, record[WAKE] = not awake or record[WAKE], 0.0
            if by_rivals:
                break
            if was_asleep:
                return 0
        if not by_rivals:
            selects = shape[SELECTS] and present and motion != START
            if selects and not _goes_on_alone(shape, record, nonlinearity):
                return 0
            if record[ADAPTED]:
                copy(space, results, flat + 1 + 2 * shape[COLUMNS] + shape[OBSERVATIONS])
            else:
                results = space
        if record[ADAPTED]:
            scores = step_as_stated(
                plan, numbers, space, record, bank, scalars, motion, form, results, findings
            )
        close_row(
            plan, numbers, scalars, record, row, motion, results[flat], ahead(results, flat + 1),
            scores, 0, estimate,
        )  # fmt: skip
        copy(results, gaussian, flat)
        return 1 + by_rivals

    @piece_for(kind)
    def take_rows(
        whole_plan: Ints, given: Reals, records: Reals, banks: Reals, members: Ints, rows: Reals,
        out: Reals, path: Reals, offset: int, checked: int, whole_room: Reals,
    ) -> int:  # fmt: skip
        plan, numbers = ahead(whole_plan, 0), ahead(given, 0)
        room, space = ahead(whole_room, 0), ahead(whole_room, room_size(plan))
        shape = ahead(plan, plan[SHAPE])
        flat = shape[LEVELS_AT] - shape[GAUSSIAN_AT]
        copy(numbers, room, shape[SCALARS])
        for at in range(len(rows)):
            member = members[at] if len(members) else 0
            record, row = ahead(records, member * records.shape[1]), ahead(rows, at * rows.shape[1])
            if member < 0 or record[ELSEWHERE]:
                return at
            if not checked and needs_checks(plan, numbers, record, row):
                return at
            bank, estimate = ahead(banks, member * banks.shape[1]), ahead(out, at * out.shape[1])
            taken = take_row(plan, numbers, room, space, record, bank, row, estimate)
            if not taken:
                return at
            if taken == 2 and len(path):
                _write_path(plan, bank, path, offset)
            rest = ahead(faults_of(shape, findings_of(shape, estimate)), shape[OBSERVATIONS])
            if out.shape[1] > estimate_width(shape):
                copy(ahead(record, shape[GAUSSIAN_AT]), rest, flat)
                copy(room, ahead(rest, flat), shape[SCALARS])
        return len(rows)

    return take_rows


@piece
def estimate_width(shape: Ints) -> int:
    return int(MOMENTS + 2 * shape[STATES] + LEVELS + 1 + 2 * shape[OBSERVATIONS])


@piece
def room_size(plan: Ints) -> int:
    """Return how many floats `take_rows` needs before the step's space."""
    shape = ahead(plan, plan[SHAPE])
    flat = shape[LEVELS_AT] - shape[GAUSSIAN_AT]
    return int(shape[SCALARS] + flat + 1 + 2 * shape[COLUMNS] + shape[OBSERVATIONS])
