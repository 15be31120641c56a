"""Read messages of JSON, each as if it were a small file of its own."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from nestrack.files.base import FileError, ReadOptions, Remarks
from nestrack.files.jsonl import read_json
from nestrack.files.reader import anchored, in_unit, matcher_for
from nestrack.files.rows import RowMaker

if TYPE_CHECKING:
    from nestrack.model import Model

LONGEST_MESSAGE = 2**20
_MOST_REMARKS = 20


class MessageReader:
    """The arguments are those of `read_rows`. No message changes how a later one is read."""

    def __init__(
        self,
        model: "Model",
        columns: Mapping[str, str],
        options: ReadOptions,
        notify: Callable[[str], None],
        session_unit: str | None = None,
        by: str | None = None,
    ) -> None:
        self._model, self._options, self._unit = model, options, session_unit
        self._notify, self._said = notify, set[str]()
        self._matcher = matcher_for(model, Remarks(None, None), columns, by=by)
        self._maker(Remarks(None, None))  # Bad options are refused now, not at every message.

    def read(self, message: bytes) -> list[dict[str, Any]]:
        """Return the rows in an object, an array of them or JSON Lines; or raise FileError."""
        if len(message) > LONGEST_MESSAGE:
            raise FileError(f"it has over {LONGEST_MESSAGE:,} bytes")
        try:
            text = message.decode("utf-8-sig").rstrip("\0")
        except UnicodeDecodeError:
            raise FileError("it is not JSON in UTF-8") from None
        remarks = Remarks(None, self._say)
        records = read_json(iter([text + "\n"]), remarks)
        rows = anchored(self._maker(remarks).rows(records, is_table=False), self._model)
        return [in_unit(row, self._unit) for _, row in rows]

    def _maker(self, remarks: Remarks) -> RowMaker:
        observations = list(self._model.observations)
        return RowMaker(self._matcher, observations, ",", self._options, remarks, self._unit or "s")

    def _say(self, remark: str) -> None:
        if remark not in self._said and len(self._said) < _MOST_REMARKS:
            self._said.add(remark)
            self._notify(remark)
