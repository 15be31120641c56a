"""The layout of a target's *bank* of rival explanations, and of the room for weighing them."""

from typing import NamedTuple

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.explanations import DIGITS, PART_COUNTS
from nestrack.kernels.rows.linearisation import Model

# The rivals that are kept; how many of the heaviest may change a level; the linearisations that
# they share; and the kinds of jump, each of which has one more.
BEAM, BRANCHING, SHARED_LINES, JUMP_KINDS = 16, 2, 3, 2
# For so many rows with readings, a rival remembers what it said, and a jump can be taken back.
HINDSIGHT = 16

# A bank begins with: the rows for which one rival has had nearly all the weight; the index of the
# row at which they fell asleep; the last jump that was reported; whether the last row had no
# reading; and the index of each remembered row, newest first, or 0.
STEADY, SLEPT_AT, REPORTED, BLIND, REMEMBERED = range(5)
UNITS = REMEMBERED + HINDSIGHT
# Then come the columns' units, the Gaussian of the model as stated, the counts, and the rivals.
# A rival has its weight; its last jump, and the one before; and the rows with readings since the
# last. A jump is JUMP_KINDS times its row's index, plus its kind. Then come the rival's words,
# those of the remembered rows, its mean and its covariance.
WEIGHT, JUMP_AT, JUMP_BEFORE, AGE, WORDS = range(5)
# A *prediction* is a rival after the move. It has the same four, the rival's number, that of its
# linearisation, and a log of odds. Then come its mean, covariance, misses and their covariance.
SOURCE, LINE, LOG_ODDS, MEAN = range(4, 8)
# A *candidate* is a prediction under one explanation of the row. It has the prediction's number,
# its log weight, its weight, the log density of the readings that it uses, and the number of the
# rival that it will be part of. Then come its words.
PREDICTION, LOG_WEIGHT, SHARE, USED_LOGLIK, SUCCESSOR, CANDIDATE_WORDS = range(6)


def bank_places(columns: int, size: int, parts: int) -> tuple[int, int, int, int]:
    """Return where a bank has its stated Gaussian, its counts and its rivals; and one's size."""
    counts = UNITS + size + columns + size * size
    words = (parts + DIGITS - 1) // DIGITS
    rival = WORDS + words * (1 + HINDSIGHT) + columns + size * size
    return UNITS + size, counts, counts + PART_COUNTS * parts, rival


class Room(NamedTuple):
    model: Model
    shape: Ints
    numbers: Reals
    record: Reals
    bank: Reals
    counts: Reals
    rivals: Reals
    rival_size: int
    parts: int
    words: int
    lines: Reals
    predictions: Reals
    candidates: Reals
    successors: Reals
    """The rivals after the row."""
    noises: Reals
    """Each reading's variance under the explanation at hand; or minus the reason to leave it."""
    scores: Reals
    hopeless: Reals
    """Flags the readings that no state within the prior's bounds would give."""
    matrix: Reals
    shift: Reals
    work: Reals
    digits: Ints
    table: Ints


@piece
def rival_at(room: Room, start: Reals, number: int) -> Reals:
    return ahead(start, number * room.rival_size)  # type: ignore[no-any-return]


@piece
def mean_of(room: Room, rival: Reals) -> Reals:
    return ahead(rival, WORDS + room.words * (1 + HINDSIGHT))  # type: ignore[no-any-return]


@piece
def cov_of(room: Room, rival: Reals) -> Reals:
    return ahead(mean_of(room, rival), room.model.columns)  # type: ignore[no-any-return]


@piece
def prediction_size(columns: int, size: int, sensors: int) -> int:
    return MEAN + columns + size * size + sensors * (1 + sensors)


@piece
def prediction_at(room: Room, number: int) -> tuple[Reals, Reals, Reals, Reals]:
    """Return a prediction, its covariance, its misses, and their covariance. The last two leave
    out the sensors' noise, and all leave out this move's process noise."""
    columns, size, sensors = room.model.columns, room.model.size, room.model.sensors
    start = ahead(room.predictions, number * prediction_size(columns, size, sensors))
    misses = ahead(start, MEAN + columns + size * size)
    return start, ahead(start, MEAN + columns), misses, ahead(misses, sensors)


@piece
def candidate_at(room: Room, number: int) -> Reals:
    return ahead(room.candidates, number * (CANDIDATE_WORDS + room.words))  # type: ignore[no-any-return]
