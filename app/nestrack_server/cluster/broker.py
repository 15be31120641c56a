"""The connection to NATS: credentials, TLS, reconnecting, and requests that outlast an election."""

import asyncio
import logging
import random
import re
import ssl
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import nats.errors
import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from nestrack_server.cluster.address import Address
from nestrack_server.common.errors import StartupError, Unavailable
from nestrack_server.common.options import KIB, Options
from nestrack_server.common.tasks import cancellable

logger = logging.getLogger("nestrack.cluster")

Handler = Callable[[Msg], Awaitable[None]]
FAILURES = nats.errors.Error, OSError  # How any use of the connection can fail.
PATIENCE = 12.0  # Seconds. A stream that loses its leader takes up to 9 to elect another.

_OLDEST = 2, 11  # For reading in batches, and for a condition on a pattern of subjects.
# JetStream's codes for no leader yet (three of them), a full queue, and a rival write in flight.
_PASSING = {10008, 10009, 10118, 10167, 10164}


@contextmanager
def best_effort() -> Iterator[None]:
    """Use the client, ignoring a failure of the connection but never a cancellation."""
    with cancellable(), suppress(*FAILURES):
        yield


class Rejected(Unavailable):
    """JetStream's refusal of a request, with its `number` for the cause."""

    def __init__(self, detail: str, number: int = 0) -> None:
        super().__init__(detail)
        self.number = number


class Broker:
    """One server's connection. Nothing is buffered while it is down: a publication just fails."""

    def __init__(self, options: Options) -> None:
        self.address = Address.parse(options.store)
        self.name = options.cluster_name
        self.client = Client()
        self._options = options
        self._handlers: dict[str, Handler] = {}
        self._keeper: asyncio.Task[None] | None = None
        self._cause = "no node answered"

    @property
    def part_bytes(self) -> int:
        """The most to put in one message; NATS's own limit counts headers as well."""
        return min(256 * KIB, self.client.max_payload * 3 // 4)

    async def open(self, deadline: float) -> None:
        """Connect, waiting until `deadline` for a NATS that is itself starting."""
        settings = self._settings()
        connecting = asyncio.create_task(self._connect(settings))
        announced = False
        try:
            while not (await asyncio.wait([connecting], timeout=1))[0]:
                hopeless = re.search("authoriz|certificate|secure", self._cause, re.IGNORECASE)
                if hopeless or monotonic() > deadline:
                    raise StartupError(f"can't connect to NATS at {self.address}: {self._cause}")
                if not announced:
                    logger.info("Waiting for NATS at %s: %s", self.address, self._cause)
                    announced = True
        finally:
            connecting.cancel()
        connecting.result()
        self._keeper = asyncio.create_task(self._keep(settings))
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST:
            raise StartupError(
                f"NATS is {version.major}.{version.minor}; Nestrack needs 2.11 or later"
            )
        logger.info("Connected to NATS at %s", self.address)

    async def close(self) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper:
            keeper.cancel()
            await self._hang_up()

    def _settings(self) -> dict[str, Any]:
        address, options = self.address, self._options
        context = None
        if options.nats_key and not options.nats_cert:
            raise StartupError("--nats-key needs --nats-cert")
        if address.tls or options.nats_ca or options.nats_cert:
            try:
                context = ssl.create_default_context(cafile=options.nats_ca)
                if options.nats_cert:
                    context.load_cert_chain(options.nats_cert, options.nats_key)
            except OSError as error:
                raise StartupError(
                    f"can't load --nats-ca, --nats-cert or --nats-key: {error}"
                ) from None
        return {
            "servers": [f"nats://{node}" for node in address.nodes],
            "user": address.user,
            "password": address.password,
            "token": address.token,
            "tls": context,
            **_signing(options.nats_creds),
        }

    async def _connect(self, settings: dict[str, Any]) -> None:
        """Go round the nodes with a new client, until one lets it in."""
        client = Client()

        async def note_error(error: Exception) -> None:
            await self._note_error(error)
            if not self._keeper and (first := _wants_tls_first(error)) is not None:
                if settings["tls"]:
                    client.options["tls_handshake_first"] = settings["tls_handshake_first"] = first
                elif first:
                    self._cause += " (a NATS with handshake_first needs a tls:// address)"

        await client.connect(
            **settings,
            name="nestrack",
            error_cb=note_error,
            disconnected_cb=self._note_loss,
            reconnected_cb=self._note_return,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.2,  # type: ignore[arg-type]
            ping_interval=2,  # A node that froze closes no connection; leave it within 6 s.
            max_outstanding_pings=2,
            pending_size=0,
        )
        self.client = client
        for subject, handler in list(self._handlers.items()):
            await self.listen(subject, handler)

    async def _keep(self, settings: dict[str, Any]) -> None:
        """Replace a client that can't reconnect by itself.

        One closes for good when NATS sends it an error, and hangs if it has bytes left to send to
        a node that froze.
        """
        failed_checks = 0
        while True:
            await asyncio.sleep(0.5)
            failed_checks = 0 if self.client.is_connected else failed_checks + 1
            if self.client.is_closed or failed_checks > 10:
                await self._hang_up()
                with cancellable():
                    await self._connect(settings)
                await self._note_return()
                failed_checks = 0

    async def _hang_up(self) -> None:
        with best_effort():
            await asyncio.wait_for(self.client.close(), 1)

    async def _note_error(self, error: Exception) -> None:
        self._cause = str(error).removeprefix("nats: ") or type(error).__name__
        level = logging.WARNING if self._keeper and self.client.is_connected else logging.DEBUG
        logger.log(level, "NATS: %s", self._cause)

    async def _note_loss(self) -> None:
        if self._keeper:
            logger.warning("Lost the connection to NATS")

    async def _note_return(self) -> None:
        logger.info("Connected to NATS again")

    async def listen(self, subject: str, handler: Handler) -> None:
        self._handlers[subject] = handler
        with best_effort():  # The next client subscribes.
            await self.client.subscribe(subject, cb=handler)

    async def ask(
        self,
        subject: str,
        payload: bytes = b"",
        headers: dict[str, str] | None = None,
        patience: float = PATIENCE,
    ) -> Any:
        """Return JetStream's answer to a request that does no harm if it is carried out twice.

        Raise `Rejected` for a refusal, or `Unavailable` if no answer comes within `patience`.
        """
        deadline, timeout, pause = monotonic() + patience, 2.0, 0.005
        while True:
            try:
                wait = min(timeout, max(deadline - monotonic(), 0.1))
                with cancellable():
                    reply = await self.client.request(subject, payload, wait, headers=headers)
            except TimeoutError:
                timeout *= 1.5  # If NATS is only slow, more copies would make it slower.
            except FAILURES:
                pass
            else:
                answer = orjson.loads(reply.data)
                if "error" not in answer:
                    return answer
                number, cause = answer["error"].get("err_code"), answer["error"].get("description")
                if number not in _PASSING:
                    raise Rejected(f"the store refused: {cause}", number)
            if monotonic() + pause > deadline:
                raise Unavailable("the store is not answering")
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, 0.4)


def _wants_tls_first(error: Exception) -> bool | None:
    """Say what a failure to connect shows of the node's `handshake_first`, if anything.

    With it a node waits in silence for TLS; without it, it begins in plain text.
    """
    if isinstance(error, TimeoutError):
        return True
    if isinstance(error, ssl.SSLError) and re.search("WRONG_VERSION|RECORD_LAYER", str(error)):
        return False
    return None


def _signing(file: str | None) -> dict[str, str]:
    """Return the client's settings for a `.creds` file, or for a file with an NKey seed."""
    if not file:
        return {}
    try:
        text = Path(file).read_text(errors="replace").strip()
    except OSError as error:
        raise StartupError(f"can't read --nats-creds {file}: {error.strerror}") from None
    if "BEGIN NATS USER JWT" in text and "BEGIN USER NKEY SEED" in text:
        return {"user_credentials": file}
    if text.startswith("SU") and len(text) == 58 and text.isalnum():
        return {"nkeys_seed_str": text}
    raise StartupError(f"{file} is neither a NATS .creds file nor a user's NKey seed")
