"""Behind a reverse proxy: whose forwarding headers are believed, and the prefix of the path."""

import ipaddress
import os
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


def trusted_addresses(given: Sequence[str] | None) -> list[str]:
    """Return uvicorn's `forwarded_allow_ips`, whose own variable counts if nothing is given."""
    if given is None:
        given = os.environ.get("FORWARDED_ALLOW_IPS", "127.0.0.1,::1").replace(" ", "").split(",")
    if "*" in given:
        return ["*"]
    trusted = list(given)
    for item in given:  # A server that listens on :: sees IPv4 clients in this form.
        try:
            network = ipaddress.IPv4Network(item)
        except ValueError:
            continue
        trusted.append(f"::ffff:{network.network_address}/{96 + network.prefixlen}")
    return trusted


class Prefixed:
    """ASGI middleware for `--root-path`. A proxy may strip the prefix or pass it on."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def prefixing(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    (name, self._outside(value) if name == b"location" else value)
                    for name, value in message.get("headers", ())
                ]
            await send(message)

        prefix = self._prefix
        if scope["path"] == prefix and scope["type"] == "http":  # The page's links are relative.
            await RedirectResponse(prefix + "/")(scope, receive, send)
            return
        if scope["path"].startswith(prefix + "/"):
            scope["path"] = scope["path"].removeprefix(prefix)
            scope["raw_path"] = scope["raw_path"].removeprefix(prefix.encode())
        await self._app(scope, receive, prefixing)

    def _outside(self, location: bytes) -> bytes:
        url = urlsplit(location)
        return url._replace(path=self._prefix.encode() + url.path).geturl()
