"""Lay out the room in which one row weighs the rivals."""

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.bank import (
    BEAM,
    BRANCHING,
    CANDIDATE_WORDS,
    JUMP_KINDS,
    SHARED_LINES,
    UNITS,
    Room,
    bank_places,
    prediction_size,
)
from nestrack.kernels.rows.explanations import (
    FLAG,
    word_count,
)
from nestrack.kernels.rows.linearisation import (
    FLAT,
    INNER,
    KINDS,
    PARTS,
    SIZES,
    Model,
    linear_size,
)
from nestrack.kernels.rows.successors import HASHED
from nestrack.kernels.rows.target_record import (
    LINEARISATION,
    OBSERVATIONS,
    SHAPE,
)

_bank_places = piece(bank_places)


@piece
def room_lengths(
    columns: int, size: int, sensors: int, noises: int, parts: int, rival: int
) -> tuple[int, ...]:
    """Return the length of each array of floats in a room."""
    side, points = max(size, sensors), 1 + 2 * size + noises
    candidates = (BEAM + JUMP_KINDS) * (2 + parts) + BRANCHING * FLAG * parts
    return (
        sensors, max((columns + noises + 1) * points, side * side),
        max(columns, 3 * sensors) * points, columns + 3,
        (SHARED_LINES + 1) * linear_size(columns, size, sensors),
        (BEAM + JUMP_KINDS) * prediction_size(columns, size, sensors),
        candidates * (CANDIDATE_WORDS + word_count(parts)), (BEAM + 1) * rival + HASHED,
        sensors, sensors, sensors, side * side, 3 * size, side * side,
    )  # fmt: skip


@piece
def room_at(
    plan: Ints, numbers: Reals, record: Reals, bank: Reals, scalars: Reals, at: Ints, ints: Ints,
    none: Indices,
) -> Room:  # fmt: skip
    """`at` has the offset of each of `room_lengths` from the scalars."""
    shape, own = ahead(plan, plan[SHAPE]), ahead(plan, plan[LINEARISATION])
    columns, size = own[KINDS + 1] - own[KINDS], own[INNER + 1] - own[INNER]
    sensors, parts = shape[OBSERVATIONS], own[own[SIZES] + PARTS]
    _, counts, rivals, rival_size = _bank_places(columns, size, parts)
    model = Model(
        plan, own, ahead(own, own[INNER]), columns, size, sensors, own[own[SIZES] + FLAT] != 0,
        scalars, ahead(bank, UNITS), ints, ahead(scalars, at[0]), ahead(scalars, at[1]),
        ahead(scalars, at[2]), ahead(scalars, at[3]), none,
    )  # fmt: skip
    return Room(
        model, shape, numbers, record, bank, ahead(bank, counts), ahead(bank, rivals), rival_size,
        parts, word_count(parts), ahead(scalars, at[4]), ahead(scalars, at[5]),
        ahead(scalars, at[6]), ahead(scalars, at[7]), ahead(scalars, at[8]), ahead(scalars, at[9]),
        ahead(scalars, at[10]), ahead(scalars, at[11]), ahead(scalars, at[12]),
        ahead(scalars, at[13]), ahead(ints, 1 + sensors), ahead(ints, 3 + sensors + 2 * parts),
    )  # fmt: skip
