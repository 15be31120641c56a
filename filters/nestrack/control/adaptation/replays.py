"""Weigh rival explanations by letting the filter itself redo its last few rows under each.

These are the rivals of `kernels.rows.rivals`, with the same alarm and levels, for beliefs that no
one Gaussian can stand for. Each costs a whole filter, so only the best is kept.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import gt
from typing import NamedTuple

from nestrack.algorithms.base import Step
from nestrack.control.adaptation.budget import RowBudget
from nestrack.control.adaptation.gate import Gate, wild_loglik
from nestrack.control.adaptation.jumps import Jumps
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.history import SEGMENT_TIMES, History
from nestrack.control.layout import Layout
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Reading, unobserved
from nestrack.kernels.rows.explanations import (
    PROCESS_LEVELS,
    SENSOR_LEVELS,
    WILD_AGAIN,
    WILD_READING,
)

# The nats by which a rival must predict the rows better. The alarm has given the rest of its
# evidence. A level that is in force has to earn its keep, so going back takes none.
# Trading one raised level for another takes little.
_CONVINCING, _TRADING = 5.0, 2.0
# The rounds in which a jump's row is weighed, and each later one: if it is near, and if it is far.
_ROUNDS = {False: (16, 3), True: (MOST_ROUNDS, 8)}
# A row that fits worse than this, for each of its readings, is tested by the gate.
_POOR_FIT = -8.0
_HIGHER_LEVELS = [level for level in SENSOR_LEVELS if level >= 1]

Levels = tuple[float, ...]


class Rival(NamedTuple):
    log_odds: float
    readings: list[Reading]


class Replays:
    def __init__(
        self, layout: Layout, surprise: Surprise, gate: Gate | None, budget: RowBudget
    ) -> None:
        """Without a `gate`, no reading is wild."""
        self._layout, self._stepper = layout, layout.stepper
        self._surprise, self._gate, self._budget = surprise, gate, budget
        self._jumps = Jumps(layout.stepper, layout.model, surprise)
        self._stated = (1.0,) * len(layout.free_levels)

    def weigh(
        self, history: History, age: int, suspects: int, steps: Sequence[int], effort: int
    ) -> tuple[FilterState | None, int]:
        """Redo the rows since `age` rows back under the best rival, if one is better than they are.

        `suspects` are the bits of the sensors in question. `steps` says how far up or down their
        ladders to try levels. `effort` is that of a jump's particles, or 0 to try no jump. Returns
        the state before the last row or None, and the ordinary rows' worth of work.
        """
        segment = history.rewound(min(age + 1, 2 * SEGMENT_TIMES))
        onset = max(len(segment.readings) - 1 - age, 0)
        start = self._stepper.replay_all(segment.start, segment.readings[:onset])
        recent = segment.readings[onset:]
        plain = [_plainly(reading) for reading in recent]
        effort = self._budget.effort_to_compare(plain, effort)
        usual = [replace(x, effort=max(effort, 1), observed=x.observed | x.wild) for x in recent]
        rivals = [Rival(-_CONVINCING * any(x.widening for x in recent), usual)]
        rivals += self._jumped(start, recent, suspects, effort)
        rivals += self._with_other_levels(plain, suspects, steps)

        best, top, before, work = 0, -math.inf, start, onset
        # The usual way comes first, so that running out of budget never favours a rival.
        for number, rival in enumerate(rivals):
            if not self._budget.pay(rival.readings):
                if number:
                    continue
                break
            work += sum(x.effort + x.rounds for x in rival.readings)
            evidence, own = self._evidence(start, rival.readings)
            if rival.log_odds + evidence > top and not (number and _ends_in_jump(rival.readings)):
                best, top, before = number, rival.log_odds + evidence, own
        if not best:
            return None, work
        segment.revise(segment.readings[:onset] + rivals[best].readings)
        return before, work

    def _evidence(self, start: FilterState, readings: list[Reading]) -> tuple[float, FilterState]:
        """Return the log-likelihood of some rows, and the state before the last of them.

        Readings that prove wild are set aside.
        """
        stepper, total, chance = self._stepper, 0.0, WILD_READING
        filtered = after = start
        for reading in readings:
            filtered, step = after, stepper.step_for(after, reading)
            after = stepper.complete(filtered, reading, step)
            misses = self._outliers(filtered, reading, step, after)
            reading.wild = sum(1 << bit for bit in misses)
            if misses:
                reading.observed &= ~reading.wild
                after = stepper.advance(filtered, reading)
                self._budget.charge_again(reading)
                total += math.log(chance) + wild_loglik(misses)
            chance = WILD_AGAIN if misses else WILD_READING if reading.observed else chance
            if after.is_impossible or not self._budget.charge(after):
                return -math.inf, filtered
            total += after.belief.loglik if after.belief and reading.observed else 0.0
        return total, filtered

    def _outliers(
        self, before: FilterState, reading: Reading, step: Step, after: FilterState
    ) -> dict[int, float]:
        if not (self._gate and reading.observed and after.belief) or reading.widening:
            return {}
        fit, _ = self._surprise.fit(after.belief, step, reading.levels)
        if fit > _POOR_FIT - reading.observed.bit_count():
            return {}
        self._budget.charge_again(unobserved(reading))
        return self._gate.outliers(before, reading, step, after.is_impossible)

    def _with_other_levels(
        self, readings: list[Reading], suspects: int, steps: Sequence[int]
    ) -> Iterator[Rival]:
        now = readings[-1].levels or self._stated
        tried = {now}
        for levels, log_odds in self._other_levels(now, suspects, steps) if steps else ():
            if levels not in tried:
                tried.add(levels)
                own = () if levels == self._stated else levels
                yield Rival(log_odds, [replace(reading, levels=own) for reading in readings])

    def _other_levels(
        self, now: Levels, suspects: int, steps: Sequence[int]
    ) -> Iterator[tuple[Levels, float]]:
        """Yield levels with their log odds: the process noise's changed, or the sensors'."""
        for step in (0, *steps):
            for parts in (1, suspects << 1):
                levels = self._shifted(now, parts, step)
                yield levels, 0.0 if _distance(levels) < _distance(now) else -_CONVINCING
        # Either kind of noise explains wide misses, and the first rows may have picked wrongly.
        if (now[0] > 1) != (max(now[1:]) > 1):
            traded = self._shifted(self._stated, ~1 if now[0] > 1 else 1, 1)
            if traded != self._stated:
                yield traded, -_TRADING

    def _shifted(self, levels: Levels, parts: int, steps: int) -> Levels:
        """Move the levels with these bits so many up their ladders; or to 1, for 0 steps."""
        shifted, layout = list(levels), self._layout
        for part, level in enumerate(levels):
            if parts >> part & 1 and layout.free_levels[part]:
                ladder = SENSOR_LEVELS if part else PROCESS_LEVELS
                rungs = sorted(x for x in ladder if layout.model.may_fall[part] or x >= 1)
                gaps = [abs(math.log(rung / level)) for rung in rungs]
                at = min(max(gaps.index(min(gaps)) + steps, 0), len(rungs) - 1)
                shifted[part] = rungs[at] if steps else 1.0
        return tuple(shifted)

    def _jumped(
        self, start: FilterState, readings: list[Reading], suspects: int, effort: int
    ) -> Iterator[Rival]:
        """Yield a mild jump, and those that reach the readings in question."""
        wild = any(x.wild & suspects for x in readings)
        first = next(
            (at for at, x in enumerate(readings) if (x.wild if wild else x.observed) & suspects),
            None,
        )
        # On its own row a jump can't be told from a wild reading.
        if first is None or first == len(readings) - 1 or not effort:
            return
        stepper, readings = self._stepper, [*map(_plainly, readings)]
        start = stepper.replay_all(start, readings[:first])
        # Misses that a jump explains need no higher levels.
        levels = tuple(min(level, 1.0) for level in readings[first].levels)
        levels = () if levels == self._stated else levels
        row = replace(readings[first], levels=levels, effort=effort)
        moved = stepper.advance(start, replace(row, observed=0, effort=1))
        if moved.belief is None or moved.is_impossible:
            return
        step, sensors, jumps = stepper.step_for(start, row), row.observed & suspects, self._jumps
        sizes = list(jumps.widenings(moved.belief, step, row.observed, iter((8.0, 64.0)), False))
        near = sizes.copy()
        # A sensor's raised level hides misses that would else be wild.
        hidden = max(readings[-1].levels[1:], default=1.0) > 1
        for bold in (False, True) if wild or hidden else (False,):
            far = jumps.least_widening(moved.belief, row, step, sensors, bold)
            is_beyond = far and (wild or not near or any(map(gt, far, near[-1])))
            sizes += [far] if far and is_beyond and far not in sizes else []
        tries = [(size, levels) for size in reversed(sizes[-3:])]
        if tries and (raised := readings[first].levels) != levels:  # They may be right as well.
            tries[2:] = [(sizes[-1], raised)]
        for size, own in tries:
            rounds, later = _ROUNDS[wild or size not in near]
            rest = [
                replace(x, levels=own, effort=effort, rounds=later * bool(x.observed))
                for x in readings[first + 1 :]
            ]
            jump = replace(row, levels=own, widening=tuple(size), rounds=rounds)
            changed = [*map(replace, readings[:first]), jump, *rest]
            yield Rival(-_CONVINCING, changed)

    def take_back(self, history: History, wild: int) -> FilterState | None:
        """Undo a recent jump, if the newest row's `wild` readings fit where the target was.

        A sensor that gave nonsense for a while has then come to its senses. Another jump would find
        the target too, but not what was known of its constants.
        """
        readings = [reading for segment in history.segments[-2:] for reading in segment.readings]
        first = next((at for at, x in enumerate(readings[:-1]) if x.widening), None)
        if first is None or not self._gate or not self._budget.pay(map(_plainly, readings)):
            return None
        *since, newest = map(_plainly, readings[first:])
        since = [replace(x, observed=x.observed & ~wild, wild=x.observed & wild) for x in since]
        changed, stepper = [*readings[:first], *since, newest], self._stepper
        filtered = stepper.replay_all(history.segments[-2:][0].start, changed[:-1])
        step = stepper.step_for(filtered, newest)
        if self._outliers(filtered, newest, step, stepper.complete(filtered, newest, step)):
            return None
        segment = history.rewound(len(readings))
        if len(segment.readings) != len(changed):
            return None
        segment.revise(changed)
        return filtered


def _ends_in_jump(readings: list[Reading]) -> bool:
    """Tell whether all that follows a jump proved wild, so that nothing bears it out."""
    return next((bool(x.widening) for x in reversed(readings) if x.observed), False)


def _plainly(reading: Reading) -> Reading:
    """Return a reading with nothing wild, at no more than an ordinary row's cost."""
    observed = reading.observed | reading.wild
    return replace(reading, observed=observed, wild=0, effort=1, rounds=0, widening=())


def _distance(levels: Sequence[float]) -> float:
    return sum(abs(math.log(level)) for level in levels)
