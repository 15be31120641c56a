"""The files in deploy/cluster, run as real processes with their addresses moved to loopback."""

import shutil
import subprocess
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import httpx
import yaml

from nestrack_client import Client
from nestrack_server.cluster.address import Address
from tests.cluster.cluster import KEYS, SETTINGS, metric, observe, readings, start_all
from tests.cluster.nodes import Node, free_ports, wait_for
from tests.external import unavailable
from tests.servers import Server

FOLDER = Path(__file__).resolve().parents[2] / "deploy" / "cluster"
SERVICES = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
NODES = ["nats-1", "nats-2", "nats-3"]
SERVERS = ["nestrack-1", "nestrack-2"]


def environment(service):
    return dict(item.split("=") for item in SERVICES[service]["environment"] if "=" in item)


def test_only_the_proxy_is_published_and_every_mounted_file_exists():
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["proxy"]
    assert "store" not in SERVICES["proxy"]["networks"]
    mounts = [mount.split(":")[0] for service in SERVICES.values() for mount in service["volumes"]]
    assert all((FOLDER / mount).is_file() for mount in mounts if mount.startswith("."))
    volumes = [mount for mount in mounts if not mount.startswith(".")]
    assert len(set(volumes)) == len(volumes) == 5
    for name in SERVERS:
        assert (FOLDER / SERVICES[name]["build"] / "Dockerfile").is_file()
        address = Address.parse(environment(name)["NESTRACK_STORE"])
        assert address.nodes == tuple(f"{node}:4222" for node in NODES)


def test_a_client_streams_through_the_proxy_while_a_server_stops(tmp_path, single):
    haproxy = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
    if not haproxy:
        unavailable("haproxy is not installed")
    addresses = [f"{node}:{port}" for node in NODES for port in (4222, 6222, 8222)]
    addresses += [*(f"{name}:8000" for name in SERVERS), "proxy:8000", "resolver:53"]
    ports = dict(zip(addresses, free_ports(len(addresses)), strict=True))

    def on_loopback(text, service):
        text = text.replace("0.0.0.0", service).replace('"/data"', '"."')
        text = text.replace("parse-resolv-conf", "nameserver unused resolver:53")
        for address, port in ports.items():
            text = text.replace(address, f"127.0.0.1:{port}")
        return text

    with ExitStack() as stack:
        nodes, servers = [], []
        for name in NODES:
            config = on_loopback((FOLDER / "nats.conf").read_text(), name)
            where = ports[f"{name}:4222"], ports[f"{name}:8222"]
            nodes.append(Node(tmp_path, name, *where, config, environment(name)))
            stack.callback(nodes[-1].kill)
            nodes[-1].start()
        config = tmp_path / "haproxy.cfg"
        config.write_text(on_loopback((FOLDER / "haproxy.cfg").read_text(), "proxy"))
        proxy = stack.enter_context(subprocess.Popen([haproxy, "-db", "-f", config]))
        stack.callback(proxy.kill)
        url = f"http://127.0.0.1:{ports['proxy:8000']}"
        http = stack.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=60))

        def readiness():
            assert proxy.poll() is None
            try:
                return http.get("/readyz")
            except httpx.TransportError:
                return None

        assert wait_for(readiness, "the proxy").json()["code"] == "unavailable"
        for name in SERVERS:
            store = on_loopback(environment(name)["NESTRACK_STORE"], name)
            port = ports[f"{name}:8000"]
            servers.append(Server(tmp_path / name, "--store", store, keys=KEYS, port=port))
            stack.callback(lambda server=servers[-1]: server.process and server.kill())
        start_all(servers)
        wait_for(lambda: readiness().status_code == 200, "the proxy to find a server")
        assert all(node.report("varz")["jetstream"]["config"]["sync_always"] for node in nodes)
        assert nodes[0].report("varz")["jetstream"]["config"]["max_storage"] == 100 * 2**30

        rows = [{"values": row["values"]} for row in islice(readings(), 100)]
        client = stack.enter_context(Client(url, api_key=KEYS[0]))
        session = client.create_session(**SETTINGS)
        replies = session.send(rows[:50])
        assert max(servers, key=lambda server: metric(server, "sessions_owned")).stop() == 0
        replies += session.send(rows[50:])
    expected = observe(single, single.create(**SETTINGS), rows)
    assert [(reply.index, reply.mean) for reply in replies] == [
        (reply["index"], reply["mean"]) for reply in expected
    ]
