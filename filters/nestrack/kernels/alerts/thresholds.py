"""Switches with hysteresis and a delay, one for each member and rule."""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, VECTOR, kernel

# A change is a row of a matrix: the place of the row that caused it, and what changed when.
ROW, SLOT, RULE, IS_ON, TIME, CHANGE_SIZE = range(6)
ON = math.inf
"""The `since` of a switch that is on. That of one that is off, and not waiting, is NaN."""


@kernel(INTS, VECTOR, INTS, MATRIX, VECTOR, VECTOR, MATRIX, MATRIX, brief=True)
def switch(
    slots: Ints, times: Reals, is_new: Ints, levels: Reals, needed: Reals, delays: Reals,
    since: Reals, changes: Reals,
) -> int:  # fmt: skip
    """Apply `levels`, (rules, rows), to `since`, (slots, rules). Return how many `changes` result.

    A switch turns on once its level has been at least `needed` for its delay, and off at 1 less
    that. A level that is NaN leaves it as it is, but restarts the delay.
    """
    count = 0
    for row in range(len(slots)):
        slot, t = slots[row], times[row]
        for rule in range(len(needed)):
            level = levels[rule, row]
            began = math.nan if is_new[row] else since[slot, rule]
            was_on = began == ON
            if level >= needed[rule]:
                if not was_on:
                    began = began if began <= t else t
                    began = ON if t - began >= delays[rule] else began
            elif not was_on or level <= 1 - needed[rule]:
                began = math.nan
            since[slot, rule] = began
            if was_on != (began == ON):
                change = changes[count]
                change[ROW], change[SLOT], change[RULE] = row, slot, rule
                change[IS_ON], change[TIME] = not was_on, t
                count += 1
    return count
