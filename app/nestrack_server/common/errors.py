"""Every error of the server, beyond the library's errors for bad input."""

from typing import Any


class Refusal(Exception):
    """A request that can't be served: an HTTP `status`, or a socket's `close_code`."""

    code = "invalid"
    status = 422
    close_code = 1008

    def __init__(self, detail: str, **extra: Any) -> None:
        super().__init__(detail)
        self.detail = detail
        self.extra = extra


class Malformed(Refusal):
    """A body that isn't JSON."""

    status = 400


class Unauthorized(Refusal):
    """A missing or unknown API key."""

    code, status, close_code = "unauthorized", 401, 4401


class Forbidden(Refusal):
    """A Host or Origin that isn't allowed."""

    code, status = "forbidden", 403


class ReadOnly(Refusal):
    """A change, asked for with a key that may only read."""

    code, status, close_code = "forbidden", 403, 4403


class NotFound(Refusal):
    """No such session for this key, or no such model."""

    code, status, close_code = "not_found", 404, 4404


class TooSlow(Refusal):
    """A body that stopped arriving."""

    code, status = "timeout", 408


class Exists(Refusal):
    """The id is taken."""

    code, status = "conflict", 409


class Damaged(Refusal):
    """Stored data that fails its checks. Trying again won't help."""

    code, status, close_code = "damaged", 409, 4409


class OverLimit(Refusal):
    """A request for more than the server allows."""

    code = "limit"


class TooLarge(OverLimit):
    """A body or frame with too many bytes or rows."""

    status, close_code = 413, 1009


class TooMany(OverLimit):
    """No room for another session or connection."""

    status, close_code = 429, 1013


class Unavailable(Refusal):
    """A passing failure, worth retrying. A write that raised it may or may not have happened."""

    code, status, close_code = "unavailable", 503, 1013


class DiskFull(Unavailable):
    """The store has no room for a write, which did not happen."""

    def __init__(self, detail: str = "", **extra: Any) -> None:
        super().__init__(detail or "the store's disk is full; delete a session, or free space")
        self.extra = extra


class Moved(Unavailable):
    """This server no longer runs the session: it is stopping, or a newer writer fenced it off."""

    close_code = 1012


class Internal(Refusal):
    """A fault in Nestrack itself."""

    code, status, close_code = "internal", 500, 1011


class StartupError(Exception):
    """A reason why the server or one of its tools can't start, worded for the operator."""
