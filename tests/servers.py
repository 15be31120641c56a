"""Start real `nestrack serve` processes, on loopback, for tests and benchmarks.

with Server(tmp_path, "--max-rows", "100", keys=["secret"]) as server:
    session = server.create(model="dpf-2d")
    server.http.get(f"/v1/sessions/{session}")
    with server.socket(f"/v1/sessions/{session}/stream") as socket: ...
    server.kill(); server.start()      # the same store and port
"""

import asyncio
import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import httpx
from anyio.from_thread import start_blocking_portal
from websockets.asyncio import client as asyncio_client
from websockets.sync.client import connect

from tests.forks import ForkedCommand

_INHERITED = ("NESTRACK_CACHE", "NESTRACK_RECORDINGS")


class Server:
    """A server with its store in `folder`/store, unless the flags give another `--store`.

    In a test it is a fork, unless it has an `env` of its own, which may bear on its imports.
    """

    def __init__(self, folder, *flags, keys=(), env=None, port=0):
        self.folder = Path(folder)
        self.store = self.folder / "store"
        self.flags = [str(flag) for flag in flags]
        self.key = keys[0] if keys else None
        self.env = ({"NESTRACK_API_KEYS": ",".join(keys)} if keys else {}) | (env or {})
        self._forks = "PYTEST_CURRENT_TEST" in os.environ and not env
        self.port = port
        self.process = self.url = self.ws_url = self.http = None
        self._lines = []

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.kill()

    @property
    def pid(self):
        return self.process.pid

    @property
    def output(self):
        """Everything that the server has printed or logged, over all its starts."""
        return "".join(self._lines)

    def workers(self):
        """Return the process id of each worker, as of its latest start."""
        found = dict(re.findall(r"Worker (\d+) is serving, as process (\d+)", self.output))
        return [int(found[number]) for number in sorted(found, key=int)]

    def start(self, timeout=280):
        """Return once the server is ready; raise RuntimeError with its output if it never is."""
        self.folder.mkdir(parents=True, exist_ok=True)
        env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("NESTRACK_") or name in _INHERITED
        }
        if "PYTHONPATH" in env:  # The server runs in another folder.
            paths = env["PYTHONPATH"].split(os.pathsep)
            env["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths))
        words = ["serve", "--port", str(self.port), "--store", str(self.store), *self.flags]
        self.process = (ForkedCommand if self._forks else _new_command)(
            words, env | self.env, self.folder
        )
        self.url, settled = None, threading.Event()
        self._reader = threading.Thread(target=self._read, args=(settled,), daemon=True)
        self._reader.start()
        if not settled.wait(timeout) or self.url is None:
            self.kill()
            raise RuntimeError(f"the server did not start:\n{self.output}")
        self.port = int(self.url.rpartition(":")[2])
        self.ws_url = "ws" + self.url.removeprefix("http")
        self.http = httpx.Client(
            base_url=self.url, headers=self.headers(), timeout=120, trust_env=False, verify=False
        )
        return self

    def _read(self, settled):
        with self.process.stdout as lines:
            for line in lines:
                self._lines.append(line)
                if match := re.search(r"The dashboard is at (\S+)/$", line):
                    self.url = match[1]
                    settled.set()
        settled.set()

    def stop(self, number=signal.SIGTERM):
        """Signal the server, wait for it to end, and return its exit status."""
        if self.process.poll() is None:
            self.process.send_signal(number)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            self._reader.join(10)

    def kill(self):
        """End the server as `kill -9` does."""
        self.stop(signal.SIGKILL)

    def headers(self, key=None):
        key = key or self.key
        return {"Authorization": f"Bearer {key}"} if key else {}

    def create(self, **settings):
        """Create a session and return its id."""
        response = self.http.post("/v1/sessions", json=settings)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def socket(self, path, key=None, **options):
        """Open a blocking WebSocket."""
        defaults = {"additional_headers": self.headers(key), "max_size": None, "open_timeout": 120}
        opener = _TlsSocket if self.ws_url.startswith("wss") else connect
        return opener(self.ws_url + path, proxy=None, compression=None, **defaults | options)


def _new_command(words, env, cwd):
    return subprocess.Popen(
        [sys.executable, "-m", "nestrack_server.cli", *words],
        env=env,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )


class _TlsSocket:
    """A blocking WebSocket that reads and writes on one thread.

    `websockets.sync` reads on one and writes on another, which OpenSSL doesn't allow: on a busy
    machine it loses about one TLS connection in 700.
    """

    def __init__(self, url, **options):
        with ExitStack() as stack:
            self._portal = stack.enter_context(start_blocking_portal())
            opening = self._portal.wrap_async_context_manager(
                asyncio_client.connect(url, **options)
            )
            self._socket = stack.enter_context(opening)
            self.close = stack.pop_all().close

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def send(self, frame):
        self._portal.call(self._socket.send, frame)

    def recv(self, timeout=None):
        return self._portal.call(lambda: asyncio.wait_for(self._socket.recv(), timeout))
