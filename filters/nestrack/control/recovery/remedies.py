"""What can be done for a filter in trouble, each within the budget of one row."""

from dataclasses import replace
from functools import reduce
from operator import or_

from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.control.history import History, Segment
from nestrack.control.recovery.budget import RowBudget, rescue_effort
from nestrack.control.recovery.gate import Gate
from nestrack.control.recovery.rewinding import (
    challenge,
    from_wider,
    plainly,
    redo,
)
from nestrack.control.recovery.search import Search
from nestrack.control.stepping import (
    MOST_ROUNDS,
    FilterState,
    Reading,
    Stepper,
    loglik,
)

# How many rows before a search tell which sensors began it.
_STRIKES_SEEN = 3
# By how many nats the belief from before a search must predict a row better.
_BETTER = 3.0


class Remedies:
    def __init__(self, stepper: Stepper, gate: Gate, search: Search, may_guide: bool) -> None:
        self.search = search
        self.budget = RowBudget(stepper.filter)
        self._stepper = stepper
        self._gate = gate
        self._may_guide = may_guide
        self._effort = rescue_effort(stepper.filter)

    def has_cloud(self, filtered: FilterState) -> bool:
        return isinstance(self._stepper.filter.running(filtered.belief), CloudFilter)

    def modest_effort(self, filtered: FilterState) -> int:
        return min(4, self._effort) if self.has_cloud(filtered) else 1

    def rescue(self, segment: Segment, most: int) -> FilterState | None:
        """Redo a segment with the largest cloud that can be paid for, up to its last reading."""
        last = segment.readings[-1]
        for effort in range(min(most, self._effort), 1, -1):
            larger = [replace(old, effort=effort) for old in segment.readings]
            larger[-1].guided |= self._may_guide
            # The last row may have to be weighed again, gradually.
            if self.budget.pay([*larger, replace(last, effort=effort, rounds=MOST_ROUNDS)]):
                return redo(self._stepper, segment, larger)
        return None

    def retract(self, history: History, after: FilterState) -> FilterState | None:
        """Take a recent search back, if the newest row fits much better where the target was.

        A sensor that gave nonsense for a while has then come to its senses. Searching again would
        find the target, but not what was known of its constants.
        """
        stepper, segments = self._stepper, history.segments[-2:]
        readings = [reading for segment in segments for reading in segment.readings]
        first = next((at for at, x in enumerate(readings[:-1]) if x.is_search), None)
        if first is None:
            return None
        earlier = readings[max(first - _STRIKES_SEEN, 0) : first]
        doubted = reduce(or_, (stepper.given(x) & ~x.observed for x in earlier), 0) or -1
        if not readings[-1].observed & doubted:
            return None
        *since, newest = plainly(readings[first:])
        changed = [*readings[:first], *(replace(x, observed=x.observed & ~doubted) for x in since)]
        joined = first < len(readings) - len(segments[-1].readings)
        start = segments[0 if joined else -1].start
        changed = changed if joined else changed[len(readings) - len(segments[-1].readings) :]
        if not self.budget.pay([*changed, newest], 2):
            return None
        for old in changed:
            if not self.budget.charge(start := stepper.replay(start, old)):
                return None
        found, step = stepper.advance(start, newest), stepper.step_for(start, newest)
        if not loglik(found) > loglik(after) + _BETTER or self._gate.improbable(
            start, newest, step, 1e-3
        ):
            return None
        if joined:
            history.join(len(history.segments) - 2)
        redo(stepper, history.segments[-1], [*changed, newest])
        return found

    def widen_recent(self, segment: Segment, after: FilterState) -> tuple[FilterState | None, int]:
        """Redo a segment from a wider belief, if that explains it better.

        Return the new state or None, and the ordinary rows' worth of work that was done.
        """
        stepper, start = self._stepper, segment.start
        widenings = self._ghost_widenings(start, segment.readings)
        for effort in range(self.modest_effort(after), 0, -1):
            usual = [replace(old, effort=effort) for old in segment.readings]
            rivals = [from_wider(segment.readings, widening, effort) for widening in widenings]
            # The winner is filtered twice.
            if self.budget.pay([x for way in (usual, *rivals, *rivals[:1]) for x in way]):
                best = challenge(stepper, self.budget, start, usual, rivals)
                found = stepper.replay(redo(stepper, segment, best), best[-1]) if best else None
                return found, 3 * effort * len(usual)
        return None, 0

    def _ghost_widenings(self, start: FilterState, readings: list[Reading]) -> list[list[float]]:
        """Return a mild widening, and one that reaches the newest row: wide, if that is near."""
        stepper, sensors = self._stepper, 0
        for reading in readings:
            sensors |= reading.observed
        predicted = self._gate.prediction(start, plainly(readings[:1])[0])
        if predicted is None:
            return []
        step = stepper.step_for(start, readings[-1])
        found = list(self.search.widenings(predicted, step, sensors, iter((8.0, 64.0)), False))
        far = self.search.least_widening(predicted, readings[-1], step, step.observed, False)
        if far and found:
            found[-1] = list(map(max, found[-1], far))
        return found

    def find(
        self, before: FilterState, reading: Reading, outliers: int, dropped: int, again: bool
    ) -> FilterState | None:
        """Widen the belief until the row is likely, and keep the result if it explains the row."""
        stepper, predicted = self._stepper, self._gate.prediction(before, reading)
        if predicted is None:
            return None
        trial = replace(reading, observed=reading.observed & ~dropped, rounds=MOST_ROUNDS)
        trial.effort = self.modest_effort(replace(before, belief=predicted))
        step = stepper.step_for(before, trial)
        # A search that has to widen again has been too cautious.
        for bold in (True,) if again else (False, True):
            widening = self.search.least_widening(predicted, trial, step, outliers, bold)
            trial.widening = tuple(widening or ())
            if widening and self.budget.pay([trial]):
                found = stepper.advance(before, trial)
                if self.search.explains(found, step):
                    reading.take_decisions(trial)
                    return found
        return None
