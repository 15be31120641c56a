"""What a rival explanation says, and how likely it is to follow another.

An explanation has *parts*: the process noise, each group of readings, and each reading alone. A
part has a level, which is a factor on the stated sd and lasts, and a flag, which holds for one row:
the state jumped, or the readings are wild. Level and flag make a *digit*, and 13 digits a *word*.

The odds of each change start at the priors here, and then follow the stream's own counts. Those of
a jump don't: on its own row it can't be told from a wild reading.
"""

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.rows.target_record import GROUP, HAS_LEVEL, MAY_FALL, OWN

PROCESS_LEVELS = (1.0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 4.0, 16.0, 64.0)
SENSOR_LEVELS = (1.0, 1 / 9, 1 / 3, 3.0, 9.0, 30.0, 100.0)
FLAG, DIGITS = 8, 13
# The chance, on one row, that a stated level gives way to each other one; and that another ends.
RARE, ENDING = 3e-4, 0.1
# The chance of a jump; and of a wild reading, after a sound one and after a wild one.
JUMP, WILD_READING, WILD_AGAIN = 3e-5, 1e-3, 0.3
# A wild reading may lie anywhere: its density is one over this times its miss.
WILD_SPREAD = 6.0
# How many rows of evidence the priors are worth: the stated level's, and any other's.
_STATED_ROWS, _OTHER_ROWS = 200.0, 3.0
_MOST_ROWS = 2000.0
# A part's counts: for each level, of each next level and of all; then the same for the flag.
_FLAGS_AT = FLAG * (FLAG + 1)
PART_COUNTS = _FLAGS_AT + 2 * 3


@piece
def word_count(parts: int) -> int:
    return (parts + DIGITS - 1) // DIGITS


@piece
def pack(digits: Ints, parts: int, words: Reals) -> None:
    for number in range(word_count(parts)):
        word = 0
        for at in range(min(DIGITS, parts - DIGITS * number)):
            word |= digits[DIGITS * number + at] << 4 * at
        words[number] = word


@piece
def unpack(words: Reals, parts: int, digits: Ints) -> None:
    """Fill in the digits, and one more that is 0: the part of a sensor that has none."""
    for number in range(word_count(parts)):
        word = int(words[number])
        for at in range(min(DIGITS, parts - DIGITS * number)):
            digits[DIGITS * number + at] = word >> 4 * at & 15
    digits[parts] = 0


@piece
def level_of(part: int, digit: int) -> float:
    return SENSOR_LEVELS[min(digit & 7, 6)] if part else PROCESS_LEVELS[digit & 7]


@piece
def sensor_level(sensor: Ints, digits: Ints) -> float:
    if not sensor[HAS_LEVEL]:
        return 1.0
    level = level_of(1, digits[sensor[GROUP]]) * level_of(1, digits[sensor[OWN]])
    return max(level, 1 / 30 if sensor[MAY_FALL] else 1.0)


@piece
def is_wild(sensor: Ints, digits: Ints) -> bool:
    return bool((digits[sensor[GROUP]] | digits[sensor[OWN]]) & FLAG)


@piece
def level_odds(counts: Reals, part: int, old: int, new: int, exposure: float) -> float:
    """Return the chance of a part's next level, on a row that is worth so many usual ones."""
    others = (len(SENSOR_LEVELS) if part else len(PROCESS_LEVELS)) - 1
    line = ahead(counts, part * PART_COUNTS + (old & 7) * (FLAG + 1))
    rows, leaving = (_OTHER_ROWS, ENDING) if old & 7 else (_STATED_ROWS, RARE * others)
    if old & 7 != new & 7:
        return float(exposure * (line[new & 7] + rows * leaving / others) / (line[FLAG] + rows))
    left = (line[FLAG] - line[old & 7] + rows * leaving) / (line[FLAG] + rows)
    return float(max(1 - exposure * left, 0.05))


@piece
def flag_odds(counts: Reals, part: int, old: int, new: int, exposure: float) -> float:
    if not part:
        return exposure * JUMP if new >= FLAG else 1.0
    again = old >= FLAG
    line = ahead(counts, part * PART_COUNTS + _FLAGS_AT + 3 * again)
    rows, prior = (_OTHER_ROWS, WILD_AGAIN) if again else (_STATED_ROWS, WILD_READING)
    chance = (line[1] + rows * prior) / (line[2] + rows)
    chance = min(chance if again else exposure * chance, 0.95)
    return float(chance if new >= FLAG else 1 - chance)


@piece
def count_change(counts: Reals, part: int, old: int, new: int, weight: float) -> None:
    """Add to a part's counts. They are kept to a size at which the odds can still change."""
    own = ahead(counts, part * PART_COUNTS)
    _add(ahead(own, (old & 7) * (FLAG + 1)), FLAG, new & 7, weight)
    _add(ahead(own, _FLAGS_AT + 3 * (old >= FLAG)), 2, new >> 3, weight)


@piece
def _add(line: Reals, length: int, at: int, weight: float) -> None:
    line[at] += weight
    line[length] += weight
    if line[length] > 2 * _MOST_ROWS:
        share = _MOST_ROWS / line[length]
        for each in range(length + 1):
            line[each] *= share
