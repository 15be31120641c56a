"""Read messages of JSON, each as if it were a small file of its own."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from nestrack.files.base import FileError, ReadOptions, Remarks
from nestrack.files.jsonl import read_json
from nestrack.files.keys import Spellings
from nestrack.files.numbers import Numbers
from nestrack.files.reader import anchored, in_unit, matcher_for
from nestrack.files.rows import NO_TIMES, RowMaker
from nestrack.files.times import DAY, UNITS, Times
from nestrack.rows import read_key

if TYPE_CHECKING:
    from nestrack.model import Model

LONGEST_MESSAGE = 2**20
_MOST_REMARKS, _MOST_KEYS = 40, 1_000_000
_STRAGGLER_SECONDS = 600


class _Clocks:
    """The last time of each device, by key, and of any."""

    def __init__(self) -> None:
        self.of_key: dict[str | None, float] = {}
        self.of_any: float | None = None

    def note(self, key: str | None, t: float) -> None:
        if len(self.of_key) > _MOST_KEYS:
            self.of_key.clear()
        self.of_key[key] = self.of_any = t


class _MessageTimes(Times):
    """Settles a time that has two readings by the device's last one, as a file's row would."""

    def follow(self, clocks: _Clocks, key: str | None, again: bool) -> None:
        self._clocks, self._topic_key, self._again = clocks, key, again

    def _earlier(self) -> tuple[float | None, bool]:
        """Return a time near this one, and whether this one is known to be no older."""
        own = self._last_of.get(self._key, self._clocks.of_key.get(self._topic_key or self._key))
        return (self._clocks.of_any, False) if own is None else (own, not self._again)

    def _in_repeated_hour(self, first: float, second: float) -> float:
        last, follows = self._earlier()
        if last is None or not first < last < second + DAY:
            return first
        return second if follows or last > (first + second) / 2 else first

    def _past_midnight(self, reading: float) -> float:
        last, follows = self._earlier()
        if last is None or reading >= DAY:
            return reading
        step = reading - last % DAY
        latest = DAY - _STRAGGLER_SECONDS if follows else DAY / 2
        days = last // DAY + (step < -DAY / 2) - (step > latest)
        return max(days, 0) * DAY + reading


class MessageReader:
    """The arguments are those of `read_rows`, and whether rows without a time get a `stamp`.

    Earlier messages only settle a clock's day, the hour that repeats, and a key's spelling.
    """

    def __init__(
        self,
        model: "Model",
        columns: Mapping[str, str],
        options: ReadOptions,
        notify: Callable[[str], None],
        session_unit: str | None = None,
        by: str | None = None,
        stamp: bool = False,
    ) -> None:
        self._model, self._options, self._unit = model, options, session_unit
        self._notify, self._said, self._stamp = notify, set[str](), stamp
        self._clocks, self._spellings = _Clocks(), Spellings()
        self._matcher = matcher_for(model, Remarks(None, None), columns, by=by)
        if stamp:
            self._matcher.not_times.add("elapsed")
        self._maker(Remarks(None, None), None, False)  # Refuses bad options now.

    def recall(self, row: Mapping[str, Any]) -> None:
        """Take note of a row that was read before a restart."""
        if isinstance(t := row.get("t"), int | float):
            self._clocks.note(row.get("key"), t / UNITS[self._unit or "s"][1])

    def read(
        self, message: bytes, key: str | None = None, again: bool = False
    ) -> list[dict[str, Any]]:
        """Return the rows in an object, an array of them or JSON Lines; or raise FileError.

        `key` is for all of them. A message that may have come before comes `again`.
        """
        if len(message) > LONGEST_MESSAGE:
            raise FileError(f"it has over {LONGEST_MESSAGE:,} bytes")
        try:
            text = message.decode("utf-8-sig").rstrip("\0")
        except UnicodeDecodeError:
            raise FileError("it is not JSON in UTF-8") from None
        remarks = Remarks(None, self._say)
        try:
            key = None if key is None else self._spellings.unify(read_key(key), remarks)
        except ValueError as error:
            raise FileError(f"the key in its topic {error}") from None
        records = list(read_json(iter([text + "\n"]), remarks, self._matcher.wanted))
        if not records and '"_type"' in text and text.rstrip().endswith("}"):
            return []  # One of OwnTracks' other messages.
        numbered = self._maker(remarks, key, again).rows(iter(records), is_table=False)
        rows = [row | ({"key": key} if key else {}) for _, row in anchored(numbered, self._model)]
        for row in rows:
            if "t" in row:
                self._clocks.note(row.get("key"), float(row["t"]))
        return [in_unit(row, self._unit) for row in rows]

    def _maker(self, remarks: Remarks, key: str | None, again: bool) -> RowMaker:
        options, unit = self._options, self._unit or "s"
        times = _MessageTimes(options, Numbers(options.decimal, ",", remarks), remarks, unit)
        times.follow(self._clocks, key, again)
        names, spellings = self._model.observations, self._spellings
        return RowMaker(self._matcher, names, ",", options, remarks, unit, None, times, spellings)

    def _say(self, remark: str) -> None:
        if remark == NO_TIMES:
            if self._stamp:
                return
            remark = "a message without a time is taken as 1 s after the last; see --stamp"
        if remark not in self._said and len(self._said) < _MOST_REMARKS:
            self._said.add(remark)
            self._notify(remark)
