"""Many small filters, one per block of states, and the reports that they exchange.

The cloud has a row per column of the model, block after block. Log weights have a row per block.
Every row holds `count` particles and is padded to whole SIMD registers with weightless ones.

Two tables describe an exchange; their FROM and TO entries are ranges of one array, `pool`.
A *report* is what a block tells of some of its rows: its log weights, and from PLACE in the scalars
the means, the standard deviations and the lower triangle of correlations. A *task* runs a tape
over one block's particles, each paired with particles drawn from the reports that it lists.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, piece
from nestrack.kernels.core.maths import exp_weight, log
from nestrack.kernels.core.random import substream
from nestrack.kernels.core.records import plain
from nestrack.kernels.core.simd import (
    Lanes,
    Memory,
    Variable,
    emitted,
    greater,
    llvm,
    muladd,
    steps,
    where,
)
from nestrack.kernels.particles.resampling import STRATIFIED, SYSTEMATIC, resample_into, shuffle
from nestrack.kernels.particles.weights import LARGEST, exponentiate
from nestrack.kernels.tape.runner import copy_out, output, run_block, run_prelude

# The columns of both tables. PRESENT is the place of an observation's flag in the scalars,
# and ROUND says when in a later sweep its turn comes.
ROWS_FROM, ROWS_TO, PRESENT, ROUND = range(4)
PLACE = 4
TAPE_FROM, TAPE_TO, DRAWN_FROM, DRAWN_TO = range(4, 8)
NOWHERE = EVERY_ROUND = -1
# The columns of the summary of blocks.
LOG_TOTAL, TOP, ESS = range(3)

DRAWS = 16
"""How many of its neighbours' particles each particle's likelihood is averaged over."""
_TABLE = numba.int64[:, ::1]
# Keeps a matrix of correlations definite in spite of rounding.
_SHRINK = 1 - 1e-9


class Tables(NamedTuple):
    """One kind of exchange."""

    tasks: Ints
    reports: Ints
    pool: Ints
    most_rows: int
    """The most rows that a report tells of, or a task reads."""
    most_memory: int


PlainTables = tuple[Ints, Ints, Ints, int, int]
_TABLES = plain(_TABLE, _TABLE, INTS, INT, INT)


@emitted(1)
def _add(out: Memory, a: Memory, b: Memory, count: Lanes) -> tuple[Lanes]:
    """Write the sums, and return the greatest."""
    top = Variable(-math.inf)
    for at in steps(count):
        out[at] = total = a[at] + b[at]
        top.set(greater(total, top.get()))
    return (top.get().reduce(greater),)


@emitted()
def _shift(out: Memory, values: Memory, by: Lanes, count: Lanes) -> None:
    for at in steps(count):
        out[at] = values[at] + by.broadcast()


@emitted()
def _fill(out: Memory, value: Lanes, count: Lanes) -> None:
    for at in steps(count):
        out[at] = value.broadcast()


@emitted()
def _accumulate(tops: Memory, totals: Memory, logs: Memory, count: Lanes) -> None:
    """Add exp(`logs`) to sums kept as `totals` × exp(`tops`). NaN and infinity add nothing."""
    for at in steps(count):
        new = where(logs[at] < math.inf, logs[at], -math.inf)
        ratio, higher = exp_weight(-abs(new - tops[at])), new > tops[at]
        totals[at] = where(higher, muladd(totals[at], ratio, 1), totals[at] + ratio)
        tops[at] = greater(new, tops[at])


@emitted()
def _log_mean(tops: Memory, totals: Memory, share: Lanes, count: Lanes) -> None:
    for at in steps(count):
        tops[at] = tops[at] + log(totals[at] * share.broadcast())


@emitted(2)
def _gaps(
    out: Memory, weights: Memory, values: Memory, origin: Lanes, turn: Lanes, count: Lanes
) -> tuple[Lanes, Lanes]:
    """Write gaps from an origin, less whole turns; return their weighted sum and the largest."""
    total, largest = Variable(0), Variable(1e-300)
    period = turn.broadcast()
    rate = where(period > 0, 1 / period, 0)
    for at in steps(count):
        gap = values[at] - origin.broadcast()
        out[at] = gap = where(weights[at] > 0, gap - period * llvm("rint", gap * rate), 0)
        total.set(muladd(weights[at], gap, total.get()))
        largest.set(greater(abs(gap), largest.get()))
    return total.get().reduce(Lanes.__add__), largest.get().reduce(greater)


@emitted()
def _rescale(values: Memory, centre: Lanes, factor: Lanes, count: Lanes) -> None:
    for at in steps(count):
        values[at] = (values[at] - centre.broadcast()) * factor.broadcast()


@emitted(1)
def _product(weights: Memory, a: Memory, b: Memory, count: Lanes) -> tuple[Lanes]:
    total = Variable(0)
    for at in steps(count):
        total.set(muladd(weights[at] * a[at], b[at], total.get()))
    return (total.get().reduce(Lanes.__add__),)


@piece
def _moments(
    weights: Reals, total: float, values: Reals, turn: float, scores: Reals
) -> tuple[float, float]:
    """Return the mean and the standard deviation, and write each value's standard score.

    Measuring from a heavy particle, in units of the largest gap, copes with any units.
    """
    heavy, width = 0, len(weights)
    while heavy < width - 1 and weights[heavy] * width < 0.5 * total:
        heavy += 1
    shift, largest = _gaps(scores, weights, values, values[heavy], turn, width)
    _rescale(scores, shift / total, 1 / largest, width)
    spread = math.sqrt(_product(weights, scores, scores, width)[0] / total)
    _rescale(scores, 0.0, 1 / spread if spread > 0 else 0.0, width)
    return values[heavy] + shift / total, spread * largest


@piece
def _draw(logs: Reals, scheme: int, stream: int, weights: Reals, out: Indices) -> None:
    """Resample by log weights of at most 0, in random order, so that blocks pair at random."""
    total, _ = exponentiate(weights, logs, 0.0, len(logs))
    resample_into(weights, total, scheme, stream, 0, out)
    shuffle(out, substream(stream, 0))


@piece
def _gather(values: Reals, chosen: Indices, out: Reals) -> None:
    for i in range(np.uint64(len(chosen))):
        out[i] = values[chosen[i]]


@piece
def _draw_neighbours(
    task: Ints, tables: Tables, cloud: Reals, told: Reals, key: int,
    weights: Reals, chosen: Indices, out: Reals,
) -> int:  # fmt: skip
    """Fill rows of `out` with particles from the task's reports; return how many rows."""
    reports, pool, filled = tables.reports, tables.pool, 0
    for at in range(task[DRAWN_FROM], task[DRAWN_TO]):
        report = reports[pool[at]]
        _draw(told[pool[at]], SYSTEMATIC, substream(key, at), weights, chosen)
        for entry in range(report[ROWS_FROM], report[ROWS_TO]):
            _gather(cloud[pool[entry]], chosen, out[filled])
            filled += 1
    return filled


@piece
def _is_due(entry: Ints, scalars: Reals, now: int) -> bool:
    present = entry[PRESENT] == NOWHERE or scalars[entry[PRESENT]] != 0
    return bool(present and (now == EVERY_ROUND or entry[ROUND] == now))


@piece
def _tell(
    report: Ints, pool: Ints, cloud: Reals, turns: Reals, weights: Reals, total: float,
    scores: Reals, scalars: Reals,
) -> None:  # fmt: skip
    size, place = report[ROWS_TO] - report[ROWS_FROM], report[PLACE]
    pair = place + 2 * size
    for i in range(size):
        row = pool[report[ROWS_FROM] + i]
        mean, spread = _moments(weights, total, cloud[row], turns[row], scores[i])
        scalars[place + i], scalars[place + size + i] = mean, spread
        for j in range(i):
            (product,) = _product(weights, scores[i], scores[j], len(weights))
            scalars[pair] = _SHRINK * product / total
            pair += 1


@kernel(_TABLES, INTS, INT, plain(MATRIX, VECTOR, MATRIX), MATRIX, MATRIX, VECTOR, INT, INT)
def report_blocks(
    exchange: PlainTables, starts: Ints, now: int, particles: tuple[Reals, Reals, Reals],
    messages: Reals, told: Reals, scalars: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Write the reports of a range of blocks; block b's are numbered from `starts[b]`.

    If there are `messages`, one per report, each report is weighted by the block's other ones.
    """
    _, reports, pool, most_rows, _ = exchange
    cloud, turns, log_weights = particles
    width = cloud.shape[1]
    scratch = np.zeros((most_rows + 3, width))
    zeros, running, weights = scratch[most_rows], scratch[most_rows + 1], scratch[most_rows + 2]
    for block in range(first, last):
        # Sums from the left and from the right leave one out without subtracting an infinity.
        _shift(running, log_weights[block], 0.0, width)
        for number in range(starts[block], starts[block + 1]):
            if _is_due(reports[number], scalars, now):
                _shift(told[number], running, 0.0, width)
            if len(messages):
                _add(running, running, messages[number], width)
        _fill(running, 0.0, width)
        for number in range(starts[block + 1] - 1, starts[block] - 1, -1):
            report, logs = reports[number], told[number]
            due = _is_due(report, scalars, now)
            top = _add(logs, logs, running, width)[0] if due else 0.0
            if len(messages):
                _add(running, running, messages[number], width)
            if not due:
                continue
            if top == -math.inf:
                (top,) = _add(logs, log_weights[block], zeros, width)
            _shift(logs, logs, -top, width)
            total, _ = exponentiate(weights, logs, 0.0, width)
            _shift(logs, logs, -math.log(total), width)
            if report[PLACE] != NOWHERE:
                _tell(report, pool, cloud, turns, weights, total, scratch, scalars)


@kernel(
    _TABLES, plain(VECTOR, INT, INT, REAL), INT, plain(MATRIX, MATRIX, MATRIX), MATRIX, MATRIX,
    MATRIX, INT, INT,
)  # fmt: skip
def move_blocks(
    exchange: PlainTables, sampling: tuple[Reals, int, int, float], count: int,
    before: tuple[Reals, Reals, Reals], told: Reals, cloud: Reals, log_weights: Reals, first: int,
    last: int,
) -> None:  # fmt: skip
    """Resample each block of a range if its ESS is low, and move it. At first `before` is empty."""
    tasks, _, pool, most_rows, most_memory = tables = Tables(*exchange)
    scalars, key, scheme, below = sampling
    old, old_logs, old_summary = before
    width = cloud.shape[1]
    memory, inputs, weights = np.empty(most_memory), np.empty((most_rows, width)), np.empty(width)
    chosen = np.empty(count, np.uint32)
    for block in range(first, last):
        task, logs = tasks[block], log_weights[block]
        tape, size = pool[task[TAPE_FROM] : task[TAPE_TO]], task[ROWS_TO] - task[ROWS_FROM]
        rows = pool[task[ROWS_FROM] : task[ROWS_TO]]
        _fill(logs, -math.log(count), width)
        if len(old):
            _draw_neighbours(task, tables, old, told, key + 2, weights, chosen, inputs[size:])
            if old_summary[block, ESS] <= below:
                total, _ = exponentiate(weights, old_logs[block], 0.0, width)
                resample_into(weights, total, scheme, substream(key + 1, block), 0, chosen)
                for i in range(size):
                    _gather(old[rows[i]], chosen, inputs[i])
            else:
                _shift(logs, old_logs[block], -old_summary[block, LOG_TOTAL], width)
                for i in range(size):
                    copy_out(old[rows[i]], inputs[i], 0, count)

        run_prelude(tape, memory, scalars)
        for start in range(0, count, BLOCK):
            part, stream = min(BLOCK, count - start), substream(key, block)
            run_block(tape, memory, scalars, stream, inputs, chosen[:0], inputs, 1, start, part)
            for i in range(size):
                copy_out(memory[output(tape, i) :], cloud[rows[i]], start, part)
        for i in range(size):
            values = cloud[rows[i]]
            for at in range(count, width):
                values[at] = math.nan
            for particle in range(np.uint64(width)):
                logs[particle] = logs[particle] if abs(values[particle]) < LARGEST else -math.inf


@kernel(_TABLES, VECTOR, INT, INT, INT, MATRIX, plain(MATRIX, MATRIX, MATRIX), INT, INT)
def weigh_blocks(
    exchange: PlainTables, scalars: Reals, key: int, count: int, now: int, cloud: Reals,
    links: tuple[Reals, Reals, Reals], first: int, last: int,
) -> None:  # fmt: skip
    """Write a range of messages: one observation's log likelihood for each particle of one block.

    A task has the number of its own block's report. Its row of `evidence` gets the log of the
    message's mean under that report, and the message's greatest value.
    """
    tasks, _, pool, most_rows, most_memory = tables = Tables(*exchange)
    told, messages, evidence = links
    width = cloud.shape[1]
    memory, scratch = np.zeros(most_memory), np.zeros((2 * most_rows + 2, width))
    inputs, drawn = scratch[:most_rows], scratch[most_rows:]
    zeros, totals = np.zeros(width), scratch[2 * most_rows]
    chosen = np.empty(count, np.uint32)
    for number in range(first, last):
        task, message = tasks[number], messages[number]
        if not _is_due(task, scalars, now):
            continue
        tape, size = pool[task[TAPE_FROM] : task[TAPE_TO]], task[ROWS_TO] - task[ROWS_FROM]
        for i in range(size):
            copy_out(cloud[pool[task[ROWS_FROM] + i]], inputs[i], 0, count)
        others = _draw_neighbours(task, tables, cloud, told, key, totals, chosen, drawn)
        draws = min(DRAWS, count) if others else 1

        run_prelude(tape, memory, scalars)
        _fill(message, -1e308, width)
        _fill(totals, 0.0, width)
        for draw in range(draws):
            shift = draw * count // draws
            for i in range(others):
                copy_out(drawn[i][shift:], inputs[size + i], 0, count - shift)
                copy_out(drawn[i], inputs[size + i], count - shift, shift)
            for start in range(0, count, BLOCK):
                part = min(BLOCK, count - start)
                run_block(tape, memory, scalars, 0, inputs, chosen[:0], inputs, 1, start, part)
                logs = memory[output(tape, 0) :]
                if others:
                    _accumulate(message[start:], totals[start:], logs, part)
                else:
                    out = message[start:]
                    for i in range(np.uint64(part)):
                        out[i] = logs[i] if logs[i] < math.inf else -math.inf
        if others:
            _log_mean(message, totals, 1 / draws, width)
        for at in range(count, width):
            message[at] = -math.inf

        (evidence[number, TOP],) = _add(totals, message, zeros, width)
        (top,) = _add(totals, message, told[number], width)
        evidence[number, LOG_TOTAL] = top + math.log(exponentiate(totals, totals, top, width)[0])


@kernel(INTS, INTS, INT, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, INT, INT)
def settle_blocks(
    row_starts: Ints, starts: Ints, count: int, cloud: Reals, before: Reals, messages: Reals,
    log_weights: Reals, summary: Reals, moments: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Weigh a range of blocks by all their messages, and write each row's mean and spread.

    The new log weights are relative to the greatest, which the summary holds as TOP.
    """
    width = cloud.shape[1]
    zeros, weights, scores = np.zeros(width), np.empty(width), np.empty(width)
    for block in range(first, last):
        logs = log_weights[block]
        (top,) = _add(logs, before[block], zeros, width)
        if len(messages):
            for number in range(starts[block], starts[block + 1]):
                (top,) = _add(logs, logs, messages[number], width)
        _shift(logs, logs, -top, width)
        total, squares = exponentiate(weights, logs, 0.0, width)
        summary[block, LOG_TOTAL], summary[block, TOP] = math.log(total), top
        summary[block, ESS] = min(total * total / (squares * count), 1.0)
        for row in range(row_starts[block], row_starts[block + 1]):
            moments[0, row], moments[1, row] = _moments(weights, total, cloud[row], 0.0, scores)


@kernel(INTS, MATRIX, MATRIX, INT, MATRIX, INT, INT)
def sample_blocks(
    row_starts: Ints, cloud: Reals, log_weights: Reals, key: int, out: Reals, first: int, last: int
) -> None:
    """Fill the rows of a range of blocks with equally weighted draws."""
    weights, chosen = np.empty(cloud.shape[1]), np.empty(out.shape[1], np.uint32)
    for block in range(first, last):
        _draw(log_weights[block], STRATIFIED, substream(key, block), weights, chosen)
        for row in range(row_starts[block], row_starts[block + 1]):
            _gather(cloud[row], chosen, out[row])
