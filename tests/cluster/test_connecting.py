"""Addresses, credentials and TLS, and what the operator is told when they are wrong."""

import asyncio
import json
import logging
import os
import subprocess
import sys
from base64 import urlsafe_b64encode
from types import SimpleNamespace

import nkeys
import pytest
import trustme

from nestrack_server.cluster.address import Address
from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.errors import StartupError, Unavailable
from nestrack_server.common.options import Options
from nestrack_server.store import Header
from tests.cluster.nodes import Nats, free_ports

SECRET = "s3cret"


def use(url, **options):
    """Open a store, write to it, and return its number of replicas."""

    async def main():
        store = JetStreamStore(Options(store=url, nats_shards=1, **options))
        await store.open()
        try:
            assert await store.remember("name", "value") == "value"
            return (await store.layout.logs[0].call("INFO", {}))["config"]["num_replicas"]
        finally:
            await store.close()

    return asyncio.run(main())


def serve(*flags, prelude=""):
    code = f"import sys; {prelude}from nestrack_server.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "serve", "--port", "0", "--log-level", "debug", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("nats://a", Address(("a:4222",), False)),
        ("tls://a:1, b:2,tls://[::1]:3/,", Address(("a:1", "b:2", "[::1]:3"), True)),
        ("nats://me:p%2C@:/w@a:1,b:2", Address(("a:1", "b:2"), False, "me", "p,@:/w")),
        ("nats://t@a:1,nats://t@b:2", Address(("a:1", "b:2"), False, token="t")),
    ],
)
def test_an_address_lists_nodes_and_may_carry_credentials(url, address):
    assert Address.parse(url) == address


@pytest.mark.parametrize(
    "url",
    [
        "nats://",
        f"nats://me:{SECRET}",
        f"nats://me:{SECRET}@a:99999",
        f"nats://me:{SECRET}@a:1/path",
        f"nats://me:{SECRET},more@a:1",
        f"nats://{SECRET},more@a:1",
        f"nats://me:{SECRET}@a:1,me:other@b:2",
        f"nats://a:1?password={SECRET}",
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(url):
    with pytest.raises(StartupError) as refusal:
        Address.parse(url)
    assert SECRET not in str(refusal.value)


def test_a_password_is_used_and_never_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    subjects = '["nestrack.>", "$JS.API.>", "_INBOX.>"]'  # As the manual lists them.
    rights = f"permissions: {{ publish: {subjects}, subscribe: {subjects} }}"
    user = f'{{ user: me, password: "{SECRET},", {rights} }}'
    with Nats(tmp_path, 1, f"authorization {{ users: [{user}] }}") as nats:
        url = nats.url.replace("//", f"//me:{SECRET}%2C@")
        assert use(url) == 1
        with pytest.raises(StartupError, match="Authorization Violation"):
            use(nats.url)
        refused = serve("--store", url.replace("%2C", "x"))
    assert refused.returncode == 1
    assert f"can't connect to NATS at {nats.url}: " in refused.stderr
    assert "Traceback" not in refused.stderr
    assert nats.url in caplog.text
    assert SECRET not in caplog.text + refused.stdout + refused.stderr + repr(Address.parse(url))


def test_a_token_is_used(tmp_path):
    with Nats(tmp_path, 1, f"authorization {{ token: {SECRET} }}") as nats:
        assert use(nats.url.replace("//", f"//{SECRET}@")) == 1


def test_an_nkey_is_used(tmp_path):
    seed, file = nkeys.encode_seed(os.urandom(32), nkeys.PREFIX_BYTE_USER), tmp_path / "user.nk"
    user = nkeys.from_seed(seed).public_key.decode()
    with Nats(tmp_path, 1, f"authorization {{ users: [{{ nkey: {user} }}] }}") as nats:
        file.write_bytes(seed + b"\n")
        assert use(nats.url, nats_creds=str(file)) == 1
        file.write_text(user)
        with pytest.raises(StartupError, match="neither"):
            use(nats.url, nats_creds=str(file))


def test_a_creds_file_is_used(tmp_path):
    def new(prefix):
        pair = nkeys.from_seed(seed := nkeys.encode_seed(os.urandom(32), prefix))
        return SimpleNamespace(seed=seed.decode(), name=pair.public_key.decode(), sign=pair.sign)

    def jwt(issuer, subject, **claims):
        body = {"iss": issuer.name, "sub": subject.name, "nats": claims | {"version": 2}}
        parts = [
            json.dumps(part).encode() for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
        ]
        text = b".".join(urlsafe_b64encode(part).rstrip(b"=") for part in parts)
        return (text + b"." + urlsafe_b64encode(issuer.sign(text)).rstrip(b"=")).decode()

    operator, user = new(nkeys.PREFIX_BYTE_OPERATOR), new(nkeys.PREFIX_BYTE_USER)
    system, account = new(nkeys.PREFIX_BYTE_ACCOUNT), new(nkeys.PREFIX_BYTE_ACCOUNT)
    free = {"subs": -1, "data": -1, "payload": -1}
    limits = free | {"conn": -1, "disk_storage": -1, "streams": -1}
    config = f"""
        operator: "{jwt(operator, operator, type="operator")}"
        system_account: {system.name}
        resolver: MEMORY
        resolver_preload {{
            {system.name}: "{jwt(operator, system, type="account")}"
            {account.name}: "{jwt(operator, account, type="account", limits=limits)}"
        }}"""
    file = tmp_path / "user.creds"
    blocks = {"NATS USER JWT": jwt(account, user, type="user", **free), "USER NKEY SEED": user.seed}
    file.write_text(
        "".join(f"-----BEGIN {k}-----\n{v}\n------END {k}------\n" for k, v in blocks.items())
    )
    with Nats(tmp_path, 1, config) as nats:
        assert use(nats.url, nats_creds=str(file)) == 1


@pytest.mark.parametrize("first", ["false", "true"])
def test_tls_checks_both_sides(tmp_path, first):
    authority = trustme.CA()
    ca, node, client = (str(tmp_path / name) for name in ("ca.pem", "node.pem", "client.pem"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(node)
    authority.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(client)
    files = f'cert_file: "{node}", key_file: "{node}", ca_file: "{ca}"'
    config = f"tls {{ {files}, verify: true, handshake_first: {first} }}"
    with Nats(tmp_path, 1, config) as nats:
        url = nats.url.replace("nats:", "tls:")
        assert use(url, nats_ca=ca, nats_cert=client) == 1
        with pytest.raises(StartupError, match="certificate verify failed"):
            use(url, nats_cert=client)
        with pytest.raises(StartupError, match="can't connect"):
            use(url, nats_ca=ca, nats_wait=1)


def test_an_account_that_demands_bounds_gets_streams_that_refuse_rather_than_forget(tmp_path):
    async def fill(room):
        store = JetStreamStore(Options(store=url, nats_max_bytes=room))
        await store.open()
        try:
            log = store.layout.logs[0]
            with pytest.raises(Unavailable, match="maximum bytes"):
                for _ in range(100):
                    await log.put("any.records", bytes(50_000))
            assert await log.at(1)
            return await log.size()
        finally:
            await store.close()

    account = "jetstream: { max_file: 8MB, max_bytes_required: true }"
    config = f"accounts {{ A: {{ {account}, users: [{{ user: me, password: {SECRET} }}] }} }}"
    with Nats(tmp_path, 1, config) as nats:
        url = nats.url.replace("//", f"//me:{SECRET}@")
        with pytest.raises(StartupError, match="--nats-max-bytes"):
            use(url)
        small, large, lowered = (asyncio.run(fill(n * 2**20)) for n in (2, 8, 1))
    assert 0 < small < large == lowered


def test_a_delete_that_nats_fails_is_not_taken_for_done(tmp_path):
    async def main():
        store = JetStreamStore(Options(store=nats.url))
        await store.open()
        try:
            sessions = store.layout.sessions
            gone, kept = (Header("me", id, id * 32, True, b"") for id in "ab")
            for header in (gone, kept):
                await store.create(header, None, 10)
            seq = (await sessions.last("header.me.a")).seq
            await store.delete(gone)
            await sessions.remove(seq)  # As when a request is sent again.
            config = (await sessions.call("INFO", {}))["config"]
            await sessions.call("UPDATE", config | {"deny_delete": True})
            with pytest.raises(Unavailable, match="not permitted"):
                await store.delete(kept)
            assert await store.page("me", "", 10) == [kept]
        finally:
            await store.close()

    with Nats(tmp_path, 1) as nats:
        asyncio.run(main())


def test_a_lone_node_refuses_what_it_cannot_give(tmp_path):
    with Nats(tmp_path, 1) as nats:
        with pytest.raises(StartupError, match="secure connection"):
            use(nats.url.replace("nats:", "tls:"))
        with pytest.raises(StartupError, match="replicas"):
            use(nats.url, nats_replicas=3)


def test_a_nats_that_is_absent_or_has_no_jetstream_is_named(tmp_path):
    url = f"nats://127.0.0.1:{free_ports(1)[0]}"
    with pytest.raises(StartupError, match=f"can't connect to NATS at {url}"):
        use(url, nats_wait=0.1)
    with Nats(tmp_path, 1, jetstream=False) as nats, pytest.raises(StartupError, match="enabled"):
        use(nats.url, nats_wait=0.1)


def test_without_the_extra_the_message_says_what_to_install():
    url = f"nats://me:{SECRET}@127.0.0.1:{free_ports(1)[0]}"
    refused = serve("--store", url, prelude="sys.modules['nats'] = None; ")
    assert refused.returncode == 1
    assert 'pip install ".[cluster]"' in refused.stderr
    assert SECRET not in refused.stderr and "Traceback" not in refused.stderr
