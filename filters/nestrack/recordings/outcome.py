"""What became of a recording's rows, and whether the tracking as a whole failed."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from nestrack.errors import NestrackError
from nestrack.files.base import listing

_MOST_PROVISIONAL = 3  # The rows after a jump in time that a later row may withdraw.
_MOST_HELD = 1000


class Answered(NamedTuple):
    """A row of a file, timed in seconds, and its reply."""

    line: int
    row: dict[str, Any]
    reply: Mapping[str, Any]
    withdrawn: bool = False

    @property
    def stands(self) -> bool:
        """Whether the reply is an estimate that is part of the track."""
        return "mean" in self.reply and not self.withdrawn


def settled(answers: Iterable[Answered]) -> Iterator[Answered]:
    """Yield each answer once no later row can withdraw it, marked if one did."""
    held: deque[Answered] = deque()
    newest = 0
    try:
        for answer in answers:
            if gone := answer.reply.get("withdrawn"):
                held = deque(
                    old._replace(withdrawn=True) if old.reply.get("index") in gone else old
                    for old in held
                )
            held.append(answer)
            newest = answer.reply.get("index", newest)
            while held and (
                held[0].reply.get("index", -_MOST_PROVISIONAL) <= newest - _MOST_PROVISIONAL
                or len(held) > _MOST_HELD
            ):
                yield held.popleft()
    except NestrackError:
        yield from held  # What was tracked before a fault is still written.
        raise
    yield from held


class Outcome:
    """Counts the rows by what became of them."""

    def __init__(self, observations: Iterable[str]) -> None:
        self._observations = set(observations)
        self.statuses: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()
        self._with_readings = self._unused = 0
        self._given: Counter[str] = Counter()
        self._set_aside: Counter[str] = Counter()

    def add(self, answer: Answered) -> None:
        """Count one row."""
        reply = answer.reply
        if "mean" not in reply:
            self.refusals[reply["code"]] += 1
            return
        self.statuses["withdrawn" if answer.withdrawn else reply["status"]] += 1
        readings = self._observations.intersection(answer.row["values"])
        if readings and answer.stands:
            set_aside = reply.get("set_aside", ())
            self._given.update(readings)
            self._set_aside.update(set_aside)
            self._with_readings += 1
            self._unused += reply["status"] == "lost" or 2 * len(set_aside) >= len(readings)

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
