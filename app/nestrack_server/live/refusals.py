"""A session's newest refused rows, in memory, for whoever wonders where they went."""

from collections import deque
from typing import Any

import orjson

from nestrack_server.common.wire import loads
from nestrack_server.live.ledger import Frame

_KEPT, _ROW_BYTES = 100, 500


class Refusals:
    def __init__(self) -> None:
        self.count = 0
        self.items: deque[dict[str, Any]] = deque(maxlen=_KEPT)

    def add(self, frame: Frame, index: int) -> None:
        """Take note of a frame's refused rows. `index` is the session's when it is answered."""
        refused = [at for at, x in enumerate(frame.replies) if x.startswith(b'{"type":"error"')]
        self.count += len(refused)
        for at in refused[-_KEPT:]:
            reply = loads(frame.replies[at])
            cause = {"code": reply["code"], "detail": reply["detail"]}
            self.items.append({"after": index, "row": _as_text(frame.rows[at]), **cause})


def _as_text(row: Any) -> str:
    try:
        return orjson.dumps(row)[:_ROW_BYTES].decode(errors="ignore")
    except TypeError:
        return "(a row that JSON can't hold)"
