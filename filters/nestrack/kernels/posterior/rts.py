"""The backward step of Rauch, Tung and Striebel (1965), in square roots.

A *link* is the Gaussian of the state before a move, given the state x after it. It is
(2 + 2 size, size): a mean, the rows of a root, the predicted x, then the rows of a gain by which
x's distance from that shifts the mean. Gaussians are as in `roots`.
"""

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, STACK, VECTOR, kernel, linked
from nestrack.kernels.core.state_space import from_tangent, to_tangent
from nestrack.kernels.gaussian.roots import column_length, compress, reflect

# What is left of a column below these shares of its spread and its size is rounding error.
_OF_SPREAD, _OF_SIZE = 1e-13, 4e-15


@kernel(MATRIX, VECTOR, MATRIX, brief=True)
def condition(joint: Reals, widening: Reals, link: Reals) -> bool:
    """Fill a link, from the joint Gaussian of the columns after a move and those before.

    `widening` is the sd of further noise on each column after. Tells whether all is finite.
    """
    size = link.shape[1]
    rows = len(joint) - 1 + size
    work, floors = np.zeros((rows + 1, 2 * size)), np.empty(size)
    for row in range(len(joint) - 1):
        for column in range(2 * size):
            work[row, column] = joint[1 + row, column]
    for column in range(size):
        work[rows - size + column, column] = widening[column]
        spread = column_length(work, 0, rows, column)
        floors[column] = _OF_SPREAD * spread + _OF_SIZE * abs(joint[0, column])
        link[0, column], link[1 + size, column] = joint[0, size + column], joint[0, column]

    # A column that the earlier ones decide tells nothing more, and gets no pivot.
    pivots, rank = np.empty(size, np.int64), 0
    for column in range(size):
        reflect(work, rank, rows, column, column, 2 * size)
        pivots[column] = rank if abs(work[rank, column]) > floors[column] else -1
        rank += pivots[column] >= 0
    for column in range(size - 1, -1, -1):
        pivot = pivots[column]
        for at in range(size):
            rest = work[pivot, size + at] if pivot >= 0 else 0.0
            for later in range(column + 1, size if pivot >= 0 else 0):
                rest -= work[pivot, later] * link[2 + size + later, at]
            link[2 + size + column, at] = rest / work[pivot, column] if pivot >= 0 else 0.0

    for row in range(rows - rank):
        for column in range(size):
            work[row, column] = work[rank + row, size + column]
    compress(work, rows - rank, link)
    total = 0.0
    for row in range(len(link)):
        for column in range(size):
            total += link[row, column] * 0
    return total == 0


@kernel(MATRIX, MATRIX, INTS, MATRIX, brief=True)
def step_back(link: Reals, after: Reals, kinds: Ints, before: Reals) -> None:
    """Fill in the Gaussian before a move, given that after it. `kinds` are its columns'.

    If both are links, `before` becomes the link across both moves.
    """
    size = link.shape[1]
    work, gaps = np.zeros((2 * size + 1, size)), after[: 1 + size].copy()
    to_tangent(kinds, gaps, link[1 + size])
    for at in range(size):
        before[0, at] = 0.0
    for column in range(size):
        for at in range(size):
            gain = link[2 + size + column, at]
            before[0, at] += gaps[0, column] * gain
            work[size + column, at] = link[1 + column, at]
            for row in range(size):
                work[row, at] += gaps[1 + row, column] * gain
    compress(work, 2 * size, before)
    from_tangent(kinds, before[: 1 + size], link[0])
    for at in range(size if len(after) > 1 + size else 0):
        before[1 + size, at] = after[1 + size, at]
        for row in range(2 + size, 2 + 2 * size):
            before[row, at] = 0.0
            for column in range(size):
                before[row, at] += after[row, column] * link[2 + size + column, at]


_condition, _step_back = linked(condition, numba.boolean), linked(step_back)


@kernel(STACK, INTS, INTS, STACK)
def smooth_series(joints: Reals, moves: Ints, kinds: Ints, gaussians: Reals) -> None:
    """Work back from the last of the `gaussians`, which are one more than the rows.

    `moves` flags the rows that have a joint. The others hold the filter's Gaussians at first, which
    stand where a link is not finite.
    """
    size = len(kinds)
    link, none = np.empty((2 + 2 * size, size)), np.zeros(size)
    for at in range(len(moves) - 1, -1, -1):
        if not moves[at]:
            for row in range(1 + size):
                for column in range(size):
                    gaussians[at, row, column] = gaussians[at + 1, row, column]
        elif _condition(joints[at], none, link):
            _step_back(link, gaussians[at + 1], kinds, gaussians[at])
