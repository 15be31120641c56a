"""The recent past, kept so that it can be replayed: for rescues, late rows and SPSA's probes."""

import math
from dataclasses import dataclass, field

from nestrack.control.stepping import Count, FilterState, Reading, Stepper

# A segment ends after this many observed times or this many rows, whichever comes first.
SEGMENT_TIMES, SEGMENT_ROWS = 5, 48
# However long the `late` window, no more than this is kept.
MOST_SEGMENTS, MOST_ROWS = 16, 4096


@dataclass(slots=True)
class Segment:
    """A filter state and the readings that followed it."""

    start: FilterState
    readings: list[Reading] = field(default_factory=list)
    times: Count = 0
    """At how many different times its readings observed something."""


@dataclass(slots=True)
class History:
    """Consecutive segments, oldest first, that end at the present."""

    segments: list[Segment] = field(default_factory=list)

    def append(self, before: FilterState, reading: Reading) -> bool:
        """Record a reading, and tell whether it began a new segment."""
        segment = self.segments[-1] if self.segments else None
        fresh = segment is None or self._ends(segment, reading)
        if segment is None or fresh:
            self.segments.append(segment := Segment(before))
        if reading.observed:
            last = segment.readings[-1] if segment.readings else None
            segment.times += last is None or last.t != reading.t or not last.observed
        segment.readings.append(reading)
        return fresh

    def previous(self) -> Reading | None:
        """Return the reading before the last."""
        recent = [reading for segment in self.segments[-2:] for reading in segment.readings[-2:]]
        return recent[-2] if len(recent) > 1 else None

    def has_search(self) -> bool:
        """Tell whether a search is recent enough to be taken back."""
        for segment in self.segments[-2:]:
            for reading in segment.readings:
                if reading.widening and reading.is_search:  # The first test spares most a call.
                    return True
        return False

    @staticmethod
    def _ends(segment: Segment, reading: Reading) -> bool:
        if segment.times < SEGMENT_TIMES and len(segment.readings) < SEGMENT_ROWS:
            return False
        # Prefer to cut before a move, and not to keep a rescue's enlarged cloud. A search stays
        # whole, so that it can be taken back.
        last = segment.readings[-1]
        convenient = reading.t > last.t and last.effort == 1 and not last.rounds
        return convenient or len(segment.readings) >= (
            SEGMENT_ROWS if last.t < reading.t else 2 * SEGMENT_ROWS
        )

    def trim(self, oldest: float, least: int) -> None:
        """Keep `least` segments, and within the limits those that a row at time `oldest` needs."""
        segments = self.segments
        rows = sum(len(segment.readings) for segment in segments)
        while len(segments) > least and (segments[1].start.t <= oldest or rows > MOST_ROWS):
            rows -= len(segments.pop(0).readings)
        while len(segments) > MOST_SEGMENTS:
            at = min(range(len(segments) - least - 1), key=self._pair_size)
            self.join(at)

    def _pair_size(self, at: int) -> int:
        return len(self.segments[at].readings) + len(self.segments[at + 1].readings)

    def join(self, at: int) -> None:
        """Merge a segment with the next, giving up the state between them."""
        first, second = self.segments[at], self.segments.pop(at + 1)
        self.segments[at] = Segment(
            first.start, first.readings + second.readings, first.times + second.times
        )

    def cut(
        self, stepper: Stepper, t: float
    ) -> tuple["History", FilterState, list[Reading]] | None:
        """Return the history and the state as of time `t`, and the readings after that.

        Return None if that time has been forgotten. This history is left as it is.
        """
        for at in reversed(range(len(self.segments))):
            filtered = self.segments[at].start
            if filtered.belief is None or filtered.t <= t:
                break
        else:
            return None
        earlier, later = History(self.segments[:at]), []
        if at:
            last = earlier.segments[-1]
            earlier.segments[-1] = Segment(last.start, last.readings.copy(), last.times)
        for reading in (reading for segment in self.segments[at:] for reading in segment.readings):
            if reading.t > t:
                later.append(reading)
            else:
                if earlier.append(filtered, reading):
                    earlier.trim(-math.inf, 3)
                filtered = stepper.replay(filtered, reading)
        return earlier, filtered, later

    def check(self, stepper: Stepper, now: FilterState) -> None:
        """Raise ValueError unless a filter could have left this history, and then that state."""
        segments, model = self.segments, stepper.model
        readings = [reading for segment in segments for reading in segment.readings]
        times = [*(reading.t for reading in readings), now.t]
        sound = (
            len(segments) <= 2 * MOST_SEGMENTS
            and len(readings) <= 2 * MOST_ROWS
            and all(segment.readings for segment in segments)
            and all(segment.start.belief for segment in segments[1:])
            and (now.belief is not None or not segments)
            and times == sorted(times)
            and all(
                filtered.held.keys() <= model.inputs.keys()
                for filtered in (now, *(segment.start for segment in segments))
            )
            and all(map(stepper.could_take, readings))
        )
        if not sound:
            raise ValueError("its recent rows don't fit its model")
