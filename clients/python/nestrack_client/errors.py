"""Every error that the client raises."""

import inspect
import warnings
from typing import Any


class NestrackError(Exception):
    """Something that the server refused, or could not be asked.

    Attributes:
        code: Stable, for programs.
        detail: The cause, for people.
        status: The HTTP status, if there was one.
        replies: After `send`, the replies that did arrive.
        unanswered: Rows that got no reply, each with its `source` and `seq`. Sent again as they
            are, before any newer row, they count once whether or not the server had them.
    """

    def __init__(self, detail: str, code: str = "invalid", status: int | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code
        self.status = status
        self.replies: list[Any] = []
        self.unanswered: list[dict[str, Any]] = []


class InvalidError(NestrackError, ValueError):
    """Settings, a file, a snapshot or an argument that can't be used."""


class ModelError(InvalidError):
    """A mistake in a model: in which `equation`, and at what `position` of its `text`, from 0."""

    equation: str | None = None
    position: int | None = None
    text: str | None = None


class RowError(NestrackError, ValueError):
    """A refused row, which changed nothing. Codes: invalid, late, conflict, limit."""


class AuthError(NestrackError):
    """The API key is missing or unknown, or the server doesn't answer to this host name."""


class NotFoundError(NestrackError):
    """This key has no such session, or there is no such built-in model."""


class ConflictError(NestrackError):
    """A session has that id already."""


class LimitError(NestrackError):
    """The request is past one of the server's limits."""


class UnavailableError(NestrackError):
    """The server could not be reached or could not serve, and retrying did not help in time."""


class ServerError(NestrackError):
    """The server failed, or answered with something that Nestrack doesn't say."""


class NestrackWarning(UserWarning):
    """Something was left out: a name that the model doesn't know, or part of an uploaded file."""


def warn(message: str) -> None:
    """Give a warning that points at the user's own line, however deep in the client this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NestrackWarning, stacklevel=level)
