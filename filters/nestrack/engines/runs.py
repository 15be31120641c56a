"""Rows that one kernel call took, whose replies are made from its arrays when they are wanted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import orjson

from nestrack.engines.columns import RowColumns
from nestrack.engines.estimates import STATUSES, Estimates, Reply
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows.target_record import LOGLIK, MOMENTS, REMARKABLE, STATUS, TIME

_BLANK = "\0"  # No name has it.
_FEWEST_FOR_A_TEMPLATE = 32


class Describer(Protocol):
    def replies(self, first_index: int, estimates: Reals) -> list[Reply]:
        """Return the replies of rows with only a time and values."""


@dataclass(slots=True)
class Run:
    first_index: int
    columns: RowColumns
    estimates: Reals
    """As in `kernels.rows.target_record`."""
    form: Estimates
    describer: Describer | None = None
    """If it isn't the `form`."""

    def statuses(self) -> list[str]:
        codes = self.estimates[:, self.form.findings_at + STATUS].astype(np.int64)
        return [*map(STATUSES.__getitem__, codes.tolist())]

    def __len__(self) -> int:
        return len(self.estimates)

    def replies(self, start: int = 0, stop: int | None = None) -> list[Reply]:
        part = slice(start, stop)
        replies = (self.describer or self.form).replies(
            self.first_index + start, self.estimates[part]
        )
        labels = (column[part] for column in self.columns[2:])
        for reply, key, seq, source, ignored in zip(replies, *labels, strict=True):
            if ignored:
                reply["ignored"] = ignored
            if key is not None:
                reply["key"] = key
            if seq >= 0:
                reply["seq"] = seq
                if source:
                    reply["source"] = source
        return replies

    def encoded(self) -> list[bytes]:
        """Return the JSON of each reply. Replies of one shape are filled into a template."""
        columns, count = self.columns, len(self)
        is_alike = columns.seqs.count(-1) in (0, count) and columns.sources.count("") in (0, count)
        others = np.flatnonzero(self.estimates[:, self.form.findings_at + REMARKABLE]).tolist()
        is_alike = is_alike and not (self.form.is_wide or any(columns.ignored))
        if count - 4 * len(others) < _FEWEST_FOR_A_TEMPLATE or not is_alike:
            return list(map(orjson.dumps, self.replies()))
        first = min(set(range(len(others) + 1)).difference(others))
        (shape,) = self.replies(first, first + 1)
        states = len(shape["mean"])
        numbers = np.ascontiguousarray(self.estimates[:, : self.form.findings_at].T)
        fields: dict[str, Any] = {
            "index": [np.arange(self.first_index, self.first_index + count)],
            "t": [numbers[TIME]],
            "mean": numbers[MOMENTS : MOMENTS + states],
            "std": numbers[MOMENTS + states :],
            "loglik": [numbers[LOGLIK]],
            "seq": [columns.seqs],
        }
        texts = {"key": columns.keys, "source": columns.sources}
        cells: list[Any] = []
        for name, value in shape.items():
            if name in fields:
                cells += map(_each_number, fields[name])
                shape[name] = dict.fromkeys(value, _BLANK) if type(value) is dict else _BLANK
            elif name in texts:
                cells.append(map(orjson.dumps, texts[name]))
                shape[name] = _BLANK
        template = orjson.dumps(shape).replace(b"%", b"%%").replace(orjson.dumps(_BLANK), b"%b")
        encoded = list(map(template.__mod__, zip(*cells, strict=True)))
        for at in others:
            encoded[at] = orjson.dumps(self.replies(at, at + 1)[0])
        return encoded

    def last_of_sources(self) -> dict[str, int]:
        """Return the place of each source's last numbered row, in the order of those rows."""
        seqs, sources = self.columns.seqs, self.columns.sources
        if -1 in seqs:
            places = {sources[at]: at for at, seq in enumerate(seqs) if seq >= 0}
        else:
            places = dict(zip(sources, range(len(seqs)), strict=True))
        return {sources[at]: at for at in sorted(places.values())}


def _each_number(numbers: Any) -> list[bytes]:
    return orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
