"""A step of the Gaussian sum filter (Alspach and Sorenson, 1972), with components that adapt.

Each component is moved, or weighed, by the Jacobian if it is narrow, and else by its sigma points.
The one that this serves worst, by the root of its weight *afterwards* times its nonlinearity, is
split in three along its most curved direction and done again, until all are served well or there
is no room. Then the sum is reduced.

An angle's reading may be on any of several turns, if its prediction is wide. A component then
becomes one for each turn, which is exact.
"""

import math

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import (
    INT,
    INTS,
    MATRIX,
    REAL,
    STACK,
    VECTOR,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.core.pointers import ahead, as_matrix, as_vector
from nestrack.kernels.gaussian.edges import truncated_moments
from nestrack.kernels.gaussian.linearised import linear_room, linear_step
from nestrack.kernels.gaussian.programs import (
    BRANCHES,
    CIRCULAR,
    CURVED,
    FINENESS,
    INPUTS,
    KINDS,
    OBSERVATION,
    READS_ANGLE,
    SENSOR_SIZE,
    SENSORS,
    VARIABLES,
    section,
)
from nestrack.kernels.gaussian.reduction import CHEAP, linked_reduce
from nestrack.kernels.gaussian.roots import column_length, reflect
from nestrack.kernels.gaussian.rotated_points import settle
from nestrack.kernels.gaussian.sum_moments import own_moments, sum_moments
from nestrack.kernels.gaussian.unscented import (
    AMBIGUOUS,
    CURABLE,
    DIRECTION,
    FIRST_TURN,
    LOGLIK,
    NEAREST,
    NONLINEARITY,
    TURNS,
    UNRESOLVED,
    WORKSPACE,
    Workspace,
    predict,
    prepare,
    substep_count,
    update,
)

_WORTH_SPLITTING = 1e-2
# However light a component is, the truth may lie in it, and be lost if it is served badly.
_LEAST_SAY = 0.01
# A move that bends only a little, but does so at every short step, can still carry a tail over a
# barrier, which a sum misses. With a state or two particles are cheap, so bends count for more.
_STRESS_BY_SIZE = (200.0, 10.0, 1.0)
# Three Gaussians of this width and these weights keep a normal's first five moments, and so its
# tails, which repeated splitting would otherwise wear away.
_NARROWED, SIDE = 0.67, 1 / 6
_OFFSET = math.sqrt((1 - _NARROWED**2) / (2 * SIDE))
# The room for splitting, as a multiple of the components that are kept.
ROOM = 3
# The nonlinearity left in an update from which it should be done in stages.
MOST_NONLINEARITY = 1.0
_INSIDE = 0.9
_MASS_INSIDE = math.erfc(-_INSIDE / math.sqrt(2)) / 2
# A step's summary: the log predictive density, the number of splits, and the mean nonlinearity
# that was left in the move and in the update. Then each column's mean, and each one's sd; and
# perhaps each observation's standardised innovation, which is NaN unless one Gaussian was weighed.
EVIDENCE, SPLITS, LEFT_IN_MOVE, LEFT_IN_UPDATE, SUMMARY_SIZE = range(5)


@piece
def augment(gaussian: Reals, inputs: int, prior: Reals) -> None:
    """Make the joint Gaussian of the columns and some standard normal noises."""
    prior.fill(0.0)
    for column in range(prior.shape[1]):
        if column >= inputs:
            prior[1 + column, column] = 1.0
        for row in range(1 + inputs if column < inputs else 0):
            prior[row, column] = gaussian[row, column]


@piece
def split(prior: Reals, direction: Reals, left: Reals, right: Reals) -> None:
    """Narrow a Gaussian along a direction in its leading rows, and put a copy on each side."""
    size = prior.shape[1]
    for column in range(size):
        shift = 0.0
        for row in range(len(direction)):
            shift += direction[row] * prior[1 + row, column]
        for row in range(len(direction)):
            prior[1 + row, column] -= (1 - _NARROWED) * direction[row] * shift
        for row in range(1 + size):
            left[row, column] = right[row, column] = prior[row, column]
        left[0, column] -= _OFFSET * shift
        right[0, column] += _OFFSET * shift


@piece
def _apply(
    w: Workspace, prior: Reals, branch: int, power: float, result: Reals, report: Reals
) -> None:
    if len(section(w.program, SENSORS)):
        update(w, prior, branch, power, result, report)
    else:
        predict(w, prior, branch, result, report)
    total = 0.0
    for row in range(len(result)):
        for column in range(result.shape[1]):
            total += result[row, column] * 0
    if not (total == 0 and report[LOGLIK] < math.inf):
        report[LOGLIK] = -math.inf


@piece
def _normalise(logs: Reals, reports: Reals, count: int, weights: Reals) -> float:
    """Fill in the weights after the step, and return the log of their total."""
    top, total = -math.inf, 0.0
    for i in range(count):
        weights[i] = logs[i] + reports[i, LOGLIK]
        top = max(top, weights[i])
    for i in range(count):
        weights[i] = math.exp(weights[i] - top) if weights[i] > top - 40 else 0.0
        total += weights[i]
    for i in range(count if total else 0):
        weights[i] /= total
    return top + math.log(total) if total else -math.inf


@piece
def _compact(weights: Reals, gaussians: Reals) -> int:
    count, total = 0, 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            weights[count], total = weights[i], total + weights[i]
            for row in range(gaussians.shape[1] if count < i else 0):
                for column in range(gaussians.shape[2]):
                    gaussians[count, row, column] = gaussians[i, row, column]
            count += 1
    for i in range(count):
        weights[i] /= total
    return count


@piece
def _has_angle_sensor(program: Ints) -> bool:
    found = False
    for start in range(program[SENSORS], program[SENSORS + 1], SENSOR_SIZE):
        found |= program[start + CIRCULAR] != 0
    return found


@routine(WORKSPACE, STACK, STACK, VECTOR, INTS, MATRIX, MATRIX, INT, returns=INT)
def _resolve_turns(
    w: Workspace, priors: Reals, results: Reals, logs: Reals, branches: Ints, reports: Reals,
    turns: Reals, count: int,
) -> int:  # fmt: skip
    """Give each turn that is in doubt a component, heaviest first; return how many there are then.

    Where room runs out, the reading is left unresolved. But a sensor that reads an angle keeps the
    nearest turn, since for that angle all are alike.
    """
    sensors = section(w.program, SENSORS)
    turns.fill(NEAREST)
    while True:
        parent, heaviest = -1, -math.inf
        for i in range(count):
            if reports[i, TURNS] and logs[i] + reports[i, LOGLIK] > heaviest:
                parent, heaviest = i, logs[i] + reports[i, LOGLIK]
        if parent < 0:
            return count
        number, first = int(reports[parent, AMBIGUOUS]), reports[parent, FIRST_TURN]
        added = int(min(reports[parent, TURNS] - 1, len(logs)))
        if count + added > len(logs):
            added, first = 0, UNRESOLVED
            if sensors[number * SENSOR_SIZE + CIRCULAR] == READS_ANGLE:
                reports[parent, TURNS] = 0
                continue
        for child in range(added + 1):
            i = parent if child == added else count + child
            logs[i], branches[i] = logs[parent], branches[parent]
            for at in range(len(w.turns)):
                turns[i, at] = w.turns[at] = first + child if at == number else turns[parent, at]
            for row in range(priors.shape[1]):
                for column in range(priors.shape[2]):
                    priors[i, row, column] = priors[parent, row, column]
            _apply(w, priors[i], branches[i], 1.0, results[i], reports[i])
        count += added


@piece
def _note_scores(program: Ints, size: int, scores: Reals, summary: Reals) -> None:
    first = SUMMARY_SIZE + 2 * size
    for i in range(len(scores) if len(summary) > first else 0):
        summary[first + program[program[SENSORS] + i * SENSOR_SIZE + OBSERVATION]] = scores[i]


@kernel(INTS, VECTOR, INTS, INT, REAL, VECTOR, STACK, VECTOR)
def refine(
    program: Ints, scalars: Reals, kinds: Ints, most: int, power: float, weights: Reals,
    gaussians: Reals, summary: Reals,
) -> tuple[Reals, Reals]:  # fmt: skip
    """Run a program on a sum, and return the new sum. With `most` 0, nothing is split."""
    size, variables, curved = len(kinds), program[VARIABLES], len(section(program, CURVED))
    count = len(weights) * program[BRANCHES]
    sensors = len(section(program, SENSORS)) // SENSOR_SIZE
    linear = np.empty(linear_room(program) * (power == 1))
    grows = most and (curved or _has_angle_sensor(program))
    room = max(ROOM * most, count + most) if grows else count
    w = prepare(program, scalars)
    priors, results = np.empty((room, 2 + variables, variables)), np.empty((room, 1 + size, size))
    logs, shares, branches = np.empty(room), np.empty(room), np.empty(room, np.int64)
    reports = np.empty((room, DIRECTION + curved))
    moved_by_points = False
    for i in range(count):
        parent, branches[i] = divmod(i, program[BRANCHES])
        logs[i] = math.log(weights[parent])
        if len(linear):
            loglik = linear_step(program, scalars, linear, gaussians[i], results[i], w.scores)
            if not math.isnan(loglik):
                reports[i].fill(0.0)
                reports[i, LOGLIK] = loglik
                continue
        moved_by_points = True
        augment(gaussians[parent], program[INPUTS], priors[i])
        _apply(w, priors[i], branches[i], power, results[i], reports[i])

    evidence = _normalise(logs, reports, count, shares)
    total = 1.0
    for _ in range(room if curved and room > count else 0):
        worst, need, left, right = -1, _WORTH_SPLITTING, count, count + 1
        for i in range(count):
            gain = (math.sqrt(shares[i]) + _LEAST_SAY * (shares[i] > 1e-9)) * reports[i, CURABLE]
            if gain > need:
                worst, need = i, gain
            elif shares[i] < 1e-12:  # Its place is free.
                left, right = i, left
        if worst < 0 or right >= room:
            break
        split(priors[worst], reports[worst, DIRECTION:], priors[left], priors[right])
        for i in (left, right):
            settle(section(program, KINDS), priors[i], 1 + variables, priors[worst, 0])
        logs[left] = logs[right] = logs[worst] + math.log(SIDE)
        logs[worst] += math.log(1 - 2 * SIDE)
        branches[left] = branches[right] = branches[worst]
        total -= shares[worst]
        for i in (worst, left, right):
            _apply(w, priors[i], branches[i], power, results[i], reports[i])
            shares[i] = math.exp(logs[i] + reports[i, LOGLIK] - evidence)
            total += shares[i]
        count = max(count, right + 1)
        if not 0.8 < total < 1.25:  # Until then, the shares are near enough for choosing.
            evidence, total = _normalise(logs, reports, count, shares), 1.0
        summary[SPLITS] += 1
    ambiguous = False
    for i in range(count if grows and power == 1 else 0):
        ambiguous |= reports[i, TURNS] > 0
    if ambiguous:
        turns = np.empty((room, len(w.turns)))
        count = _resolve_turns(w, priors, results, logs, branches, reports, turns, count)
        summary[SPLITS] += 1
    if summary[SPLITS]:
        evidence = _normalise(logs, reports, count, shares)

    summary[EVIDENCE] += evidence
    stage = LEFT_IN_UPDATE if sensors else LEFT_IN_MOVE
    stress = _STRESS_BY_SIZE[min(size, 3) - 1] if stage == LEFT_IN_MOVE else 1.0
    for i in range(count):
        summary[stage] += stress * shares[i] * reports[i, NONLINEARITY] if shares[i] else 0.0
    if count == 1 and power == 1:
        _note_scores(program, size, w.scores, summary)
    # A linear move brings no two components nearer.
    if count > 1 and (sensors or moved_by_points or count > most):
        # A split must last through the sub-steps that it was made for.
        cheap = CHEAP / substep_count(w) if moved_by_points else CHEAP
        linked_reduce(
            shares[:count], results[:count], kinds, max(most, 1), cheap / program[FINENESS]
        )
    count = _compact(shares[:count], results)
    return shares[:count].copy(), results[:count].copy()


_refine = linked(refine, numba.types.Tuple([VECTOR, STACK]))


@piece
def _truncate(gaussian: Reals, column: int, bound: float, side: float, work: Reals) -> float:
    """Cut off what lies beyond a bound, and return the share of the weight that is kept.

    A cut Gaussian has its mean at least one sd inside. Leaving those alone means that a bound is
    not counted again at every row.
    """
    size = gaussian.shape[1]
    spread = column_length(gaussian, 1, 1 + size, column)
    inside = side * (gaussian[0, column] - bound) / spread
    if not (spread > 0 and inside < _INSIDE):
        return 1.0
    mass, shift, kept = truncated_moments(inside)
    for row in range(size):
        for at in range(size):
            work[row, at] = gaussian[1 + row, at]
    reflect(work, 0, size, column, 0, size)
    shift = math.copysign(shift, side * work[0, column])
    for at in range(size):
        gaussian[0, at] += shift * work[0, at]
        for row in range(size):
            gaussian[1 + row, at] = work[row, at] * (1.0 if row else kept)
    return float(mass / _MASS_INSIDE)


@kernel(INTS, VECTOR, STACK, VECTOR)
def summarise(kinds: Ints, weights: Reals, gaussians: Reals, summary: Reals) -> None:
    """Wrap the angles, and put each column's mean and sd in the summary."""
    count, size = len(weights), len(kinds)
    means, sds = summary[SUMMARY_SIZE:], summary[SUMMARY_SIZE + size :]
    for i in range(count):
        own_moments(kinds, gaussians[i], means, sds)
    if count > 1:
        sum_moments(kinds, weights, gaussians, means, sds)
    for column in range(size if count else 0):
        if not abs(means[column]) + sds[column] < math.inf:
            summary[EVIDENCE] = -math.inf


_summarise = linked(summarise)


@piece
def _step_narrow(
    move: Ints, sense: Ints, scalars: Reals, work: Reals, room: int, prior: Reals, result: Reals,
    summary: Reals,
) -> bool:  # fmt: skip
    """Take a whole step by the Jacobians, and tell whether that could be done."""
    size = result.shape[1]
    moved = as_matrix(ahead(work, room), 1 + size, size) if len(sense) else result
    sensors = len(section(sense, SENSORS)) // SENSOR_SIZE if len(sense) else 0
    scores = as_vector(ahead(work, room + result.size), sensors)
    if len(move) and math.isnan(linear_step(move, scalars, work, prior, moved, scores[:0])):
        return False
    if len(sense):
        loglik = linear_step(sense, scalars, work, moved if len(move) else prior, result, scores)
        if math.isnan(loglik):
            return False
        summary[EVIDENCE] = loglik
        _note_scores(sense, size, scores, summary)
    return True


@kernel(INTS, INTS, VECTOR, INTS, MATRIX, INT, REAL, VECTOR, STACK, VECTOR)
def gaussian_step(
    move: Ints, sense: Ints, scalars: Reals, kinds: Ints, bounds: Reals, most: int, power: float,
    weights: Reals, gaussians: Reals, summary: Reals,
) -> tuple[Reals, Reals]:  # fmt: skip
    """Move a sum and weigh it, and fill in the summary. One of the programs may be empty.

    `bounds` is (columns, 2), what each column can't leave; or it is empty.
    """
    for at in range(len(summary)):
        summary[at] = 0.0 if at < SUMMARY_SIZE + 2 * len(kinds) else math.nan
    size, room = len(kinds), max(linear_room(move), linear_room(sense))
    if room and len(weights) == 1 and power == 1 and not (len(bounds) and len(sense)):
        # One narrow Gaussian is the usual case, and takes less time than `refine` needs to set up.
        stepped = np.empty((1, 1 + size, size))
        work = np.empty(room + stepped.size + len(sense))
        if _step_narrow(move, sense, scalars, work, room, gaussians[0], stepped[0], summary):
            own_moments(kinds, stepped[0], summary[SUMMARY_SIZE:], summary[SUMMARY_SIZE + size :])
            return np.ones(1), stepped
    if len(move):
        weights, gaussians = _refine(move, scalars, kinds, most, 1.0, weights, gaussians, summary)
        summary[EVIDENCE] = 0.0 if len(weights) else -math.inf
    if len(sense) and len(weights):
        weights, gaussians = _refine(
            sense, scalars, kinds, most, power, weights, gaussians, summary
        )
        if len(bounds):
            rows = np.empty((size + 1, size))
            for i in range(len(weights)):
                origin = gaussians[i, 0].copy()
                for column in range(len(bounds)):
                    for end in range(2):
                        side, bound = 1.0 - 2 * end, bounds[column, end]
                        kept = _truncate(gaussians[i], column, bound, side, rows)
                        weights[i] = max(weights[i] * kept, 1e-300)
                settle(kinds, gaussians[i], 1 + len(kinds), origin)
            _compact(weights, gaussians)
    _summarise(kinds, weights, gaussians, summary)
    return weights, gaussians


linked_step = linked(gaussian_step, numba.types.Tuple([VECTOR, STACK]))
