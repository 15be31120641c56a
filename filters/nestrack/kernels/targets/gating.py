"""Find the detections within a box, at a cost that barely grows with their number.

They are cut into strips of equal count along their first reading, and each strip is sorted by
their second. That needs no cell size, so it suits any units and any crowding.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, VECTOR, kernel, linked, piece
from nestrack.kernels.core.records import plain

Strips = tuple[int, Ints, Reals, Reals]
"""A strip's count, the detections in order, each strip's least first reading, and the seconds."""
_NARROWEST = 32


@piece
def _sort(keys: Reals, order: Ints) -> None:
    """Shell's sort, of both by the first. Numba's own takes seconds to compile."""
    gap = 1
    while gap < len(keys) // 3:
        gap = int(2.3 * gap + 2)
    while gap:
        for start in range(gap, len(keys)):
            key, item, at = keys[start], order[start], start
            while at >= gap and keys[at - gap] > key:
                keys[at], order[at], at = keys[at - gap], order[at - gap], at - gap
            keys[at], order[at] = key, item
        gap = max(int(gap / 2.3), int(gap > 1))


@kernel(MATRIX)
def strips_of(readings: Reals) -> Strips:
    """Index (detections, names) readings, whose angles are within ±π."""
    count, other = len(readings), min(1, readings.shape[1] - 1)
    width = max(int(math.sqrt(count)), _NARROWEST)
    order, keys, firsts = np.empty(count, np.int64), np.empty(count), np.empty(-(-count // width))
    for at in range(count):
        order[at], keys[at] = at, readings[at, 0]
    _sort(keys, order)
    for strip in range(len(firsts)):
        start, end = strip * width, min((strip + 1) * width, count)
        firsts[strip] = keys[start]
        for at in range(start, end):
            keys[at] = readings[order[at], other]
        _sort(keys[start:end], order[start:end])
    return width, order, firsts, keys


linked_strips_of = linked(strips_of, plain(INT, INTS, VECTOR, VECTOR))


@piece
def _first_from(values: Reals, start: int, end: int, least: float) -> int:
    while start < end:
        middle = (start + end) // 2
        if values[middle] < least:
            start = middle + 1
        else:
            end = middle
    return start


@piece
def _interval(centre: float, reach: float, circular: bool) -> tuple[float, float, float]:
    """Return the ends, and the turn that gives a second interval if the first crosses ±π."""
    if not circular:
        return centre - reach, centre + reach, 0.0
    if reach >= math.pi:
        return -math.inf, math.inf, 0.0
    turn = -math.copysign(math.tau, centre) if abs(centre) + reach >= math.pi else 0.0
    return centre - reach, centre + reach, turn


@piece
def within(strips: Strips, centre: Reals, reach: Reals, circular: Ints, found: Ints) -> int:
    """List the detections that may be within reach in their first two readings; count them."""
    width, order, firsts, seconds = strips
    other, count, done = min(1, len(circular) - 1), 0, 0
    left, right, across = _interval(centre[0], reach[0], circular[0] != 0)
    low, high, along = _interval(centre[other], reach[other], circular[other] != 0)
    for part in range(2 if across else 1):
        shift = max(across, 0.0) if part else min(across, 0.0)
        strip = max(_first_from(firsts, 0, len(firsts), left + shift) - 1, done)
        while strip < len(firsts) and firsts[strip] <= right + shift:
            end = min((strip + 1) * width, len(order))
            for turns in range(2 if along else 1):
                at = _first_from(seconds, strip * width, end, low + turns * along)
                while at < end and seconds[at] <= high + turns * along and count < len(found):
                    found[count], count, at = order[at], count + 1, at + 1
            strip = done = strip + 1
    return count
