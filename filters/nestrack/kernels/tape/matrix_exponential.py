"""The exact move of linear rates with white noise: dx = (A x + b) dt + S dW, S diagonal.

Over a time h it is x' = F x + G b + L z with z standard normal, where F = exp(A h), G is the
integral of exp(A s), and L Lᵀ that of exp(A s) S² exp(A s)ᵀ. Taylor series give all three for a
short time, which is then doubled (Van Loan, 1978). Doubling only adds positive terms to the
covariance, so it is accurate for any gap, unlike the exponential of one block matrix. F is kept as
F - I, in which a slow mode beside a fast one loses no digits.

A tape calls `_discretise` with a block of registers: A by rows, the diagonal of S, and h; then F, G
and L by rows; then scratch.
"""

import math

import numba

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.instructions import SCALAR_SIZE
from nestrack.kernels.core.jit import array_piece, callback, inlined, piece
from nestrack.kernels.core.pointers import POINTER, ahead

# The time is halved until the norm of A h is below this.
_SHORT = 0.5
_MOST_TERMS = 40
# A pivot this much smaller than its diagonal entry is rounding error in a singular covariance.
_SINGULAR = 1e-14
_MATRICES = 7

_pointer = inlined(
    lambda address: None,
    lambda _: POINTER(numba.int64),
    lambda context, builder, _, values: builder.inttoptr(
        values[0], context.get_value_type(POINTER)
    ),
)


def routine_memory(size: int) -> int:
    """Return the length of the block for so many states."""
    return SCALAR_SIZE * (5 * size * size + size + 1)


@array_piece
def _multiply(a: Reals, b: Reals, out: Reals, size: int) -> None:
    for i in range(size):
        row = ahead(out, i * size)
        for j in range(size):
            row[j] = 0.0
        for k in range(size):
            factor, other = a[i * size + k], ahead(b, k * size)
            if factor != 0:
                for j in range(size):
                    row[j] += factor * other[j]


@array_piece
def _sum_series(work: Reals, size: int, norm: float) -> None:
    """From A h and S² h, make F - I, G / h and the covariance, by Horner's rule."""
    area = size * size
    scaled, change, integral, cov = (
        work,
        ahead(work, area),
        ahead(work, 2 * area),
        ahead(work, 3 * area),
    )
    first, second, noise = ahead(work, 4 * area), ahead(work, 5 * area), ahead(work, 6 * area)
    terms, left = 0, 1.0
    for order in range(1, _MOST_TERMS):
        terms, left = terms + 1, left * 2 * norm / (order + 1)
        if left < 1e-14:
            break
    # Noise that passes along a chain of states first shows in a late term.
    terms = max(terms, 2 * min(size - 1, 6) + terms // 2 + 1)
    for at in range(area):
        integral[at] = cov[at] = 0.0
    for order in range(terms + 1, 0, -1):
        _multiply(scaled, integral, first, size)
        _multiply(scaled, cov, second, size)
        share = 1 / (order + 1)
        for i in range(size):
            for j in range(size):
                integral[i * size + j] = share * first[i * size + j]
                cov[i * size + j] = share * (second[i * size + j] + second[j * size + i])
            integral[i * size + i] += 1.0
            cov[i * size + i] += noise[i]
    _multiply(scaled, integral, change, size)


@piece
def _double(work: Reals, size: int) -> None:
    """Turn F - I, G / h and the covariance into those of twice the time."""
    area = size * size
    move, change, integral, cov = (
        work,
        ahead(work, area),
        ahead(work, 2 * area),
        ahead(work, 3 * area),
    )
    first, second = ahead(work, 4 * area), ahead(work, 5 * area)
    for at in range(area):
        move[at] = change[at]
    for i in range(size):
        move[i * size + i] += 1.0
    _multiply(move, cov, first, size)
    for i in range(size):
        for j in range(i + 1):
            total = cov[i * size + j]
            for k in range(size):
                total += first[i * size + k] * move[j * size + k]
            cov[i * size + j] = cov[j * size + i] = total
    _multiply(change, integral, first, size)
    _multiply(change, change, second, size)
    for at in range(area):
        integral[at] += 0.5 * first[at]
        change[at] = 2 * change[at] + second[at]


@array_piece
def _factor_in_place(cov: Reals, size: int) -> None:
    """Replace a covariance by its lower Cholesky factor. A singular one gets zero columns."""
    for i in range(size):
        for j in range(i + 1):
            rest = cov[i * size + j]
            for k in range(j):
                rest -= cov[i * size + k] * cov[j * size + k]
            if j < i:
                pivot = cov[j * size + j]
                cov[i * size + j], cov[j * size + i] = rest / pivot if pivot else 0.0, 0.0
            else:
                singular = rest <= _SINGULAR * cov[i * size + i] < math.inf
                cov[i * size + i] = 0.0 if singular else math.sqrt(rest)


@piece
def _write(values: Reals, factor: float, count: int, registers: Reals) -> None:
    for at in range(count):
        value, lanes = factor * values[at], ahead(registers, SCALAR_SIZE * at)
        for lane in range(SCALAR_SIZE):
            lanes[lane] = value


@array_piece
def _fill_block(block: Reals, size: int) -> None:
    area = size * size
    out = ahead(block, SCALAR_SIZE * (area + size + 1))
    work, time = ahead(out, 3 * SCALAR_SIZE * area), block[SCALAR_SIZE * (area + size)]
    # The root of the norm of A² hardly depends on the states' units, as that of A does.
    for at in range(area):
        work[at] = block[SCALAR_SIZE * at] * time
    square, norm = ahead(work, area), 0.0
    for at in range(area):
        square[at] = abs(work[at])
    _multiply(square, square, ahead(square, area), size)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += square[area + i * size + j]
        norm = max(norm, total)
    norm, doublings, share = math.sqrt(norm), 0, 1.0
    while _SHORT < norm < math.inf:
        norm, doublings, share = norm / 2, doublings + 1, share / 2
    for at in range(area):
        work[at] *= share
    for i in range(size):
        work[(_MATRICES - 1) * area + i] = block[SCALAR_SIZE * (area + i)] ** 2 * time * share
    _sum_series(work, size, norm)
    for _ in range(doublings):
        _double(work, size)
    for i in range(size):
        work[area + i * size + i] += 1.0
    _factor_in_place(ahead(work, 3 * area), size)
    for number in range(3):
        result, registers = (
            ahead(work, (1 + number) * area),
            ahead(out, number * SCALAR_SIZE * area),
        )
        _write(result, time if number == 1 else 1.0, area, registers)


def _discretise(address: float, states: float) -> float:
    block, size = _pointer(int(address)), int(states)
    # With the size as a constant, the compiler unrolls the loops, which is several times as fast.
    if size == 2:
        _fill_block(block, 2)
    elif size == 3:
        _fill_block(block, 3)
    elif size == 4:
        _fill_block(block, 4)
    else:
        _fill_block(block, size)
    return 0.0


address_of_routine = callback(_discretise)
