"""Real servers on real NATS nodes, and clients that keep them under load."""

import json
import random
import re
import signal
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import httpx
from websockets.exceptions import WebSocketException

from nestrack import simulate
from tests.cluster.nodes import wait_for
from tests.server.helpers import assert_events
from tests.servers import Server

KEYS = ["first-key", "second-key"]
# Small, and with every controller on, so that a take-over has all kinds of state to restore.
SETTINGS = {
    "model": "dpf-2d",
    "seed": 5,
    "filter": {"kind": "la-dpf", "outer": 12, "inner": 5, "candidates": 2},
    "alerts": {"high": {"when": "z > 0", "chance": 0.6}},
}


def metric(server, name):
    text = server.http.get("/metrics").text
    return sum(map(float, re.findall(rf"^nestrack_{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE)))


def history(server, id):
    items, after = [], 0
    while after is not None:
        response = server.http.get(f"/v1/sessions/{id}/estimates?after={after}&limit=1000")
        assert response.status_code == 200, response.text
        items += response.json()["items"]
        after = response.json()["next"]
    return items


def observe(server, id, rows):
    response = server.http.post(f"/v1/sessions/{id}/observations", json=rows)
    assert response.status_code == 200, response.text
    return response.json()


def readings(source="a", seed=0):
    """Yield rows for ever. They have no time, so that any interleaving of sources is valid."""
    for seq, row in enumerate(simulate("dpf-2d", None, seed=seed), 1):
        yield {"source": source, "seq": seq, "values": row["values"]}


def start_all(servers):
    with ThreadPoolExecutor(len(servers) or 1) as pool:
        list(pool.map(Server.start, servers))


class Cluster:
    """Two servers with two keys."""

    def __init__(self, folder, nats):
        self.nats = nats
        flags = ["--store", nats.url, "--checkpoint-rows", "60", "--threads", "1"]
        flags += ["--max-sessions", "12", "--max-body", "4M"]
        self.servers = [Server(folder / name, *flags, keys=KEYS) for name in "ab"]

    def revive(self):
        """Bring everything up."""
        self.nats.heal()
        for server in self.servers:
            if server.process and server.process.poll() is None:
                server.process.send_signal(signal.SIGCONT)
        start_all([s for s in self.servers if not s.process or s.process.poll() is not None])
        self.wait_until_whole()

    def heal(self):
        """Bring everything up, with no sessions."""
        self.revive()
        server = self.servers[0]
        for headers in map(server.headers, KEYS):
            for item in server.http.get("/v1/sessions", headers=headers).json()["items"]:
                server.http.delete(f"/v1/sessions/{item['id']}", headers=headers)
        wait_for(lambda: self.loads() == [0, 0], "the sessions to be given up")

    def wait_until_whole(self):
        for server in self.servers:
            wait_for(lambda s=server: s.http.get("/readyz").status_code == 200, "readiness")
            wait_for(lambda s=server: metric(s, "cluster_servers") == 2, "both servers")

    def loads(self):
        return [metric(server, "sessions_owned") for server in self.servers]

    def place(self, id, **settings):
        """Create the only session, and return its owner and the other server."""
        usual = {
            name: x for name, x in SETTINGS.items() if name != "alerts" or "model" not in settings
        }
        self.servers[0].create(id=id, **usual | settings)
        assert self.servers[0].http.get(f"/v1/sessions/{id}").status_code == 200
        loads = self.loads()
        assert sorted(loads) == [0, 1]
        return self.servers if loads[0] else self.servers[::-1]

    def kill(self):
        for server in self.servers:
            if server.process:
                server.kill()


class _Client(threading.Thread):
    """Keeps a socket open, going on to the next of `servers` whenever it is lost."""

    def __init__(self, servers, id):
        super().__init__(daemon=True)
        self.id, self.replies, self.connections = id, [], 0
        self._servers = servers
        self._stopping = self._abandoned = False
        self._failure = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, kind, *_):
        self._stopping, self._abandoned = True, kind is not None
        self.join(90)
        self._abandoned = True
        if kind is None:
            assert not self.is_alive(), "the client never finished"
            if self._failure:
                raise self._failure

    def advance(self, count=30):
        """Wait for `count` more replies, and return how many seconds that took."""
        start, goal = time.monotonic(), len(self.replies) + count
        wait_for(lambda: self._failure or len(self.replies) >= goal, "replies")
        if self._failure:
            raise self._failure
        return time.monotonic() - start

    def run(self):
        while not self._finished():
            server = self._servers[self.connections % len(self._servers)]
            self.connections += 1
            try:
                with server.socket(self._path(), close_timeout=1) as socket:
                    self._converse(socket)
            except (OSError, WebSocketException, httpx.TransportError):
                time.sleep(0.1)
            except Exception as error:
                self._failure = error
                return

    def _read(self, socket, timeout):
        """Return a frame, or None if none comes in time."""
        try:
            frame = json.loads(socket.recv(timeout))
        except TimeoutError:
            return None
        if isinstance(frame, dict) and frame["type"] == "error":
            assert frame["code"] == "unavailable", frame
            raise ConnectionError
        return frame


class Producer(_Client):
    """Sends frames of a few rows ahead of their replies, and resends what is unanswered.

    After a reconnection it also resends its last answered rows, whose replies must not change.
    """

    def __init__(self, servers, id, source="a", seed=0):
        super().__init__(servers, id)
        self.rows, self.arrivals = [], []
        self._source = readings(source, seed)
        self._random = random.Random(seed)

    def _path(self):
        return f"/v1/sessions/{self.id}/stream"

    def _finished(self):
        return self._abandoned or (self._stopping and len(self.replies) == len(self.rows))

    def _converse(self, socket):
        assert self._read(socket, None)["type"] == "ready"
        sent, frames, due = max(len(self.replies) - 3, 0), deque(), 0
        while not self._finished():
            if len(frames) < 4 and time.monotonic() >= due:
                end = sent + self._random.randint(1, 6)
                if not self._stopping:
                    self.rows += [next(self._source) for _ in range(end - len(self.rows))]
                if rows := self.rows[sent:end]:
                    socket.send(json.dumps(rows))
                    frames.append(sent)
                    sent += len(rows)
                due = time.monotonic() + self._random.uniform(0, 0.1)
            replies = self._read(socket, max(due - time.monotonic(), 0) if len(frames) < 4 else 0.1)
            for place, reply in enumerate(replies or (), frames.popleft() if replies else 0):
                if place < len(self.replies):
                    assert reply == self.replies[place]
                else:
                    self.arrivals.append(time.monotonic())
                    self.replies.append(reply)


class Watcher(_Client):
    """Follows a session from its start, resuming by index."""

    def _path(self):
        return f"/v1/sessions/{self.id}/watch?after={len(self.replies)}"

    def _finished(self):
        return self._stopping

    def _converse(self, socket):
        while not self._finished():
            if reply := self._read(socket, 0.1):
                self.replies.append(reply)


def assert_exact(server, single, *producers):
    """Check that a session has each answered row once, with the reply of a single server."""
    id = producers[0].id
    pairs = [pair for each in producers for pair in zip(each.rows, each.replies, strict=True)]
    pairs.sort(key=lambda pair: pair[1]["index"])
    rows, replies = map(list, zip(*pairs, strict=True))
    assert [reply["index"] for reply in replies] == list(range(1, len(rows) + 1))
    assert history(server, id) == replies
    assert_events(server, id, replies)
    assert observe(single, single.create(**SETTINGS), rows) == replies
    return replies
