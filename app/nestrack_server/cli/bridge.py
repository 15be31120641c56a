"""`nestrack bridge`: feed a session from an MQTT broker, and publish its estimates."""

import argparse
import hashlib
import os
import re
from importlib.util import find_spec
from typing import Any

import nestrack_client
from nestrack.control.clock import PER_SECOND
from nestrack.errors import NestrackError
from nestrack.files.messages import MessageReader
from nestrack.model import load_model
from nestrack_server.bridge.repeats import REMEMBERED_ROWS, Repeats
from nestrack_server.bridge.topics import Topics
from nestrack_server.cli.arguments import assignment, say
from nestrack_server.cli.following import (
    add_server_arguments,
    followed_session,
    on_signal,
    position_of,
    run_client,
)
from nestrack_server.cli.recording import read_options

_PASSWORD = "NESTRACK_MQTT_PASSWORD"
_VERSIONS = ("5", "3.1.1")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("broker", metavar="URL", help="mqtt://HOST[:PORT], or mqtts, ws or wss")
    add(
        "--topic",
        action="append",
        required=True,
        help="a filter such as 'cars/+/gps', whose first + is the key (repeatable)",
    )
    add("--session", metavar="ID", required=True, help="the session that takes the rows")
    add("--publish", metavar="TOPIC", help="for the estimates, such as 'cars/{key}/estimate'")
    add("--retain", action="store_true", help="have the broker keep each topic's last estimate")
    add("--publish-events", metavar="TOPIC", help="for events, such as 'cars/{key}/{alert}'")
    add_server_arguments(parser)

    add = parser.add_argument_group("the broker").add_argument
    add("--username", metavar="NAME", help=f"with the password in {_PASSWORD}")
    add("--ca-file", metavar="FILE", help="trust these authorities instead of the system's")
    add("--cert", metavar="FILE", help="a client certificate")
    add("--cert-key", metavar="FILE", help="its private key")
    add("--client-id", metavar="ID", help="by default, made from the server, session and topics")
    add("--protocol", choices=_VERSIONS, help="by default 5, or 3.1.1 if the broker refuses that")

    add = parser.add_argument_group("the messages").add_argument
    add("--by", metavar="FIELD", help="take the key from this field instead of the topic")
    add(
        "--key-levels",
        type=_key_levels,
        metavar="N,N",
        help="make the key of these of the topic's +, such as 1,2 for 'owntracks/+/+'",
    )
    add("--one-target", action="store_true", help="all topics are of one thing, despite a +")
    add("--stamp", action="store_true", help="give a message without a time that of its arrival")
    add(
        "--column",
        type=assignment,
        action="append",
        default=[],
        metavar="NAME=FIELD",
        help="read a name of the model's, or t, from this field (repeatable)",
    )
    add("--time-unit", metavar="UNIT", help="of times that are numbers: s, ms, us, ns, min, h or d")
    add("--time-format", metavar="FORMAT", help="for strptime, such as '%%d/%%m/%%Y %%H:%%M'")
    add("--timezone", metavar="ZONE", help="of times that name none, such as Europe/Paris")


def _key_levels(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d?(,[1-9]\d?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 1,2")
    return [*map(int, text.split(","))]


def run(args: argparse.Namespace) -> int:
    if find_spec("paho") is None:
        raise NestrackError("the bridge needs an extra: pip install 'nestrack[mqtt]'")
    return run_client(_bridge(args))


def usual_client_id(url: str, session: str, filters: list[str]) -> str:
    """It names the bridge's queue at the broker, so it must stay the same in every release."""
    identity = repr((url, session, sorted(filters))).encode(errors="replace")
    return f"nestrack{hashlib.sha256(identity).hexdigest()[:15]}"


async def _bridge(args: argparse.Namespace) -> None:
    from nestrack_server.bridge.broker import Broker
    from nestrack_server.bridge.connection import Login
    from nestrack_server.bridge.relay import Relay

    topics = Topics(args.topic, args.publish, args.publish_events, args.key_levels)
    name = args.client_id or usual_client_id(args.url, args.session, args.topic)
    password = os.environ.get(_PASSWORD)
    login = Login(
        args.broker, name, args.username, password, args.ca_file, args.cert, args.cert_key
    )
    broker = Broker(login, topics.filters, say, [args.protocol] if args.protocol else _VERSIONS)
    async with followed_session(args) as (session, info):
        by = _key_field(args, topics, info)
        unit = info.get("time_unit")
        reader = MessageReader(
            load_model(info["model"]),
            dict(args.column),
            read_options(args),
            say,
            unit,
            by,
            args.stamp,
        )
        repeats = await _repeats(session, info, f"mqtt:{name}"[:256], reader)
        in_topic = "fleet" in info and by is None
        stamp = PER_SECOND[unit or "s"] if args.stamp else None
        relay = Relay(broker, topics, session, reader, repeats, say, in_topic, args.retain, stamp)
        route = (broker.name, args.publish_events)
        events = position_of(args, info, *route) if args.publish_events else None
        on_signal(relay.stop)
        try:
            await relay.run(events)
        finally:
            say(relay.summary())


def _key_field(args: argparse.Namespace, topics: Topics, info: dict[str, Any]) -> str | None:
    """Return the field of a message that holds its key, unless that is in the topic or nowhere."""
    if args.by and args.key_levels:
        raise NestrackError("--by and --key-levels both say where the key is; choose either")
    if "fleet" in info:
        if not args.by and any(topics.have_keys) != all(topics.have_keys):
            raise NestrackError(
                "--topic: each needs a + for the key, or else name its field with --by"
            )
        return None if all(topics.have_keys) and not args.by else args.by or "key"
    no_fleet = f'the session {args.session} is no fleet; create it with "fleet": {{}}'
    if args.by or args.key_levels or topics.publishes_by_key:
        raise NestrackError(f"keys are in use, but {no_fleet}")
    if any(topics.have_keys) and not args.one_target:
        raise NestrackError(f"a + in --topic is a key, but {no_fleet}, or add --one-target")
    return None


async def _repeats(
    session: nestrack_client.AsyncSession, info: dict[str, Any], source: str, reader: MessageReader
) -> Repeats:
    repeats = Repeats(source, info["sources"].get(source, 0))
    if source in info["sources"]:
        async for row in session.observations(max(info["index"] - REMEMBERED_ROWS, 0)):
            repeats.recall({name: x for name, x in row.items() if name != "index"})
            reader.recall(row)
    return repeats
