"""Move or weigh one Gaussian by its sigma points, and measure how badly that serves it.

The *nonlinearity* is the variance of the bends, relative to what it must be small beside: the
predicted covariance in a move, and the sensors' noise in an update.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import (
    INDICES,
    INT,
    INTS,
    MATRIX,
    REAL,
    VECTOR,
    array_piece,
    piece,
    routine,
)
from nestrack.kernels.gaussian.edges import cut_off, extrapolate, is_crossed
from nestrack.kernels.gaussian.programs import (
    BRANCH,
    CHOICES,
    CIRCULAR,
    CONSTANTS,
    CONSTANTS_END,
    CURVED,
    DENSITIES,
    DENSITY,
    DENSITY_ROWS,
    EDGES,
    EXPANDED,
    FROZEN,
    INDEX,
    INPUTS,
    KINDS,
    MEAN,
    READING,
    SENSOR_SIZE,
    SENSORS,
    TAPE,
    TAPE_MEMORY,
    VALUES,
    VARIABLES,
    WIDTH,
    WRAPS,
    section,
)
from nestrack.kernels.gaussian.quadrature import NODE_ROWS, Sensed, integrate
from nestrack.kernels.gaussian.roots import (
    WRAPS_FROM,
    column_length,
    compress,
    factorise,
    hypotenuse,
    log_normal,
    reflect,
    whiten,
    wrapped,
)
from nestrack.kernels.gaussian.rotated_points import flatten_values, rotate_points, settle
from nestrack.kernels.gaussian.sigma_points import (
    add_bending,
    bend_count,
    evaluate_points,
    most_curved,
    place_points,
    point_count,
    take_differences,
)
from nestrack.kernels.tape.runner import run_prelude

# A direction thinner than this share of the states' own variances counts as that thick. Otherwise
# a state that is a function of the others would call for splits that never end.
_THINNEST = 0.01
# Over a whole move, inflated bends multiply a variance by at most e to this, so it can't run away.
_MOST_INFLATION = 3.0
# Below this, a nonlinearity is not worth a closer look.
NEGLIGIBLE = 1e-3
_PER_MASS_CUT = 0.3
# What a step says of a Gaussian, followed by the direction in which to split it. AMBIGUOUS is the
# first angle sensor that may be on any of several TURNS from FIRST_TURN, if there are any.
LOGLIK, NONLINEARITY, CURABLE, AMBIGUOUS, FIRST_TURN, TURNS, DIRECTION = range(7)
# Turns are in doubt down to this log of their chance beside the nearest one's.
_LEAST_LOG_CHANCE = -11.0
# In place of a turn: use the nearest, or let the reading weigh the Gaussian but not narrow it.
NEAREST, UNRESOLVED = math.inf, -math.inf


class Workspace(NamedTuple):
    """Where one program runs."""

    program: Ints
    scalars: Reals
    none: Indices
    memory: Reals
    density_memory: Reals
    points: Reals
    values: Reals
    means: Reals
    """Of the joint Gaussian of the columns and the expanded outputs; a move has only the latter."""
    joint: Reals
    """Its root, and a scratch row."""
    bends: Reals
    """(outputs + 1, bends or outputs), with a scratch row."""
    bending: Reals
    factor: Reals
    density_rows: Reals
    nodes: Reals
    inside: Reals
    """The part of a Gaussian within its edges, a scratch row, and the direction of the last cut."""
    scores: Reals
    """For each sensor, its standardised innovation in the last update, or NaN."""
    turns: Reals
    """For each angle sensor, how many turns from the nearest to take its reading."""


WORKSPACE = numba.types.NamedTuple(
    [INTS, VECTOR, INDICES, VECTOR, VECTOR, MATRIX, MATRIX, VECTOR, *[MATRIX] * 7, VECTOR, VECTOR],
    Workspace,
)


@array_piece
def prepare(program: Ints, scalars: Reals) -> Workspace:
    """Make room for a program, and compute what is the same at every point."""
    expanded, variables, bends = program[EXPANDED], program[VARIABLES], bend_count(program)
    points, curved = point_count(program), program[CURVED + 1] - program[CURVED]
    width, integrates = program[INPUTS] + expanded, program[DENSITIES + 1] > program[DENSITIES]
    sensors = (program[SENSORS + 1] - program[SENSORS]) // SENSOR_SIZE
    memory, notes = np.empty(program[TAPE_MEMORY]), np.empty(2 * sensors)
    notes.fill(NEAREST)
    run_prelude(section(program, TAPE), memory, scalars)
    return Workspace(
        program,
        scalars,
        np.empty(0, np.uint32),
        memory,
        np.empty(program[TAPE_MEMORY] * integrates),
        np.empty((variables + program[CHOICES] + len(section(program, KINDS)) // 3, points)),
        np.empty((program[VALUES], points)),
        np.empty(width),
        np.empty((max(variables + bends, expanded) + 2, width)),
        np.empty((expanded + 1, max(bends, expanded))),
        np.empty((curved, curved)),
        np.empty((expanded, expanded)),
        np.empty(((DENSITY_ROWS + program[VALUES]) * integrates, BLOCK)),
        np.empty((NODE_ROWS * integrates, BLOCK)),
        np.empty(((variables + 3) * (program[EDGES] > 0), variables)),
        notes[:sensors],
        notes[sensors:],
    )


@routine(WORKSPACE, MATRIX, INT, INT, returns=REAL)
def _expand(w: Workspace, prior: Reals, branch: int, first: int) -> float:
    """Fill the joint Gaussian's columns from `first`; return the branch's log probability."""
    place_points(w.program, prior, branch, w.points)
    rotate_points(w.program, w.points)
    evaluate_points(w.program, w.memory, w.scalars, w.none, w.points, w.values)
    flatten_values(w.program, w.points, w.values)
    if w.program[EDGES]:
        extrapolate(w.program, w.values)
    take_differences(w.program, w.values, w.means, w.joint, first)
    chance = w.values[w.program[EXPANDED], 0]
    return math.log(chance) if chance > 0 else -math.inf


@piece
def _expand_inside(w: Workspace, prior: Reals, branch: int, first: int, report: Reals) -> float:
    """Like `_expand`, into `report`. Return the mass that edges cut off; the rest is `w.inside`."""
    report[LOGLIK], kept = _expand(w, prior, branch, first), 1.0
    end, inside, is_cut = w.program[EXPANDED] - w.program[FROZEN], w.inside[:-1], False
    for edge in range(end - w.program[EDGES], end):
        if is_crossed(w.values, edge):
            for row in range(0 if is_cut else 1 + prior.shape[1]):
                for column in range(prior.shape[1]):
                    inside[row, column] = prior[row, column]
            direction, is_cut = w.inside[-1, : len(w.bending)], True
            kept *= cut_off(inside, w.means[first + edge], w.joint, first + edge, direction)
            report[LOGLIK] = _expand(w, inside, branch, first) + math.log(kept)
    return 1 - kept


@piece
def _judge_cut(w: Workspace, lost: float, report: Reals) -> None:
    """A truncated Gaussian is far from normal, so it is best split across its edge."""
    report[NONLINEARITY] += _PER_MASS_CUT * lost
    if _PER_MASS_CUT * lost > report[CURABLE]:
        report[CURABLE] = _PER_MASS_CUT * lost
        for row in range(len(w.bending)):
            report[DIRECTION + row] = w.inside[-1, row]


@piece
def _judge(w: Workspace, outputs: int, first: int, report: Reals) -> None:
    """Report on the scaled bends of some outputs, and on the frozen values."""
    program, bends, curved = w.program, bend_count(w.program), len(w.bending)
    frozen = range(first + program[EXPANDED] - program[FROZEN], first + program[EXPANDED])
    total = 0.0
    for number in range(outputs):
        for at in range(bends):
            total += w.bends[number, at] ** 2
    for column in frozen:
        total += column_length(w.joint, 0, curved, column) ** 2
    report[NONLINEARITY], report[CURABLE] = math.log1p(min(total, 1e300)), 0.0
    if total > NEGLIGIBLE:
        for i in range(curved):
            for j in range(curved):
                w.bending[i, j] = 0.0
                for column in frozen:
                    w.bending[i, j] += w.joint[i, column] * w.joint[j, column]
        for number in range(outputs):
            add_bending(w.bends[number], w.bending)
        share = most_curved(w.bending, report[DIRECTION:], w.bends[-1])
        report[CURABLE] = report[NONLINEARITY] * share


@piece
def _scale_moved_bends(w: Workspace, moved: Reals) -> int:
    """Whiten the bends by the moved covariance; return how many outputs have any that count."""
    size, bends, vector = moved.shape[1], bend_count(w.program), w.bends[-1]
    total = 0.0
    for column in range(size):
        spread = column_length(moved, 1, 1 + size, column)
        vector[column] = 1 / spread if spread > 1e-300 else 0.0
        for at in range(bends):
            w.bends[column, at] *= vector[column]
            total += w.bends[column, at] ** 2
    if total < _THINNEST * NEGLIGIBLE:
        return 0
    for i in range(size):
        for j in range(i + 1):
            product = _THINNEST * (i == j)
            for row in range(1, 1 + size):
                product += moved[row, i] * vector[i] * moved[row, j] * vector[j]
            w.factor[i, j] = product
    factorise(w.factor, size)
    for at in range(bends):
        for column in range(size):
            vector[column] = w.bends[column, at]
        whiten(w.factor, vector, size)
        for column in range(size):
            w.bends[column, at] = vector[column]
    return int(size)


@piece
def substep_count(w: Workspace) -> float:
    """Return how many sub-steps bend the same way as the one that was last evaluated.

    Each bends only a little, and it is their sum that decides whether to split.
    """
    after = w.program[EXPANDED] + 1
    in_steps = w.program[VALUES] > after and w.program[SENSORS] == w.program[SENSORS + 1]
    return float(w.values[after, 0]) if in_steps else 1.0


@piece
def _inflate_bends(w: Workspace, column: int, repeats: float) -> None:
    """Count a sub-step's bends as they add up: in proportion, not as independent errors do."""
    variables, bends = w.program[VARIABLES], bend_count(w.program)
    curved = column_length(w.joint, variables, variables + bends, column)
    straight = column_length(w.joint, 0, variables, column)
    most = _MOST_INFLATION / w.values[w.program[EXPANDED] + 2, 0] * (straight / curved) ** 2
    factor = math.sqrt(1 + min(repeats - 1, most)) if curved > 0 else 1.0
    for row in range(variables, variables + bends):
        w.joint[row, column] *= factor


@routine(WORKSPACE, MATRIX, INT, MATRIX, VECTOR)
def predict(w: Workspace, prior: Reals, branch: int, moved: Reals, report: Reals) -> None:
    """Move a Gaussian of the columns and the noises, which has a scratch row at its end."""
    size, variables, bends = moved.shape[1], w.program[VARIABLES], bend_count(w.program)
    report.fill(0.0)
    lost = _expand_inside(w, prior, branch, 0, report)
    repeats = substep_count(w)
    for column in range(size):
        moved[0, column] = w.means[column]
        for at in range(bends):
            w.bends[column, at] = repeats * w.joint[variables + at, column]
        if repeats > 1 and bends:
            _inflate_bends(w, column, repeats)
    compress(w.joint, variables + bends, moved)
    if bends:
        _judge(w, _scale_moved_bends(w, moved), 0, report)
        _judge_cut(w, lost, report)
    for column in range(size):
        w.means[column] = w.values[column, 0]
    settle(section(w.program, WRAPS), moved, 1 + size, w.means)


@piece
def _applies(w: Workspace, sensor: Ints, branch: int) -> bool:
    present = w.scalars[sensor[READING] + 1] != 0
    return bool(present and (sensor[BRANCH] < 0 or sensor[BRANCH] == branch))


@piece
def _scale_sensed_bends(w: Workspace, branch: int, power: float) -> int:
    """Divide the bends by the sensors' noise; return how many outputs have any that count."""
    size, bends, sensors = w.program[INPUTS], bend_count(w.program), section(w.program, SENSORS)
    outputs = 0
    for start in range(0, len(sensors), SENSOR_SIZE):
        sensor = sensors[start:]
        number = max(sensor[INDEX], sensor[MEAN])
        if _applies(w, sensor, branch) and number >= 0:
            noise = abs(w.values[sensor[WIDTH], 0]) / math.sqrt(power)
            noise = noise if noise > 0 else 1e-3 * column_length(w.joint, 0, size, size + number)
            for at in range(bends):
                bend = w.joint[size + at, size + number] / noise
                w.bends[outputs, at] = bend if abs(bend) < 1e100 else 0.0
            outputs += 1
    return outputs


@piece
def _gap(w: Workspace, sensor: Ints) -> float:
    gap = w.scalars[sensor[READING]] - w.means[w.program[INPUTS] + sensor[MEAN]]
    return float(wrapped(gap) if sensor[CIRCULAR] else gap)


@piece
def _score(w: Workspace, sensor: Ints, rows: int) -> float:
    if sensor[DENSITY] >= 0 or sensor[BRANCH] >= 0 or not w.scalars[sensor[READING] + 1]:
        return math.nan
    spread = column_length(w.joint, 0, rows, w.program[INPUTS] + sensor[MEAN])
    spread = hypotenuse(spread, w.values[sensor[WIDTH], 0])
    return _gap(w, sensor) / spread if 0 < spread < math.inf else math.nan


@piece
def _note_turns(number: int, gap: float, spread: float, report: Reals) -> None:
    reach = math.sqrt(gap * gap - 2 * _LEAST_LOG_CHANCE * spread * spread)
    first, last = np.ceil((-reach - gap) / math.tau), np.floor((reach - gap) / math.tau)
    if last > first and not report[TURNS]:
        report[AMBIGUOUS], report[FIRST_TURN], report[TURNS] = number, first, last - first + 1


@piece
def _weigh_normal(w: Workspace, number: int, rows: int, power: float, report: Reals) -> float:
    sensor, turn = section(w.program, SENSORS)[number * SENSOR_SIZE :], w.turns[number]
    column, end = w.program[INPUTS] + sensor[MEAN], w.joint.shape[1]
    sd, circular = w.values[sensor[WIDTH], 0], sensor[CIRCULAR] != 0
    reading, gap = w.scalars[sensor[READING]], _gap(w, sensor)
    if sd == math.inf:  # The model says that this reading tells nothing.
        return 0.0
    reflect(w.joint, 0, rows, column, 0, end)
    slope, noise = w.joint[0, column], sd / math.sqrt(power)
    spread = hypotenuse(slope, noise)
    if not (sd >= 0 and spread < math.inf):
        return -math.inf
    if spread == 0:
        return 0.0 if abs(gap) <= 1e-12 * abs(reading) else -math.inf
    if turn == UNRESOLVED:
        return log_normal(gap, spread, circular)
    if turn != NEAREST:
        gap, circular = gap + math.tau * turn, False
    elif circular and slope and spread > WRAPS_FROM:
        _note_turns(number, gap, spread, report)
    shift, kept = gap / spread * (slope / spread), noise / spread
    for at in range(end):
        w.means[at] += shift * w.joint[0, at]
        w.joint[0, at] *= kept
    loglik = log_normal(gap, spread, circular)
    if power < 1 and sd > 0:  # The powers of a density multiply to it; wider densities don't.
        loglik += power * log_normal(0.0, sd, False) - log_normal(0.0, noise, False)
    return loglik


@routine(WORKSPACE, INT, INT, REAL, VECTOR)
def _weigh_any(w: Workspace, number: int, rows: int, power: float, report: Reals) -> None:
    sensor, turn = section(w.program, SENSORS)[number * SENSOR_SIZE :], w.turns[number]
    size, end, joint = w.program[INPUTS], w.joint.shape[1], w.joint
    column, mean, along, across = size + sensor[INDEX], 0.0, 0.0, 0.0
    reflect(joint, 0, rows, column, 0, end)
    for at in range(end if joint[0, column] < 0 else 0):
        joint[0, at] = -joint[0, at]
    if sensor[MEAN] >= 0:
        other = size + sensor[MEAN]
        reflect(joint, 1, rows, other, 0, end)
        mean, along, across = w.means[other], joint[0, other], joint[1, other] if rows > 1 else 0.0
    for at in range(sensor[CONSTANTS], sensor[CONSTANTS_END]):
        w.density_rows[DENSITY_ROWS + at - sensor[CONSTANTS]].fill(w.values[at, 0])
    width = w.values[sensor[WIDTH], 0] / math.sqrt(power) if sensor[MEAN] < 0 else math.inf
    peak, window = w.values[sensor[WIDTH] + 1, 0], math.inf
    spread = hypotenuse(joint[0, column], width)
    if sensor[CIRCULAR] and width < joint[0, column] and spread > WRAPS_FROM:
        gap = wrapped(peak - w.means[column])
        if turn == UNRESOLVED:
            report[LOGLIK] += log_normal(gap, spread, True)
            return
        if turn == NEAREST:
            _note_turns(number, gap, spread, report)
        else:
            peak, window = w.means[column] + gap + math.tau * turn, math.pi
    sensed = Sensed(
        w.scalars[sensor[READING]], sensor[CIRCULAR] != 0, w.means[column], joint[0, column], mean,
        along, across, peak, width, power, window,
    )  # fmt: skip
    tape = section(w.program, DENSITIES)[sensor[DENSITY] :]
    run_prelude(tape, w.density_memory, w.scalars)
    found = integrate(tape, w.density_memory, w.scalars, w.none, w.density_rows, w.nodes, sensed)
    report[LOGLIK] += found.loglik
    for at in range(end):
        second = joint[1, at] if across else 0.0
        w.means[at] += found.first * joint[0, at] + found.second * second
        joint[0, at] = found.first_sd * joint[0, at] + found.shared * second
        if across:
            joint[1, at] = found.second_sd * second


@routine(WORKSPACE, MATRIX, INT, REAL, MATRIX, VECTOR)
def update(
    w: Workspace, prior: Reals, branch: int, power: float, posterior: Reals, report: Reals
) -> None:
    """Weigh a Gaussian by the sensors that are present, their likelihood raised to a power.

    Each sensor's number is turned into the first row of the joint root, which is then narrowed.
    """
    size, sensors = w.program[INPUTS], section(w.program, SENSORS)
    rows = size + bend_count(w.program)
    report.fill(0.0)
    lost = _expand_inside(w, prior, branch, size, report)
    inside = w.inside if lost else prior
    for column in range(size):
        w.means[column] = inside[0, column]
        for row in range(rows):
            w.joint[row, column] = inside[1 + row, column] if row < size else 0.0
    if rows > size:
        _judge(w, _scale_sensed_bends(w, branch, power), size, report)
        _judge_cut(w, lost, report)
    for number in range(len(w.scores)):
        w.scores[number] = _score(w, sensors[number * SENSOR_SIZE :], rows)
    for start in range(0, len(sensors), SENSOR_SIZE):
        sensor = sensors[start:]
        if _applies(w, sensor, branch) and report[LOGLIK] > -np.inf:
            if sensor[DENSITY] < 0:
                report[LOGLIK] += _weigh_normal(w, start // SENSOR_SIZE, rows, power, report)
            else:
                _weigh_any(w, start // SENSOR_SIZE, rows, power, report)
    for column in range(size):
        posterior[0, column] = w.means[column]
    compress(w.joint, rows, posterior)
    settle(section(w.program, KINDS), posterior, 1 + size, prior[0])
