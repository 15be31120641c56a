"""Which members have been silent for how long, at a constant cost for each row.

Each length of silence has a queue of the members that have not reached it, in the order in which
they were heard. A row moves its member to the back, and only the front is compared with the time.
The queues are doubly linked rings through slot 0, which is no member. Queue 0 is for being idle: it
counts every row, where the others count readings.

Stream time is the newest time of any row, unless that is a leap which the other members dispute.
"""

import numba

from nestrack.kernels.alerts.thresholds import IS_ON, ROW, RULE, SLOT, TIME
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, VECTOR, kernel, piece

LINKS = numba.int64[:, :, ::1]
AHEAD, BEHIND = range(2)
OUT = -1
"""Both links of a slot that is not in a queue."""
# A member's marks: the stream time and the index of its last row, and of its last reading; that
# reading's own time; and the index at which anything of the member last changed.
SEEN, SEEN_INDEX, HEARD, HEARD_INDEX, OWN_TIME, CHANGED, MARKS_SIZE = range(7)
# The stream's clock. A leap is a run of rows that are all far ahead, or all far behind: it has
# the time nearest to the clock, its first index, and how many members it has rows of.
NOW, LEAP_TIME, LEAP_INDEX, LEAP_MEMBERS, CLOCK_SIZE = range(5)
_ENOUGH_MEMBERS = 16
_CROWD = 32  # In a smaller fleet, longer gaps between rows are to be expected.
_USUAL_LEAP = 3600.0


@piece
def _leave(links: Ints, sizes: Ints, queue: int, slot: int) -> None:
    ahead, behind = links[slot, queue, AHEAD], links[slot, queue, BEHIND]
    if ahead != OUT:
        links[ahead, queue, BEHIND], links[behind, queue, AHEAD] = behind, ahead
        links[slot, queue, AHEAD] = links[slot, queue, BEHIND] = OUT
        sizes[queue] -= 1


@piece
def _join(links: Ints, sizes: Ints, queue: int, slot: int) -> None:
    last = links[0, queue, AHEAD]
    links[slot, queue, AHEAD], links[slot, queue, BEHIND] = last, 0
    links[last, queue, BEHIND] = links[0, queue, AHEAD] = slot
    sizes[queue] += 1


@piece
def _note(changes: Reals, count: int, row: int, slot: int, queue: int, on: int, t: float) -> int:
    changes[count, ROW], changes[count, SLOT], changes[count, RULE] = row, slot, queue
    changes[count, IS_ON], changes[count, TIME] = on, t
    return count + 1


@piece
def _advance(
    clock: Reals, marks: Reals, links: Ints, sizes: Ints, seconds: Reals, slot: int, t: float,
    index: int,
) -> None:  # fmt: skip
    """Move the stream time for a row.

    A leap forward holds once half of the members have made it, or no other has been heard for as
    long again. A leap back takes most of those that aren't silent, as one may just be catching up.
    """
    shortest = min(seconds[0], seconds[1] if len(seconds) > 1 else _USUAL_LEAP)
    now, usual = clock[NOW], shortest * max(1.0, _CROWD / max(sizes[0], 1))
    if not abs(t - now) > usual:
        clock[NOW], clock[LEAP_MEMBERS] = now if now > t else t, 0
        return
    if not clock[LEAP_MEMBERS] or (t > now) != (clock[LEAP_TIME] > now):
        clock[LEAP_TIME], clock[LEAP_INDEX], clock[LEAP_MEMBERS] = t, index, 0
    if abs(t - now) < abs(clock[LEAP_TIME] - now):
        clock[LEAP_TIME] = t
    if not marks[slot, SEEN_INDEX] >= clock[LEAP_INDEX]:
        clock[LEAP_MEMBERS] += 1
    time, members = clock[LEAP_TIME], clock[LEAP_MEMBERS]
    if t > now:
        if members < min(sizes[0] / 2, _ENOUGH_MEMBERS) and t - time <= shortest:
            return
        other = links[0, 0, AHEAD]
        while other and marks[other, SEEN_INDEX] >= clock[LEAP_INDEX]:
            marks[other, SEEN], marks[other, CHANGED] = time, index
            if marks[other, HEARD_INDEX] >= clock[LEAP_INDEX]:
                marks[other, HEARD] = time
            other = links[other, 0, AHEAD]
    else:
        if members < min(sizes[min(1, len(sizes) - 1)] // 2 + 1, _ENOUGH_MEMBERS):
            return
        other = links[0, 0, AHEAD]
        while other and marks[other, SEEN] > time:
            marks[other, SEEN], marks[other, CHANGED] = time, index
            marks[other, HEARD] = min(marks[other, HEARD], time)
            other = links[other, 0, AHEAD]
    clock[NOW], clock[LEAP_MEMBERS] = time, 0


@piece
def _expire(
    marks: Reals, links: Ints, sizes: Ints, seconds: Reals, now: float, waited: float, queue: int,
    row: int, index: int, changes: Reals, count: int,
) -> int:  # fmt: skip
    """Take from a queue those whose time is up before `now`, or within `waited` seconds of it."""
    while sizes[queue]:
        slot = links[0, queue, BEHIND]
        left = marks[slot, HEARD if queue else SEEN] + seconds[queue] - now
        if left > waited or (left == 0 and row >= 0):
            break
        for each in range(queue, queue + 1 if queue else len(seconds)):
            _leave(links, sizes, each, slot)
        t = marks[slot, OWN_TIME] + seconds[queue] if queue else now
        marks[slot, CHANGED] = index
        count = _note(changes, count, row, slot, queue, 1, t)
    return count


@kernel(INTS, VECTOR, INTS, INT, VECTOR, MATRIX, LINKS, INTS, VECTOR, INTS, MATRIX, brief=True)
def hear(
    slots: Ints, times: Reals, has_reading: Ints, first_index: int, clock: Reals, marks: Reals,
    links: Ints, sizes: Ints, seconds: Reals, is_new: Ints, changes: Reals,
) -> int:  # fmt: skip
    """Take rows, and return how many `changes` they cause. `seconds` rise from queue 1 on.

    `is_new` is set for each row that begins a member, or follows its idleness.
    """
    count, queues = 0, len(seconds)
    for row in range(len(slots)):
        slot, t, index = slots[row], times[row], first_index + row
        _advance(clock, marks, links, sizes, seconds, slot, t, index)
        now = clock[NOW]
        for turn in range(1, queues + 1):
            queue = turn if turn < queues else 0
            count = _expire(
                marks, links, sizes, seconds, now, 0.0, queue, row, index, changes, count
            )
        is_new[row] = links[slot, 0, AHEAD] == OUT
        is_heard = has_reading[row] or is_new[row]
        for queue in range(1, queues if is_heard else 0):
            if not is_new[row]:
                is_silent = links[slot, queue, AHEAD] == OUT
                end = marks[slot, OWN_TIME] + seconds[queue]
                if t > end and not is_silent:  # Its own clock shows what the stream's didn't.
                    is_silent, count = True, _note(changes, count, row, slot, queue, 1, end)
                if is_silent:
                    count = _note(changes, count, row, slot, queue, 0, t)
            _leave(links, sizes, queue, slot)
            _join(links, sizes, queue, slot)
        _leave(links, sizes, 0, slot)
        _join(links, sizes, 0, slot)
        marks[slot, SEEN], marks[slot, SEEN_INDEX], marks[slot, CHANGED] = now, index, index
        if is_heard:
            marks[slot, HEARD], marks[slot, HEARD_INDEX], marks[slot, OWN_TIME] = now, index, t
    return count


@kernel(REAL, INT, VECTOR, MATRIX, LINKS, INTS, VECTOR, MATRIX, brief=True)
def wait(
    waited: float, index: int, clock: Reals, marks: Reals, links: Ints, sizes: Ints, seconds: Reals,
    changes: Reals,
) -> int:  # fmt: skip
    """Return how many `changes` there are if no row comes for so many seconds after the last."""
    count, now = 0, clock[NOW]
    for queue in range(1, len(seconds)):
        count = _expire(marks, links, sizes, seconds, now, waited, queue, -1, index, changes, count)
    return count


@kernel(INT, LINKS, INTS, brief=True)
def remove(slot: int, links: Ints, sizes: Ints) -> None:
    for queue in range(len(sizes)):
        _leave(links, sizes, queue, slot)
