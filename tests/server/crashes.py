"""Kill a server while sessions stream, and hold every reply to that of an unbroken run."""

import itertools
import json
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from websockets.exceptions import WebSocketException

from nestrack import RowError, Tracker, simulate
from nestrack.model import builtin_spec, ring
from tests.algorithms.targets.scenes import AROUND_A_RADAR
from tests.server.helpers import assert_events, eventually, history, receive

_CONTROLLED = {
    "recovery": True,
    "gate": 1e-9,
    "late": 3,
    "tuning": {"proposal": "guided", "params": {"z_var": [0.1, 100]}},
}
_ALERTS = {"alerts": {"right": {"when": "x > 0", "chance": 0.8, "for": 1}}}
_NESTED = {"model": "dpf-2d", "ordering": {"policy": "exp3"}, **_CONTROLLED}
_SIZES = {"outer": 20, "inner": 5}
SESSIONS = {
    "bootstrap": {"model": "dpf-2d", "filter": {"particles": 200}, **_CONTROLLED, **_ALERTS},
    "dpf": _NESTED | {"filter": _SIZES, "ordering": {"policy": "hedge"}},
    "la-dpf": _NESTED | {"filter": _SIZES},
    "ea-rbpf": _NESTED | {"filter": _SIZES, "tuning": {"params": {"z_var": [0.1, 100]}}},
    "rbpf": {"model": "johansen-toy", "filter": {"outer": 20}},
    "mpf": {"model": ring(6), "filter": {"particles": 30}},
    "kalman": {"model": "constant-velocity", "filter": {}, "covariance": True, **_ALERTS},
}
_SEVERAL = {
    "gaussian-sum": {"model": "radar", "filter": {}, "targets": AROUND_A_RADAR, "late": 3} | _ALERTS
}
_FLEETS = {
    "fleet": {"model": "constant-velocity", "filter": {"kind": "auto"}, "fleet": {"idle": 60}}
    | _ALERTS,
    "sampled-fleet": SESSIONS["bootstrap"]
    | {"filter": {"kind": "bootstrap", "particles": 50}, "fleet": {"max": 6, "idle": 20}},
}
_AUTO = {"kind": "auto"}
_COMMON_CAUSE = builtin_spec("common-cause") | {"indices": {"k": 4}}
_BY_DEFAULT = {
    "linear": {"model": "constant-velocity", "filter": _AUTO},
    "switching": {"model": "dpf-2d", "filter": _AUTO | _SIZES, "quantiles": [0.1, 0.9]},
    "turning": {"model": "coordinated-turn", "filter": _AUTO, "late": 3, "lag": 2},
    "ukf": {"model": "coordinated-turn", "filter": {}, "innovations": True},
    "blocks": {"model": _COMMON_CAUSE, "filter": {"kind": "la-dpf", "outer": 4, "inner": 8}},
    "tables": {"model": "battery", "filter": _AUTO},
}
ALL = SESSIONS | _BY_DEFAULT | _SEVERAL | _FLEETS


def _troubled(model, targets, seed):
    """Yield rows for ever: some wild, some late, some refused, some withdrawn."""
    chance = random.Random(seed)
    for seq, row in enumerate(simulate(model, None, seed=seed, targets=targets), 1):
        values, t, luck = row["values"], row["t"], chance.random()
        if luck < 0.01:
            values = {name: value + 1000 for name, value in values.items()}
        elif luck < 0.03:
            t -= 1.5
        elif luck < 0.04:
            t -= 1000
        elif luck < 0.045:
            t += 1e5
        yield {"seq": seq, "t": t, "values": values} | (
            {"detections": row["detections"]} if targets else {}
        )


def _of_many(model, seed):
    """Yield a fleet's rows for ever. Members come and go, and some are heard far more often."""
    chance, members = random.Random(seed), {}
    for seq in itertools.count(1):
        key = seq // 40 + int(chance.expovariate(0.3))
        if key not in members:
            members[key] = _troubled(model, None, seed + key), seq / 10
        rows, start = members[key]
        row = next(rows)
        yield row | {"key": key, "seq": seq, "t": start + row["t"]}


def rows_for(settings, seed):
    if "fleet" in settings:
        return _of_many(settings["model"], seed)
    return _troubled(settings["model"], settings.get("targets"), seed)


class Producer:
    """Streams to one session, and after each break resends even some rows that were answered."""

    def __init__(self, server, kind, seed):
        settings = ALL[kind]
        self.settings = settings | {"seed": seed, "filter": {"kind": kind} | settings["filter"]}
        self.id = server.create(id=kind, **self.settings)
        self.rows, self.replies = [], []
        self.advanced = threading.Event()
        self._server = server
        self._source = rows_for(settings, seed)
        self._chance = random.Random(seed)

    def stream(self, finish=False):
        """Stream until the connection breaks; or with `finish`, until all is answered."""
        with self._server.socket(f"/v1/sessions/{self.id}/stream") as socket:
            ready = receive(socket)
            accepted = sum(reply["type"] == "estimate" for reply in self.replies)
            assert accepted <= ready["index"] <= len(self.rows), "an answered row was lost"
            sent = answered = max(0, len(self.replies) - self._chance.randrange(30))
            while not finish or answered < len(self.rows):
                while sent - answered < 40 and not (finish and sent == len(self.rows)):
                    end = sent + self._chance.choice([1, 1, 3, 25])
                    while len(self.rows) < end and not finish:
                        self.rows.append(next(self._source))
                    frame = self.rows[sent:end]
                    socket.send(json.dumps(frame))
                    sent += len(frame)
                for reply in receive(socket):
                    if answered < len(self.replies):
                        assert reply == self.replies[answered], "a resend got another reply"
                    else:
                        self.replies.append(reply)
                        self.advanced.set()
                    answered += 1

    def stream_until_killed(self):
        try:
            with suppress(WebSocketException, OSError, EOFError):
                self.stream()
        finally:
            self.advanced.set()

    def verify(self):
        self.stream(finish=True)
        tracker = Tracker.from_settings(self.settings)
        for row, reply in zip(self.rows, self.replies, strict=True):
            try:
                unbroken = tracker.update(row)
            except RowError as error:
                unbroken = {"type": "error", "seq": row["seq"]} | vars(error)
            assert json.dumps(reply, sort_keys=True) == json.dumps(unbroken, sort_keys=True)
        estimates = [reply for reply in self.replies if reply["type"] == "estimate"]
        assert history(self._server, self.id) == estimates
        assert [reply["index"] for reply in estimates] == list(range(1, len(estimates) + 1))
        if "alerts" in self.settings:
            assert_events(self._server, self.id, estimates)
        if tracker.fleet:
            path = f"/v1/sessions/{self.id}"
            assert self._server.http.get(f"{path}/members").json()["items"] == tracker.members()
            for key in {reply["key"] for reply in estimates[::50]}:
                page = self._server.http.get(f"{path}/estimates?key={key}").json()
                assert page["items"] == [reply for reply in estimates if reply["key"] == key]


def survive(server, kills, seed, longest=0.3, report=lambda kill, producers: None):
    """Kill and restart a running server `kills` times; check everything; return the producers.

    Of a server with workers, those are killed, one after another, and it restarts them itself.
    """
    chance = random.Random(seed)
    producers = [Producer(server, kind, seed + n) for n, kind in enumerate(ALL)]
    with ThreadPoolExecutor(len(producers)) as threads:
        for kill in range(kills):
            for producer in producers:
                producer.advanced.clear()
            streams = [threads.submit(producer.stream_until_killed) for producer in producers]
            # Every fifth kill may come while the sessions are being loaded; but not of workers,
            # whose successors would take the sockets that were still opening.
            if kill % 5 != 4 or server.workers():
                for producer in producers:
                    producer.advanced.wait(120)
            workers = server.workers()
            for pid in chance.sample(workers, len(workers)) or [server.pid]:
                time.sleep(chance.uniform(0, longest))
                os.kill(pid, signal.SIGKILL)
            if workers:
                eventually(lambda old=frozenset(workers): old.isdisjoint(server.workers()))
            for stream in streams:
                stream.result()
            if not workers:
                server.kill()
                server.start()
            report(kill + 1, producers)
    for producer in producers:
        producer.verify()
    return producers
