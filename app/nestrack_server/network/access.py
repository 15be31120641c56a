"""Who may use the server: API keys, and the Host and Origin that a browser reports."""

import hashlib
import hmac
import ipaddress
import re
import socket
from pathlib import Path
from typing import NamedTuple

from nestrack_server.common.errors import Forbidden, StartupError, Unauthorized
from nestrack_server.common.options import Options

LOCAL = "local"  # The tenant of a server without keys.


class Grant(NamedTuple):
    """What a key gives: a tenant's sessions, to use or only to look at."""

    tenant: str
    read_only: bool = False


class Keys:
    """Maps each API key to its tenant, the owner of a separate set of sessions."""

    def __init__(self) -> None:
        self._grants: list[tuple[bytes, Grant]] = []

    def __len__(self) -> int:
        return len(self._grants)

    def add(self, key: str, tenant: str | None = None, *rights: str) -> None:
        if not re.fullmatch(r"[!-~]+", key):
            raise StartupError("an API key must be printable ASCII without spaces")
        if tenant is None:  # It is stored, so it must be slow to try guesses against.
            tenant = hashlib.pbkdf2_hmac("sha256", key.encode(), b"nestrack", 10_000, 16).hex()
        elif not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", tenant):
            raise StartupError("the name after an API key may have letters, digits, _ and - only")
        if rights not in ((), ("read",)):
            raise StartupError("only the word `read` may follow an API key's name")
        self._grants.append((hashlib.sha256(key.encode()).digest(), Grant(tenant, bool(rights))))

    def grant(self, key: bytes | None) -> Grant:
        """Return what a key gives, in a time that says nothing about the right keys."""
        if not self._grants:
            return Grant(LOCAL)
        if key is None:
            raise Unauthorized("an API key is needed, as `Authorization: Bearer KEY`")
        digest = hashlib.sha256(key).digest()
        matches = [grant for known, grant in self._grants if hmac.compare_digest(known, digest)]
        if not matches:
            raise Unauthorized("the API key is not valid")
        return matches[-1]


def read_keys(listed: str, file: str | None) -> tuple[Keys, str | None]:
    """Return the keys in a comma-separated list and in a file of `KEY [NAME [read]]`.

    Return also the first one that may write, for the demo.
    """
    entries = [[key.strip()] for key in listed.split(",") if key.strip()]
    if listed.strip() and not entries:
        raise StartupError("NESTRACK_API_KEYS is set but holds no key")
    if file:
        try:
            text = Path(file).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise StartupError(f"can't read the API keys in {file}: {error.strerror}") from None
        lines = (re.sub(r"(^|\s)#.*", "", line) for line in text.splitlines())
        found = [part.split() for line in lines for part in line.split(",") if part.strip()]
        if not found:
            raise StartupError(f"{file} holds no API key")
        entries += found
    keys = Keys()
    for entry in entries:
        keys.add(*entry)
    return keys, next((entry[0] for entry in entries if len(entry) < 3), None)


class Browsers:
    """Keeps other sites' pages from reaching the server through a visitor's browser."""

    def __init__(self, options: Options, *, keyed_and_public: bool) -> None:
        self._origins = options.allow_origins
        self._hosts = {"localhost", socket.gethostname().lower(), options.host.lower()}
        self._hosts.update(map(_name, options.allow_hosts))
        # A rebound name gains nothing without a key, and a public server has names we can't know.
        self._any_host = "*" in self._hosts or (keyed_and_public and not options.allow_hosts)

    def check_host(self, host: str) -> None:
        """Refuse a name that isn't ours: in DNS rebinding, a hostile site's name points here."""
        name = _name(host)
        if self._any_host or name in self._hosts:
            return
        if any(known[:2] == "*." and name.endswith(known[1:]) for known in self._hosts):
            return
        try:
            ipaddress.ip_address(name)
        except ValueError:
            raise Forbidden(f"the host {name[:100]!r} is not allowed (--allow-hosts)") from None

    def check_origin(self, origin: str, host: str) -> None:
        origin = origin.lower()
        own = origin in (f"http://{host.lower()}", f"https://{host.lower()}")
        if not (own or origin in self._origins or "*" in self._origins):
            raise Forbidden(f"the origin {origin[:100]!r} is not allowed (--allow-origins)")


def _name(host: str) -> str:
    """Return a Host header without its port, brackets or final dot."""
    return re.sub(r":\d*$", "", host.lower()).strip("[]").removesuffix(".")
