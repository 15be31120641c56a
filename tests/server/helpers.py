"""What the server's tests and benchmarks share."""

import json
import sqlite3
import time
from contextlib import closing

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import ConnectionClosed

from nestrack import Tracker, simulate

SMALL = {"model": "dpf-2d", "seed": 1, "filter": {"kind": "bootstrap", "particles": 100}}
PLAIN = SMALL | {"recovery": False, "gate": 0, "tuning": {"proposal": "prior"}}


def rows(count, model="dpf-2d", seed=0):
    """Return simulated rows with `seq` from 1."""
    drawn = simulate(model, count, seed=seed)
    return [{"seq": n, "t": row["t"], "values": row["values"]} for n, row in enumerate(drawn, 1)]


def expected(settings, some):
    """Return the replies of a tracker that no server, store or restart has touched."""
    tracker = Tracker.from_settings(settings)
    return [tracker.update(row) for row in some]


def post(server, session, body):
    response = server.http.post(f"/v1/sessions/{session}/observations", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def history(server, session, route="estimates"):
    items, after = [], 0
    while after is not None:
        response = server.http.get(f"/v1/sessions/{session}/{route}", params={"after": after})
        assert response.status_code == 200, response.text
        items += response.json()["items"]
        after = response.json()["next"]
    return items


def assert_events(server, session, replies):
    """Check that the feed has the events of these replies, each once and with no gap."""
    caused = [event for reply in replies for event in reply.get("events", ())]
    assert history(server, session, "events") == caused
    assert [event["event"] for event in caused] == list(range(1, len(caused) + 1))
    return caused


def stream(server, session, **options):
    """Return an open stream, past its `ready`."""
    socket = server.socket(f"/v1/sessions/{session}/stream", **options).__enter__()
    assert receive(socket)["type"] == "ready"
    return socket


def receive(socket):
    return json.loads(socket.recv(60))


def ask(socket, frame):
    socket.send(frame if isinstance(frame, str | bytes) else json.dumps(frame))
    return receive(socket)


def ending(socket):
    """Return the code of the error that ends a socket, and the code that it closes with."""
    error = receive(socket)
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(60)
    return error["code"], closed.value.rcvd.code


def refusal(response):
    """Return the status and code of a well-formed problem document."""
    assert response.headers["content-type"] == "application/problem+json", response.text[:300]
    problem = response.json()
    assert problem["status"] == response.status_code and problem["title"] and problem["detail"]
    return response.status_code, problem["code"]


def metric(server, name, **labels):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def resident_bytes(server):
    return psutil.Process(server.pid).memory_info().rss


def sql(server, statement, *values):
    """Run a statement on the server's SQLite file."""
    with closing(sqlite3.connect(server.store / "nestrack.db", timeout=60)) as db, db:
        return db.execute(statement, values).fetchall()
