"""The recent past, kept so that it can be replayed: for rescues, late rows and SPSA's probes."""

import math
from dataclasses import dataclass, field

from nestrack.control.course import Count, Course, Moment, Reading

# A leg ends after this many observed times or this many rows, whichever comes first.
LEG_TIMES, LEG_ROWS = 5, 48
# However long the `late` window, no more than this is kept.
MOST_LEGS, MOST_ROWS = 16, 4096


@dataclass(slots=True)
class Leg:
    """A moment and the readings that followed it."""

    start: Moment
    readings: list[Reading] = field(default_factory=list)
    times: Count = 0
    """At how many different times its readings observed something."""


@dataclass(slots=True)
class Timeline:
    """Consecutive legs, oldest first, that end at the present."""

    legs: list[Leg] = field(default_factory=list)

    def append(self, before: Moment, reading: Reading) -> bool:
        """Record a reading, and tell whether it began a new leg."""
        leg = self.legs[-1] if self.legs else None
        fresh = leg is None or self._ends(leg, reading)
        if leg is None or fresh:
            self.legs.append(leg := Leg(before))
        if reading.observed:
            last = leg.readings[-1] if leg.readings else None
            leg.times += last is None or last.t != reading.t or not last.observed
        leg.readings.append(reading)
        return fresh

    @staticmethod
    def _ends(leg: Leg, reading: Reading) -> bool:
        if leg.times < LEG_TIMES and len(leg.readings) < LEG_ROWS:
            return False
        # Prefer to cut before a move, and not to keep a rescue's enlarged cloud.
        last = leg.readings[-1]
        convenient = reading.t > last.t and last.effort == 1
        return convenient or len(leg.readings) >= (LEG_ROWS if last.t < reading.t else 2 * LEG_ROWS)

    def trim(self, oldest: float, least: int) -> None:
        """Keep `least` legs, and within the limits those that a row at time `oldest` needs."""
        legs = self.legs
        rows = sum(len(leg.readings) for leg in legs)
        while len(legs) > least and (legs[1].start.t <= oldest or rows > MOST_ROWS):
            rows -= len(legs.pop(0).readings)
        while len(legs) > MOST_LEGS:
            at = min(range(len(legs) - least - 1), key=self._pair_size)
            self.join(at)

    def _pair_size(self, at: int) -> int:
        return len(self.legs[at].readings) + len(self.legs[at + 1].readings)

    def join(self, at: int) -> None:
        """Merge a leg with the next, giving up the moment between them."""
        first, second = self.legs[at], self.legs.pop(at + 1)
        self.legs[at] = Leg(
            first.start, first.readings + second.readings, first.times + second.times
        )

    def cut(self, course: Course, t: float) -> tuple["Timeline", Moment, list[Reading]] | None:
        """Return the timeline and the moment as of time `t`, and the readings after that.

        Return None if that time has been forgotten. This timeline is left as it is.
        """
        for at in reversed(range(len(self.legs))):
            moment = self.legs[at].start
            if moment.belief is None or moment.t <= t:
                break
        else:
            return None
        earlier, later = Timeline(self.legs[:at]), []
        if at:
            last = earlier.legs[-1]
            earlier.legs[-1] = Leg(last.start, last.readings.copy(), last.times)
        for reading in (reading for leg in self.legs[at:] for reading in leg.readings):
            if reading.t > t:
                later.append(reading)
            else:
                if earlier.append(moment, reading):
                    earlier.trim(-math.inf, 3)
                moment = course.replay(moment, reading)
        return earlier, moment, later
