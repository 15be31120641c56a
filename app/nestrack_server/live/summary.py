"""What is known about a session without loading it."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from nestrack import Tracker
from nestrack_server.common.errors import Damaged
from nestrack_server.common.limits import reply_bytes
from nestrack_server.store import Header

VERSION = 1


class Summary(NamedTuple):
    """Stored in the header as a JSON object, with its `format` version."""

    created: float
    model: str | None  # A built-in model's name.
    kind: str
    states: list[str]
    memory: int
    reply_bytes: int
    outputs: Sequence[str] = ()  # This and the rest may be absent from a stored header.
    quantiles: Sequence[float] = ()
    fleet: bool = False
    targets: bool = False
    former_states: Sequence[str] = ()  # Of earlier models, and not of the present one.
    former_outputs: Sequence[str] = ()

    @property
    def all_states(self) -> list[str]:
        """Those that any estimate in the session's history may have."""
        return [*self.states, *self.former_states]

    @property
    def all_outputs(self) -> list[str]:
        return [*self.outputs, *self.former_outputs]

    def updated(self, tracker: Tracker) -> "Summary":
        """Return the summary of the same session, whose model may have changed."""
        new = Summary.of(tracker)
        if _of_model(new) == _of_model(self):
            return self
        return new._replace(
            created=self.created,
            former_states=[name for name in self.all_states if name not in new.states],
            former_outputs=[name for name in self.all_outputs if name not in new.outputs],
        )

    @classmethod
    def of(cls, tracker: Tracker) -> "Summary":
        settings, states = tracker.settings, list(tracker.states)
        outputs, quantiles = list(tracker.model.outputs), settings.quantiles or ()
        return cls(
            created=round(time.time(), 3),
            model=settings.model if isinstance(settings.model, str) else None,
            kind=str(settings.filter.kind),
            states=states,
            memory=tracker.memory_bytes,
            reply_bytes=reply_bytes(tracker.model, settings),
            outputs=outputs,
            quantiles=quantiles,
            fleet=tracker.fleet is not None,
            targets=settings.targets is not None,
        )

    @classmethod
    def read(cls, header: Header, newer: bytes = b"") -> "Summary":
        """`newer` is the note that a change of model leaves."""
        try:
            fields = orjson.loads(newer or header.summary)
            if (version := fields["format"]) != VERSION:
                raise Damaged(f"the session has format {version}; this version reads {VERSION}")
            return cls(**{name: fields[name] for name in cls._fields if name in fields})
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"the header of the session {header.id!r} is damaged") from None

    def encode(self) -> bytes:
        return orjson.dumps({"format": VERSION, **self._asdict()})


def _of_model(summary: Summary) -> tuple[object, ...]:
    return summary.model, summary.kind, summary.states, list(summary.outputs), summary.reply_bytes
