"""What real brokers do: retain, overflow, refuse, and throw a client out.

The bridges run in this process, so that they start at once and their pauses can be short.
"""

import asyncio
import signal
import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from nestrack_server.bridge import broker as brokers
from nestrack_server.bridge import relay
from nestrack_server.cli.bridge import usual_client_id
from tests.bridge.processes import Device, Mosquitto, in_process
from tests.server.helpers import eventually

FLEET = {"model": "constant-velocity", "fleet": {}}
PUBLISH = "--publish", "cars/{key}/estimate"
OPEN = "allow_anonymous true"


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(brokers, "_PAUSES", (0.1,))


def index(server, id):
    return server.http.get(f"/v1/sessions/{id}").json()["index"]


def bridged(server, url, id, *flags, topic="cars/+/gps"):
    return in_process("bridge", url, "--url", server.url, "--session", id, "--topic", topic, *flags)


def positions(count, **fields):
    return [(f"cars/{n}/gps", {"zx": n, **fields}) for n in range(count)]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_retained_messages_count_once_despite_a_restart_amid_them(
    protocol, server, tmp_path, monkeypatch
):
    id, flags = server.create(**FLEET), ("--protocol", protocol)
    with Mosquitto(tmp_path) as broker, Device(broker) as device:
        device.send_all(positions(300), retain=True)
        with monkeypatch.context() as deaf:
            deaf.setattr(relay.Relay, "_receive", lambda *_: None)
            with bridged(server, broker.url, id, *flags) as first:
                first.says("Subscribed")
        with bridged(server, broker.url, id, *flags) as second:
            second.says("Subscribed")
            device.send("cars/last/gps", {"zx": 0})
            eventually(lambda: index(server, id) > 300)
    assert index(server, id) == 301


def test_more_retained_topics_than_the_queue_holds_crowd_nothing_out(server, tmp_path):
    id = server.create(**FLEET)
    with Mosquitto(tmp_path, OPEN, "max_queued_messages 50") as broker, Device(broker) as device:
        device.send_all(positions(200, t=0), retain=True)
        with bridged(server, broker.url, id):
            eventually(lambda: index(server, id) == 200)
        device.send_all(positions(40, t=1))
        with bridged(server, broker.url, id) as running:
            running.says("Subscribed")
            device.send_all(positions(40, t=2))
            eventually(lambda: index(server, id) == 280)
    assert "80 messages: 80 estimates, 0 repeated" in running.output


def test_a_bridge_that_stops_waits_for_a_slow_broker_to_read_all(server, tmp_path):
    resumed = threading.Event()

    def resume():
        resumed.set()
        broker.process.send_signal(signal.SIGCONT)

    with Mosquitto(tmp_path) as broker:
        with bridged(server, broker.url, server.create(**FLEET)) as running:
            running.says("Subscribed")
            broker.process.send_signal(signal.SIGSTOP)
            threading.Timer(0.5, resume).start()
        assert resumed.is_set()


@pytest.mark.parametrize(
    ("line", "protocol", "cause", "is_heard"),
    [
        ("retain_available false", "5", "--retain has no effect", True),
        ("max_packet_size 150", "5", "the broker takes 150", False),
        ("max_qos 0", "5", "only QoS 0", True),
        ("max_qos 0", "3.1.1", "only QoS 0", True),
        ("message_size_limit 100", "5", "unpublished", False),
        ("retain_available false", "3.1.1", "may not allow --retain", False),
        ("max_packet_size 150", "3.1.1", "closes the connection at such a message", False),
    ],
)
def test_an_estimate_that_the_broker_refuses_stops_no_tracking(
    line, protocol, cause, is_heard, server, tmp_path
):
    id, flags = server.create(**FLEET), (*PUBLISH, "--retain", "--protocol", protocol)
    with (
        Mosquitto(tmp_path, OPEN, line) as broker,
        Device(broker) as device,
        bridged(server, broker.url, id, *flags) as running,
    ):
        running.says("Subscribed")
        device.send_all(positions(30, t=0), qos=int("max_qos" not in line))
        running.says(cause)
        eventually(lambda: index(server, id) == 30)
        assert len(device.hear(30 * is_heard)) == 30 * is_heard
    assert "--client-id" not in running.output


def test_two_bridges_with_one_id_say_so(server, tmp_path):
    id = server.create(**FLEET)
    with (
        Mosquitto(tmp_path) as broker,
        bridged(server, broker.url, id) as one,
        bridged(server, broker.url, id),
    ):
        one.says("give each bridge its own --client-id")


def test_the_default_client_id_is_that_of_earlier_releases():
    assert (
        usual_client_id("http://127.0.0.1:8000", "cars", ["cars/+/gps"])
        == "nestrack6fe70bdb130e796"
    )


def test_a_subscription_that_the_acl_forbids_is_noticed(server, tmp_path, monkeypatch):
    monkeypatch.setattr(relay, "_SILENT_SECONDS", 0.1)
    (tmp_path / "acl").write_text("topic read other/#\n")
    with (
        Mosquitto(tmp_path, OPEN, f"acl_file {tmp_path}/acl") as broker,
        bridged(server, broker.url, server.create(**FLEET)) as running,
    ):
        running.says("the broker's ACL")


@contextmanager
def doorman(port, answer):
    """A proxy that shows a connection's first bytes to `answer`, which may end it with its own."""

    async def copy(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def admit(reader, writer):
        if (refusal := answer(first := await reader.read(65536))) is not None:
            writer.write(refusal)
            return writer.close()
        back, on = await asyncio.open_connection("127.0.0.1", port)
        on.write(first)
        return await asyncio.gather(copy(reader, on), copy(back, writer))

    async def serve():
        async with await asyncio.start_server(admit, sock=listening):
            await asyncio.to_thread(done.wait)

    listening, done = socket.create_server(("127.0.0.1", 0)), threading.Event()
    address = f"127.0.0.1:{listening.getsockname()[1]}"
    (thread := threading.Thread(target=asyncio.run, args=[serve()])).start()
    try:
        yield address
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""])
def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(refusal, server, tmp_path):
    id = server.create(**FLEET)
    with (
        Mosquitto(tmp_path) as broker,
        Device(broker) as device,
        doorman(broker.port, lambda first: refusal if b"MQTT\x05" in first else None) as address,
        bridged(server, address, id, *PUBLISH) as running,
    ):
        running.says("Subscribed")
        device.send("cars/van/gps", {"t": 0, "zx": 1})
        assert device.hear(1)[0][0] == "cars/van/estimate"


def test_a_websockets_url_keeps_its_query(server):
    seen = []
    with (
        doorman(0, lambda first: seen.append(first) or b"") as address,
        bridged(server, f"ws://{address}/in?token=a%20b", server.create(**FLEET)) as running,
    ):
        running.says("trying again")
    assert seen[0].startswith(b"GET /in?token=a%20b HTTP") and "token" not in running.output


def test_two_phones_of_one_user_are_told_apart_on_request(server, tmp_path):
    fix = {"_type": "location", "t": "u", "tst": 1_900_000_000, "lat": 48.1, "lon": 11.5}
    with Mosquitto(tmp_path) as broker, Device(broker) as device:
        device.send_all([("own/ann/phone", fix), ("own/ann/pad", fix | {"lat": 48})], retain=True)
        one, two = (server.create(model="gps", fleet={}) for _ in range(2))
        with bridged(server, broker.url, one, topic="own/+/+") as running:
            running.says("add --key-levels 1,2")
        with bridged(server, broker.url, two, "--key-levels", "1,2", topic="own/+/+"):
            eventually(lambda: index(server, two) == 2)
    members = server.http.get(f"/v1/sessions/{two}/members").json()["items"]
    assert {x["key"]: x["latest"]["t"] for x in members} == {"ann/pad": 1.9e9, "ann/phone": 1.9e9}
