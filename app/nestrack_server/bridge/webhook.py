"""Post events to a URL, signed as the Standard Webhooks specification says."""

import asyncio
import base64
import hashlib
import hmac
import time
from typing import Self

import httpx
import orjson

from nestrack.errors import NestrackError
from nestrack_server.bridge.events import Event, Undelivered

_LONGEST_ASKED_PAUSE = 3600  # Seconds.


def read_secrets(text: str) -> list[bytes]:
    """Return the keys in `whsec_` and base64. There are two while one replaces the other."""
    keys = []
    for word in text.split():
        encoded = word.removeprefix("whsec_")
        try:
            keys.append(base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True))
        except ValueError:
            keys.append(b"")
    if not all(keys):
        raise ValueError("a secret is whsec_ followed by base64")
    return keys


class Webhook:
    """`stream` names the session, and no other, in each message's id."""

    def __init__(self, url: str, keys: list[bytes], stream: str, timeout: float) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host:
            raise NestrackError("give the webhook as http://HOST/PATH or https://HOST/PATH")
        self.name = self._url.netloc.decode()  # The rest of such a URL is often a secret.
        self._keys, self._timeout = keys, timeout
        self._stream = stream.encode()
        is_local = self._url.host in ("localhost", "127.0.0.1", "::1")
        self._http = httpx.AsyncClient(timeout=None, trust_env=not is_local)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._http.aclose()

    async def post(self, event: Event) -> None:
        """Raise Undelivered unless the receiver answers 2xx. A redirect is not followed."""
        body = orjson.dumps(event)
        # By content, since a session that is restored from a backup uses its numbers again.
        headers = self._headers(f"evt_{hashlib.sha256(self._stream + body).hexdigest()[:32]}", body)
        try:
            # Only the status is read, so an endless answer costs nothing.
            async with (
                asyncio.timeout(self._timeout),
                self._http.stream("POST", self._url, content=body, headers=headers) as response,
            ):
                status, asked = response.status_code, response.headers.get("Retry-After", "")
        except TimeoutError:
            raise Undelivered(f"{self.name} gave no answer in {self._timeout:g} s") from None
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise Undelivered(f"{self.name} can't be reached ({cause})") from None
        if status == httpx.codes.GONE:
            raise NestrackError(f"{self.name} answers 410 Gone: it wants no more events")
        if not 200 <= status < 300:
            pause = min(float(asked), _LONGEST_ASKED_PAUSE) if asked.isdecimal() else 0
            raise Undelivered(f"{self.name} answers {status}", pause)

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        now = str(int(time.time()))
        headers = {"Content-Type": "application/json", "webhook-id": id, "webhook-timestamp": now}
        signed = f"{id}.{now}.".encode() + body
        digests = (base64.b64encode(hmac.digest(key, signed, "sha256")) for key in self._keys)
        if signature := " ".join(f"v1,{digest.decode()}" for digest in digests):
            headers["webhook-signature"] = signature
        return headers
