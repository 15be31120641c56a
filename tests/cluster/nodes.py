"""Start real `nats-server` processes on loopback, for tests and benchmarks."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx


def wait_for(condition, what, seconds=90):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return value


def free_ports(count):
    """Return ports below the range that the system hands out, so that a restart finds them free."""
    start = 10_000 + time.monotonic_ns() // 1000 % 20_000
    ports = []
    for port in range(start, start + 2000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise RuntimeError("no free ports")


class Node:
    """One process, whose configuration must have it listen on `port` and report on `monitor`."""

    def __init__(self, folder, name, port, monitor, config, env=None):
        self.name, self.port, self.monitor = name, port, monitor
        self.folder = Path(folder) / name
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "nats.conf").write_text(config)
        self.env = env
        self.process = None

    def start(self):
        program = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
        with (self.folder / "nats.log").open("ab") as log:
            self.process = subprocess.Popen(
                [program, "-c", "nats.conf"], cwd=self.folder, env=self.env, stdout=log, stderr=log
            )

    def kill(self):
        if self.process:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait()

    def report(self, path):
        """Return a page of the monitoring port, or None unless it answers 200."""
        assert self.process.poll() is None, (self.folder / "nats.log").read_text()
        try:
            response = _HTTP.get(f"http://127.0.0.1:{self.monitor}/{path}")
        except httpx.TransportError:
            return None
        return json.loads(response.text) if response.status_code == 200 else None


_HTTP = httpx.Client(trust_env=False, verify=False)


class Nats:
    """A JetStream cluster of `size` nodes that sync every write; `extra` is more configuration."""

    def __init__(self, folder, size=3, extra="", sync="always", jetstream=True):
        ports = free_ports(3 * size)
        routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports[2::3])
        self.nodes = []
        for number in range(size):
            port, monitor, route = ports[3 * number : 3 * number + 3]
            lines = [f"server_name: n{number}", f"listen: 127.0.0.1:{port}"]
            lines += [f"http: 127.0.0.1:{monitor}", extra]
            if jetstream:
                lines.append(f'jetstream {{ store_dir: ".", sync_interval: "{sync}" }}')
            if size > 1:
                lines.append(
                    f"cluster {{ name: c, listen: 127.0.0.1:{route}, routes: [{routes}] }}"
                )
            self.nodes.append(Node(folder, f"n{number}", port, monitor, "\n".join(lines)))

    @property
    def url(self):
        return "nats://" + ",".join(f"127.0.0.1:{node.port}" for node in self.nodes)

    def __enter__(self):
        try:
            self.heal()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for node in self.nodes:
            node.kill()

    def running(self):
        return [node for node in self.nodes if node.process and node.process.poll() is None]

    def heal(self):
        """Start the nodes that are down, and wait until all have caught up."""
        for node in set(self.nodes) - set(self.running()):
            node.start()
        for node in self.nodes:
            node.process.send_signal(signal.SIGCONT)
        wait_for(lambda: all(node.report("healthz") for node in self.nodes), "NATS")

    def streams(self):
        """Return the details of each stream, by name."""
        report = self.running()[0].report("jsz?streams=1&config=1")
        accounts = report.get("account_details", ())
        return {item["name"]: item for each in accounts for item in each.get("stream_detail", ())}

    def leader(self, stream):
        name = wait_for(lambda: self.streams()[stream]["cluster"].get("leader"), "a leader")
        return next(node for node in self.nodes if node.name == name)
