"""The `--store` URL of a cluster, with its credentials kept apart so that they are never shown."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from nestrack_server.common.errors import StartupError

_NODE = re.compile(
    r"(?:(?P<scheme>nats|tls)://)?(?:(?P<secret>[^,]*)@)?"
    r"(?P<host>[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?/?"
)
_FORM = (
    "a NATS address is nats://[USER:PASSWORD@]HOST:PORT,HOST:PORT,... or the same with tls://; "
    "write a comma in a password as %2C"
)


@dataclass(frozen=True)
class Address:
    """Where NATS is. One set of credentials serves for all the nodes."""

    nodes: tuple[str, ...]
    tls: bool
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return ("tls://" if self.tls else "nats://") + ",".join(self.nodes)

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Read a URL. An error quotes none of it: a mistyped one may have a password anywhere."""
        nodes: list[str] = []
        secrets: set[str] = set()
        tls = False
        for item in url.rstrip(", ").split(","):
            match = _NODE.fullmatch(item.strip())
            if not match or not 0 < int(match["port"] or 1) < 2**16:
                raise StartupError(_FORM)
            if match["secret"]:
                if nodes and not secrets:  # What came before may be the front of this password.
                    raise StartupError(_FORM)
                secrets.add(match["secret"])
            nodes.append(f"{match['host']}:{match['port'] or 4222}")
            tls |= match["scheme"] == "tls"
        if len(secrets) > 1:
            raise StartupError("all the NATS nodes must take the same credentials")
        if not secrets:
            return cls(tuple(nodes), tls)
        user, colon, password = secrets.pop().partition(":")
        if colon:
            return cls(tuple(nodes), tls, unquote(user), unquote(password))
        return cls(tuple(nodes), tls, token=unquote(user))
