"""What every reader shares: its options, its error, its records and its remarks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from nestrack.errors import NestrackError

if TYPE_CHECKING:
    from nestrack.model import Model

# What the readers of GPX and NMEA give for each point.
FIX_HEADER = ("t", "lat", "lon", "alt", "hdop", "speed", "course (deg)", "accuracy")


class FileError(NestrackError):
    """A file that can't be read without guessing. `line` counts from 1."""

    def __init__(self, detail: str, line: int | None = None) -> None:
        super().__init__(detail)
        self.line = line


@dataclass(frozen=True)
class ReadOptions:
    """Answers for files that don't say enough themselves. None means: work it out."""

    encoding: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    skip_bad: bool = False
    """Leave out a row with a cell that can't be read, instead of refusing the file."""
    fps: float | None = None
    """Frames a second, for a file whose column `frame` is its time."""


class Record(NamedTuple):
    """One row of any format, before it is matched to a model."""

    line: int
    header: tuple[str, ...]
    cells: Sequence[Any]
    # In a row shaped as the API's, a missing time means one second after the last.
    time_is_optional: bool = False


class BadCell(FileError):
    """A cell that can't be read, in a file whose other rows may be sound."""


class Undecided(Exception):
    """A cell has two readings, and cells further on may tell which is meant."""


class Remarks:
    """Tells the user what was assumed or left out, so that nothing is dropped in silence."""

    def __init__(self, name: str | None, notify: Callable[[str], None] | None) -> None:
        self._name = name
        self.unit = "line"
        """What is counted to say where something is."""
        self.format = ""
        """The file's, if the output should have it too."""
        self.has_classes = False
        """Whether its detections have had a column of classes so far."""
        self._notify = notify
        self._said: set[str] = set()
        self._counts: dict[tuple[str, str], list[int]] = {}

    def say(self, message: str) -> None:
        """Pass a remark on, once."""
        if self._notify and message not in self._said and len(self._said) < 100:
            self._said.add(message)
            self._notify(self._place(message, None))

    def count(self, line: int, noun: str, template: str) -> None:
        """Count one more `noun`. Their number and the noun will stand for {} in `template`."""
        self._counts.setdefault((noun, template), [0, line])[0] += 1

    def totals(self) -> list[str]:
        """Return a sentence for each kind of thing counted."""
        return [
            template.format(f"{count:,} {noun}{'s' * (count != 1)}")
            + f" ({'the first on ' * (count != 1)}{self.unit} {line})"
            for (noun, template), (count, line) in self._counts.items()
        ]

    def finish(self) -> None:
        """Pass on the totals."""
        if self._notify:
            for total in self.totals():
                self._notify(self._place(total, None))

    def error(
        self, cause: str, line: int | None = None, kind: type[FileError] = FileError
    ) -> FileError:
        """Return an error that names the file and the line."""
        return kind(self._place(cause, line), line)

    def _place(self, message: str, line: int | None) -> str:
        place = ", ".join(filter(None, [self._name, f"{self.unit} {line}" if line else None]))
        text = f"{place}: {message}" if place else message
        return text.encode(errors="backslashreplace").decode()


def value_names(model: "Model") -> list[str]:
    """Return the names that a row may give."""
    names = [*model.observations, *model.inputs, *model.increments, *model.attributes]
    return [name for name in dict.fromkeys(names) if name not in model.constraints]


def quote(value: object) -> str:
    """Return a user's text, short and harmless, for a message."""
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(names: Sequence[str]) -> str:
    """Return the first few of `names` as a phrase."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(quote(name) for name in names[:12]) + more
