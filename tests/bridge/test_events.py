"""Events reach a webhook and a broker in order, and at least once, whatever fails."""

import base64
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

from nestrack_client import Client
from nestrack_server.bridge import events
from tests.bridge.processes import Device, Mosquitto, free_port, in_process
from tests.server.helpers import eventually

SECRET = "whsec_" + base64.b64encode(b"only for this test, and not secret").decode()
MODEL = {
    "initial": {"x": "normal(0, 9)"},
    "transition": {"x": "x + normal(0, 9)"},
    "observe": {"y": "normal(x, 0.1)"},
}
KEY = '<a>/"船"'


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    monkeypatch.setenv("NESTRACK_WEBHOOK_SECRET", SECRET)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(events, "_FIRST_PAUSE", 0.02)


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


def create(client, **settings):
    return client.create_session(MODEL, fleet={}, alerts={"high": {"when": "x > 0"}}, **settings)


def cause(session, count):
    """Each row turns the alert on or off."""
    done = session.info()["index"]
    session.send([{"key": KEY, "y": 5 * (-1) ** n} for n in range(done, done + count)])


class Receiver:
    """Answers with each of `answers` in turn, and then with 204. None is no answer at all."""

    def __init__(self, port, *answers):
        self.seen, self.taken, self.url = [], [], f"http://127.0.0.1:{port}/hook/t0ken"
        self._ended, receiver, answers = threading.Event(), self, list(answers)

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                event = Webhook(SECRET).verify(body, dict(self.headers))
                receiver.seen.append((event["event"], self.headers["webhook-id"]))
                if (status := answers.pop(0) if answers else 204) is None:
                    receiver._ended.wait()
                    return
                receiver.taken += [event] * (status == 204)
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", port), Handler)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *error):
        self._ended.set()
        self._server.shutdown()
        self._server.server_close()


def notify(receiver, client, session, *flags):
    return in_process("notify", receiver.url, "--url", client.url, "--session", session.id, *flags)


def numbers(receiver):
    """A repeat is allowed, as a loaded machine may answer too late."""
    return list(dict.fromkeys(event["event"] for event in receiver.taken))


def test_a_receiver_that_fails_hangs_and_restarts_gets_every_event_in_order(client):
    session, port = create(client), free_port()
    cause(session, 2)
    first = Receiver(port, 500, None, 302, 204, 429)
    with notify(first, client, session, "--timeout", "0.5") as running:
        with first:
            running.says("Event 2 was delivered")
        cause(session, 2)
        running.says("can't be reached")
        with Receiver(port) as second:
            eventually(lambda: 4 in numbers(second))
    assert (numbers(first), numbers(second)) == ([1, 2], [3, 4])
    assert first.taken[0] == next(session.events()) | {"session": session.id}
    assert first.taken[0]["key"] == KEY and "t0ken" not in running.output
    assert len({*first.seen, *second.seen}) == len({id for _, id in first.seen + second.seen}) == 4
    assert "no answer in 0.5 s" in running.output and running.status == 0


def test_the_position_outlives_the_command_but_not_its_session(client):
    session = create(client, id="positions")
    cause(session, 3)
    with Receiver(free_port(), 204, 204, 410) as receiver:
        with notify(receiver, client, session) as gone:
            gone.join(60)
        with notify(receiver, client, session):
            eventually(lambda: len(receiver.taken) == 3)
        session.delete()
        cause(session := create(client, id="positions"), 2)
        with notify(receiver, client, session, "--after", "1"):
            eventually(lambda: len(receiver.taken) == 4)
    assert gone.status == 1 and [number for number, _ in receiver.seen] == [1, 2, 3, 3, 2]
    assert receiver.seen[1] != receiver.seen[-1]


def test_the_bridge_publishes_events_also_those_from_before_it_started(client, tmp_path):
    cause(session := create(client), 1)
    flags = "--url", client.url, "--session", session.id, "--topic", "in/+"
    flags += "--publish-events", "out/{key}/{alert}"
    with (
        Mosquitto(tmp_path) as broker,
        Device(broker, hears="out/#") as device,
        in_process("bridge", broker.url, *flags) as running,
    ):
        running.says("Subscribed")  # A broker keeps nothing for a client that it has never seen.
        device.send("in/van", {"y": 3})
        heard = device.hear(2)
    assert [topic for topic, _ in heard] == ['out/<a>%2F"船"/high', "out/van/high"]
    assert [event for _, event in heard] == list(session.events())
