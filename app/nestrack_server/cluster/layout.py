"""The streams of a cluster. The first server to start creates them, and fixes their number.

sessions        header.<tenant>.<id>, fact.<name>, unsettled.<uid>    written once each
log-N           <uid>.records, <uid>.parts, <uid>.zones               see `log`
checkpoints-N   <uid>.list, <uid>.<name>.<part>, <uid>.note.<name>    see `checkpoints`
servers         <server>                                              see `leases`
owners          <tenant>.<id>                                         see `owners`
"""

import asyncio
import logging
from time import monotonic
from typing import Any

from nestrack_server.cluster.broker import Broker, Rejected
from nestrack_server.cluster.stream import Stream
from nestrack_server.common.errors import StartupError, Unavailable
from nestrack_server.common.options import Options

logger = logging.getLogger("nestrack.cluster")

VERSION = 3  # Formats 1 and 2 both have the version 1.
_SHARDS = 2
_LEASE = 5.0
_NO_STREAM, _NAME_IN_USE, _TOO_FEW_PEERS, _NOT_CLUSTERED = 10059, 10058, 10005, 10074
_NEEDS_MAX_BYTES = 10113
# How --nats-max-bytes is divided. The shards of a role divide its part equally.
_PARTS = {"log": 0.6, "checkpoints": 0.3, "sessions": 0.08, "owners": 0.015, "servers": 0.005}
_NEWEST_ONLY = {"max_msgs_per_subject": 1}
# Conditions on each write keep a subject to one message. With `discard_new_per_subject`, as older
# stores had it, the replicas can come to differ (nats-server pull request 7607).
_NEVER_REPLACED = {"max_msgs_per_subject": -1, "discard": "new", "discard_new_per_subject": False}


def token(text: str) -> str:
    """Return an id or a name as one token of a subject; neither can hold a slash."""
    return text.replace(".", "/")


def untoken(text: str) -> str:
    return text.replace("/", ".")


class Layout:
    """Finds or makes the streams. `lease` and the shards are the cluster's, once it is open."""

    def __init__(self, broker: Broker, options: Options) -> None:
        self.sessions = Stream(broker, "sessions")
        self.servers = Stream(broker, "servers")
        self.owners = Stream(broker, "owners")
        self.logs: list[Stream] = []
        self.checkpoints: list[Stream] = []
        self.lease = options.lease or _LEASE
        self._broker = broker
        self._options = options
        self._replicas = options.nats_replicas or 3

    def shard(self, uid: str) -> tuple[Stream, Stream]:
        """Return the streams with a session's log and checkpoints."""
        number = int(uid[:8], 16) % len(self.logs)
        return self.logs[number], self.checkpoints[number]

    async def open(self, deadline: float) -> None:
        """Raise `StartupError` unless all the streams are there by `deadline`."""
        announced = False
        while True:
            try:
                return await self._prepare()
            except Unavailable as error:
                cause = "JetStream is not answering; is it enabled, with most of its nodes up?"
                final = False
                if isinstance(error, Rejected):
                    cause, final = error.detail, error.number != _TOO_FEW_PEERS
                    if not final:
                        cause += f"; --nats-replicas asks for {self._replicas} nodes"
                    elif error.number == _NEEDS_MAX_BYTES:
                        cause += "; say how much room Nestrack may take, with --nats-max-bytes"
                if final or monotonic() > deadline:
                    where = self._broker.address
                    raise StartupError(f"can't open the store at {where}: {cause}") from None
                if not announced:
                    logger.info("Waiting for the store: %s", cause)
                    announced = True
                await asyncio.sleep(0.3)

    async def _prepare(self) -> None:
        options = self._options
        metadata = {"format": str(VERSION), "shards": str(options.nats_shards or _SHARDS)}
        found = await self._ensure(self.sessions, _NEVER_REPLACED | {"metadata": metadata})
        version = found.get("metadata", {}).get("format")
        if version not in ("1", str(VERSION)):
            raise StartupError(
                f"the stream {self.sessions.name} has format {version}; "
                f"this version of Nestrack reads 1 to {VERSION}"
            )
        if found.get("discard_new_per_subject") or version != str(VERSION):
            upgraded = {"metadata": found["metadata"] | {"format": str(VERSION)}}
            await self.sessions.call("UPDATE", found | _NEVER_REPLACED | upgraded)
        shards, self._replicas = int(found["metadata"]["shards"]), found["num_replicas"]
        if options.nats_shards not in (None, shards):
            raise StartupError(f"--nats-shards: this cluster has {shards}, which can't be changed")
        if options.nats_replicas not in (None, self._replicas):
            raise StartupError(
                f"--nats-replicas: this cluster has {self._replicas}; "
                "change that on each of its streams with `nats stream edit`"
            )
        self.logs = [Stream(self._broker, f"log-{n}") for n in range(shards)]
        self.checkpoints = [Stream(self._broker, f"checkpoints-{n}") for n in range(shards)]
        expiring = _NEWEST_ONLY | {"max_age": int(self.lease * 1e9), "allow_direct": True}
        leases, *_ = await asyncio.gather(
            self._ensure(self.servers, expiring),
            *(self._ensure(stream, _NEWEST_ONLY) for stream in (self.owners, *self.checkpoints)),
            *(self._ensure(stream, {"allow_direct": True}) for stream in self.logs),
        )
        if options.lease and leases["max_age"] != expiring["max_age"]:
            await self.servers.call("UPDATE", leases | expiring | {"duplicate_window": 0})
        elif not options.lease:
            self.lease = leases["max_age"] / 1e9
        logger.info(
            "Cluster %s: shards %d, replicas %d, lease %g s",
            *(self._broker.name, shards, self._replicas, self.lease),
        )

    async def _ensure(self, stream: Stream, config: dict[str, Any]) -> Any:
        """Return a stream's configuration, which is `config` if the stream had to be created."""
        bound = self._bound(stream)
        while True:
            try:
                found = (await stream.call("INFO", {}, patience=2))["config"]
            except Rejected as error:
                if error.number != _NO_STREAM:
                    raise
            else:
                # Never lowered: NATS would delete the oldest messages to fit.
                if bound and 0 < found["max_bytes"] < bound["max_bytes"]:
                    return (await stream.call("UPDATE", found | bound))["config"]
                return found
            common = {"name": stream.name, "subjects": [stream.prefix + ">"], "storage": "file"}
            try:
                request = common | config | bound | {"num_replicas": self._replicas}
                return (await stream.call("CREATE", request))["config"]
            except Rejected as error:
                if error.number == _NOT_CLUSTERED and not self._options.nats_replicas:
                    self._replicas = 1
                elif error.number != _NAME_IN_USE:
                    raise

    def _bound(self, stream: Stream) -> dict[str, Any]:
        """Return a stream's part of --nats-max-bytes. When full, it refuses rather than forgets."""
        if not self._options.nats_max_bytes:
            return {}
        role, _, shard = stream.role.partition("-")
        part = _PARTS[role] / (len(self.logs) if shard else 1)
        return {"max_bytes": max(int(part * self._options.nats_max_bytes), 1), "discard": "new"}
