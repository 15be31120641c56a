"""The two ways to run a replay: in this process, or through a server. Their replies are equal."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from nestrack.errors import NestrackError, RowError
from nestrack_server.cli.arguments import say

Row = dict[str, Any]
Engine = Callable[[Iterable[Row]], Iterator[Mapping[str, Any]]]

_COMPILING = "Compiling this filter for this machine. This happens once."


@contextmanager
def in_process(settings: Mapping[str, Any]) -> Iterator[Engine]:
    """Track with the library."""
    from nestrack import Tracker
    from nestrack.kernels.warming import noticing_compilation

    own = {key: value for key, value in settings.items() if key not in ("id", "durable")}
    tracker = Tracker.from_settings(own)

    def replies(rows: Iterable[Row]) -> Iterator[Mapping[str, Any]]:
        for row in rows:
            try:
                yield tracker.update(row)
            except RowError as error:
                yield {"type": "error", "code": error.code, "detail": error.detail}

    with noticing_compilation(partial(say, _COMPILING)):
        yield replies


@contextmanager
def through_server(settings: Mapping[str, Any], url: str) -> Iterator[Engine]:
    """Track in a new session on a server. The session stays there."""
    import nestrack_client

    try:
        with nestrack_client.Client(url) as client:
            try:
                client.wait_until_ready(2)
            except nestrack_client.UnavailableError as error:
                if error.status is None:
                    raise
                say("Waiting for the server to get ready.")
                client.wait_until_ready()
            session = client.create_session(**settings)
            say(f"Session {session.id} at {client.url}")
            yield lambda rows: session.stream(rows, strict=False)
    except nestrack_client.NestrackError as error:
        hint = "; put the key in NESTRACK_API_KEY" * (error.code == "unauthorized")
        raise NestrackError(error.detail + hint, error.code) from None
