"""What became of a recording's rows, and whether the tracking as a whole failed."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nestrack.control.clock import PROVISIONAL_ROWS
from nestrack.engines.estimates import STATUSES
from nestrack.errors import NestrackError
from nestrack.files.base import listing
from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.rows.opening import LEAP

_MOST_HELD = 100_000
_LEAP = LEAP / 10  # Far short of a jump, as the usual step is known only roughly here.


class Answered(NamedTuple):
    """A row of a file, timed in seconds, and its reply."""

    line: int
    row: dict[str, Any]
    reply: Mapping[str, Any]
    withdrawn: bool = False

    @property
    def stands(self) -> bool:
        """Whether the reply is an estimate that is part of the track."""
        return "index" in self.reply and not self.withdrawn


@dataclass(slots=True)
class _Clock:
    """One target's times, as its replies show them."""

    t: float = math.nan
    step: float = 0.0
    """The usual one, or less; 0 before the first."""
    doubtful: deque[int] = field(default_factory=deque)
    """The indices of its rows that may yet be withdrawn."""
    rows_in_doubt: int = 0

    def advance(self, reply: Mapping[str, Any]) -> None:
        # A member's next row may be far down the file, so it holds the others up only after a leap.
        if "key" not in reply or self._leaps(reply["t"]):
            self.rows_in_doubt = PROVISIONAL_ROWS
        if self.rows_in_doubt:
            self.rows_in_doubt -= 1
            self.doubtful.append(reply["index"])
            if len(self.doubtful) > PROVISIONAL_ROWS:
                self.doubtful.popleft()
        else:
            self.doubtful.clear()

    def _leaps(self, t: float) -> bool:
        elapsed, self.t = t - self.t, t
        leaps = elapsed > _LEAP * (self.step or 1.0)
        if elapsed < 0:
            self.step = min(self.step, 1.0)
        elif elapsed > 0:
            self.step = min(1.05 * self.step or elapsed, elapsed)
        return leaps


def settled(answers: Iterable[Answered]) -> Iterator[Answered]:
    """Yield each answer once no later row can withdraw it, marked if one did."""
    held: deque[Answered] = deque()
    clocks: dict[str | None, _Clock] = defaultdict(_Clock)

    def is_doubtful(reply: Mapping[str, Any]) -> bool:
        return "index" in reply and reply["index"] in clocks[reply.get("key")].doubtful

    try:
        for answer in answers:
            reply = answer.reply
            if gone := reply.get("withdrawn"):
                held = deque(
                    old._replace(withdrawn=True) if old.reply.get("index") in gone else old
                    for old in held
                )
            held.append(answer)
            if "index" in reply:
                clocks[reply.get("key")].advance(reply)
            while held and (len(held) > _MOST_HELD or not is_doubtful(held[0].reply)):
                yield held.popleft()
    except NestrackError:
        yield from held  # What was tracked before a fault is still written.
        raise
    yield from held


class Outcome:
    """Counts the rows by what became of them."""

    def __init__(self, observations: Iterable[str]) -> None:
        self._names = list(observations)
        self._observations = set(self._names)
        self.statuses: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()
        self._with_readings = self._unused = 0
        self._given: Counter[str] = Counter()
        self._set_aside: Counter[str] = Counter()

    def add(self, answer: Answered) -> None:
        """Count one row."""
        reply = answer.reply
        if "index" not in reply:
            self.refusals[reply["code"]] += 1
            return
        self.statuses["withdrawn" if answer.withdrawn else reply["status"]] += 1
        readings = self._observations.intersection(answer.row["values"])
        if readings and answer.stands:
            set_aside = reply.get("set_aside", ())
            self._given.update(readings)
            self._set_aside.update(set_aside)
            self._with_readings += 1
            mostly = reply["status"] != "ok" and 2 * len(set_aside) >= len(readings)
            self._unused += reply["status"] == "lost" or mostly

    def merge(self, other: "Outcome") -> None:
        """Add another's counts of rows that were taken."""
        self.statuses += other.statuses
        self._with_readings += other._with_readings
        self._unused += other._unused
        self._given += other._given
        self._set_aside += other._set_aside

    def add_table(self, statuses: Ints, given: Ints, set_aside: Ints) -> None:
        """Count many rows. The last two are flags, (sensors, rows), in the model's order."""
        counts, readings = np.bincount(statuses, minlength=len(STATUSES)), given.sum(axis=0)
        self.statuses += Counter(dict(zip(STATUSES, counts.tolist(), strict=True)))
        self._with_readings += int(np.count_nonzero(readings))
        self._given += Counter(dict(zip(self._names, given.sum(axis=1).tolist(), strict=True)))
        if counts[0] < len(statuses):
            unused = (statuses == STATUSES.index("lost")) | (2 * set_aside.sum(axis=0) >= readings)
            self._unused += int(np.count_nonzero(unused & (readings > 0) & (statuses > 0)))
            self._set_aside += Counter(
                dict(zip(self._names, set_aside.sum(axis=1).tolist(), strict=True))
            )

    def summary(self) -> str:
        """Return the counts as a sentence."""
        total = self.statuses.total() + self.refusals.total()
        counts = [f"{count:,} {status}" for status, count in self.statuses.most_common()]
        counts += [f"{count:,} refused as {code}" for code, count in self.refusals.most_common()]
        text = f"{total:,} row{'s' * (total != 1)}: {', '.join(counts)}"
        if names := [name for name, n in self._set_aside.items() if 2 * n > self._given[name]]:
            text += f"; most readings of {listing(names)} were set aside"
        return text

    def failure(self) -> str | None:
        """Return why the estimates are not to be trusted, if that is so of most rows."""
        accepted, lost = self.statuses.total(), self.statuses["lost"]
        if self.refusals.total() > accepted:
            hint = "; sort the file by time, oldest first" * ("late" in self.refusals)
            hint += "; raise fleet.max in the settings" * ("limit" in self.refusals)
            return f"most rows were refused{hint}"
        if 2 * lost > accepted:
            cause = f"the target was lost for most rows ({lost:,} of {accepted:,})"
        elif 2 * self._unused > self._with_readings:
            what = "were set aside" + ", or the target was lost" * bool(lost)
            cause = f"in most rows ({self._unused:,} of {self._with_readings:,}) readings {what}"
        else:
            return None
        return (
            f"{cause}: the model doesn't explain this file. Check the columns' units, the time "
            "unit, the model's `initial` and noise levels, and that the file is of one target"
        )
