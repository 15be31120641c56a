"""A request or socket sent through a pipe as ASGI messages, which relays every route alike.

The first message is the scope. Each is a line of JSON and then its body, if it has one; a socket's
text frame, by far the commonest, has just a letter for its direction in place of the JSON.
"""

import asyncio
import logging
from typing import Protocol

import orjson
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nestrack_server.common.errors import Moved
from nestrack_server.network.gateway import TENANT
from nestrack_server.protocol import problems

logger = logging.getLogger("nestrack.http")

_SCOPE = "type", "method", "scheme", "path", "query_string", "headers", "subprotocols", TENANT
_BODIES = "body", "bytes", "query_string"


class Pipe(Protocol):
    """One end of an ordered stream of messages, to another server or worker."""

    ended: bool

    async def send(self, message: bytes) -> None:
        """Wait for room and send, or raise `BrokenPipeError`."""

    async def receive(self) -> bytes | None:
        """Return the next message, or None after the last that came through."""

    async def close(self) -> None: ...


async def forward(pipe: Pipe, scope: Scope, receive: Receive, send: Send) -> None:
    """Have the other end serve a client; raise `Moved` if it is lost before it has finished."""
    failure: Exception | None = None
    client_left = False

    async def upstream() -> None:
        nonlocal failure, client_left
        try:
            await pipe.send(_encode({name: scope[name] for name in _SCOPE if name in scope}))
            while not client_left:
                message = await receive()
                client_left = message["type"].endswith(".disconnect")
                await pipe.send(_encode(message))
        except BrokenPipeError:
            pass
        except Exception as error:  # The body broke a limit.
            failure = error
            await pipe.close()

    sender = asyncio.create_task(upstream())
    try:
        while (data := await pipe.receive()) is not None:
            message = _decode(data)
            try:
                await send(message)
            except problems.GONE:
                return
            if _is_final(message):
                return
    finally:
        sender.cancel()
    if not client_left:
        raise failure or Moved("the way to the server that runs the session is lost")


async def serve(pipe: Pipe, app: ASGIApp) -> None:
    """Run what `forward` sends. Nothing starts until then, so an abandoned pipe has no effect."""
    data = await pipe.receive()
    if data is None:
        return
    scope = _decode(data)

    async def receive() -> Message:
        data = await pipe.receive()
        if data is None:
            return {"type": f"{scope['type']}.disconnect", "code": 1006}
        return _decode(data)

    async def send(message: Message) -> None:
        await pipe.send(_encode(message))

    try:
        await app(scope, receive, send)
    except Exception as error:
        if pipe.ended or isinstance(error, ClientDisconnect):
            return
        logger.exception("The relayed request for %.200a failed", scope["path"])
        if scope["type"] == "websocket":
            await problems.end_socket(send, problems.as_refusal(error))


def _is_final(message: Message) -> bool:
    if message["type"] == "http.response.body":
        return not message.get("more_body")
    return bool(message["type"] == "websocket.close")


def _encode(message: Message) -> bytes:
    if (text := message.get("text")) is not None:
        return b"%s\n%s" % (b"r" if message["type"] == "websocket.receive" else b"s", text.encode())
    fields, body = dict(message), b""
    for name in _BODIES:
        if fields.get(name) is not None:
            fields["body_is"], body = name, fields.pop(name)
    if "headers" in fields:
        fields["headers"] = [
            [part.decode("latin-1") for part in pair] for pair in fields["headers"]
        ]
    return b"%s\n%s" % (orjson.dumps(fields), body)


def _decode(data: bytes) -> Message:
    line, _, body = data.partition(b"\n")
    if len(line) == 1:
        kind = "websocket.receive" if line == b"r" else "websocket.send"
        return {"type": kind, "text": body.decode()}
    message: Message = orjson.loads(line)
    if "body_is" in message:
        name = message.pop("body_is")
        message[name] = body
    if "headers" in message:
        pairs = message["headers"]
        message["headers"] = [tuple(part.encode("latin-1") for part in pair) for pair in pairs]
    return message
