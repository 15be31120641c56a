"""`nestrack notify`: post each of a session's events to a webhook."""

import argparse
import asyncio
import math
import os

from nestrack.errors import NestrackError
from nestrack_server.bridge.events import Event, forward
from nestrack_server.bridge.webhook import Webhook, read_secrets
from nestrack_server.cli.arguments import say
from nestrack_server.cli.following import (
    add_server_arguments,
    followed_session,
    on_signal,
    position_of,
    run_client,
)

_SECRET = "NESTRACK_WEBHOOK_SECRET"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("webhook", metavar="URL", help=f"gets each event, signed with the secret in {_SECRET}")
    add("--session", metavar="ID", required=True, help="the session whose events are posted")
    add_server_arguments(parser)
    add("--after", type=int, metavar="N", help="skip the events up to this number")
    add("--timeout", type=float, default=15, metavar="SECONDS", help="for an answer [%(default)s]")


def run(args: argparse.Namespace) -> int:
    if not 0 < args.timeout < math.inf:
        raise NestrackError("--timeout is a number of seconds above 0")
    try:
        keys = read_secrets(os.environ.get(_SECRET, ""))
    except ValueError as error:
        raise NestrackError(f"{_SECRET}: {error}") from None
    if not keys:
        say(f"{_SECRET} is not set, so the events are not signed")
    return run_client(_notify(args, keys))


async def _notify(args: argparse.Namespace, keys: list[bytes]) -> None:
    async with (
        followed_session(args) as (session, info),
        Webhook(args.webhook, keys, f"{session.id} {info['created']}", args.timeout) as webhook,
    ):
        position = position_of(args, info, args.webhook)
        position.move(max(position.event, args.after or 0))

        async def post(event: Event) -> None:
            await webhook.post(event | {"session": session.id})

        posting = asyncio.create_task(forward(session, position, post, say))
        on_signal(posting.cancel)
        say(
            f"Posting the events after {position.event} to {webhook.name}; "
            f"the position is kept in {position.path}"
        )
        await asyncio.wait([posting])
        if not posting.cancelled():
            posting.result()
