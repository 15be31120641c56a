"""The two ways to run a replay: in this process, or through a server. Their replies are equal."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from nestrack.errors import NestrackError
from nestrack_server.cli.arguments import say

Row = dict[str, Any]

COMPILING = "Compiling this filter for this machine. This happens once."


class Engine(NamedTuple):
    replies: Callable[[Iterable[Row]], Iterator[Mapping[str, Any]]]
    smoothed: Callable[[], Iterable[Mapping[str, Any]]]
    """Gives the smoothed estimates of the rows so far."""
    diagnostics: Callable[[], dict[str, Any]]


@contextmanager
def in_process(
    settings: Mapping[str, Any], smooth: bool = False, live: bool = True
) -> Iterator[Engine]:
    """Track with the library. A `live` source gets each reply before its next row is read."""
    from nestrack import Tracker
    from nestrack.kernels.warming import noticing_compilation
    from nestrack.recordings.answers import replies, replies_by_frames

    own = {key: value for key, value in settings.items() if key not in ("id", "durable")}
    tracker = Tracker.from_settings(own)
    with (
        noticing_compilation(partial(say, COMPILING)),
        tracker.smoother() if smooth else nullcontext() as smoother,
    ):
        smoothed = smoother.estimates if smoother else list
        yield Engine(
            partial(replies if live else replies_by_frames, tracker), smoothed, tracker.diagnostics
        )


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
            yield Engine(
                partial(session.stream, strict=False), session.smoothed, session.diagnostics
            )
    except nestrack_client.NestrackError as error:
        hint = "; put the key in NESTRACK_API_KEY" * (error.code == "unauthorized")
        raise NestrackError(error.detail + hint, error.code) from None
