"""The bridge between a real broker and a real server."""

import signal
import subprocess
import time

import pytest
import trustme

from nestrack import NestrackError, Tracker
from nestrack_server.bridge.topics import Topics
from tests.bridge.processes import Device, Mosquitto, bridge, free_port, program
from tests.server.helpers import eventually, history
from tests.servers import Server

FLEET = {"model": "constant-velocity", "seed": 1, "fleet": {}}
PUBLISH = "--publish", "cars/{key}/estimate"


def index(server, id):
    return server.http.get(f"/v1/sessions/{id}").json()["index"]


def test_messages_become_rows_and_estimates_and_bad_ones_are_counted(server, tmp_path):
    id, tracker = server.create(**FLEET), Tracker.from_settings(FLEET)
    first = {"Timestamp": "2030-01-01T00:00:00Z", "ZX": "1.5", "zy": 2, "driver": "Ann", "seq": 4}
    with (
        Mosquitto(tmp_path) as broker,
        Device(broker) as device,
        bridge(broker.url, server.url, id, *PUBLISH).start().says("Subscribed") as running,
    ):
        device.send("cars/van 1/gps", first)
        for bad in (b"\xff\xfe", b'{"t": 1, "zx"', b"[1]", {"speed": 3}, {"t": 1, "zx": "far"}):
            device.send("cars/van 1/gps", bad)
        device.send("cars//gps", {"t": 1, "zx": 1})
        device.send("cars/van 1/gps", {"t": 5, "zx": 1})
        device.send("cars/van 1/gps", first)
        device.send("cars/船/gps", [{"t": 0, "zx": 3}, {"t": 1, "values": {"zy": 4}}])
        heard = device.hear(4)
        assert running.stop() == 0
    rows = [
        {"key": "van 1", "t": first["Timestamp"], "values": {"zx": 1.5, "zy": 2}, "seq": 4},
        {"key": "船", "t": 0, "values": {"zx": 3}},
        {"key": "船", "t": 1, "values": {"zy": 4}},
    ]
    expected = [(f"cars/{row['key']}/estimate", tracker.update(row)) for row in rows]
    assert heard == [expected[0], *expected]
    assert "10 messages: 3 estimates, 1 repeated, 1 refused, 6 unreadable" in running.output


def test_each_message_counts_once_whatever_restarts(tmp_path):
    """The messages have no time, and some are alike, so only their delivery tells them apart."""
    sent = []
    with Server(tmp_path) as server, Mosquitto(tmp_path) as broker, Device(broker) as device:
        id = server.create(**FLEET)

        def send(count):
            for _ in range(count):
                sent.append({"key": "ab"[len(sent) % 2], "values": {"zx": len(sent) // 6}})
                device.send(f"cars/{sent[-1]['key']}/gps", sent[-1]["values"])

        def caught_up():
            eventually(lambda: index(server, id) >= len(sent))

        with bridge(broker.url, server.url, id, *PUBLISH).start().says("Subscribed") as running:
            send(5)
            caught_up()
            server.kill()
            send(30)
            server.start()
            caught_up()

            broker.stop()
            broker.start()
            send(5)
            caught_up()

            # The server takes these rows, but the bridge dies before it hears so.
            server.process.send_signal(signal.SIGSTOP)
            send(10)
            time.sleep(0.5)
            running.process.send_signal(signal.SIGSTOP)
            server.process.send_signal(signal.SIGCONT)
            eventually(lambda: index(server, id) > len(sent) - 10)
            running.stop(signal.SIGKILL)
            send(5)
            running.start()
            caught_up()
            assert running.stop() == 0 and " 0 repeated" not in running.output
        tracker = Tracker.from_settings(FLEET)
        means = [tracker.update(row)["mean"] for row in sent]
        assert [estimate["mean"] for estimate in history(server, id)] == means


def test_tls_and_credentials(server, tmp_path):
    authority, passwords = trustme.CA(), tmp_path / "passwords"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", passwords, "ann", "s3cret"], check=True
    )
    lines = f"certfile {tmp_path}/own", f"keyfile {tmp_path}/own", f"password_file {passwords}"
    id, trust = server.create(**FLEET), ("--ca-file", tmp_path / "ca.pem")

    def log_in(client):
        client.tls_set(str(tmp_path / "ca.pem"))
        client.username_pw_set("ann", "s3cret")

    with Mosquitto(tmp_path, *lines) as broker, Device(broker, log_in) as device:
        url = broker.url.replace("mqtt://", "mqtts://ann:wrong@")
        for flags, cause in (((), "isn't trusted"), (trust, "refuses the connection")):
            with bridge(url, server.url, id, *flags) as refused:
                assert refused.wait() == 1 and cause in refused.output
                assert "wrong" not in refused.output
        flags = *trust, *PUBLISH, "--by", "plate", "--stamp"
        env = {"NESTRACK_MQTT_PASSWORD": "s3cret"}
        with (
            bridge(url.replace(":wrong", ""), server.url, id, *flags, env=env)
            .start()
            .says("Subscribed")
        ):
            device.send("cars/any/gps", {"plate": "a/#", "zx": 1})
            ((topic, estimate),) = device.hear(1)
    assert (topic, estimate["key"]) == ("cars/a%2F%23/estimate", "a/#") and estimate["t"] > 1e9


def test_a_broker_that_asks_for_a_certificate_takes_the_right_one_alone(server, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, issuer in (("own", authority), ("stranger", trustme.CA())):
        issued = issuer.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    files = [str(tmp_path / name) for name in ("ca.pem", "own.pem", "own.key")]
    lines = map("{} {}".format, ("cafile", "certfile", "keyfile"), files)
    id, trust = server.create(**FLEET), ("--ca-file", files[0])

    def shown(name):
        return *trust, "--cert", tmp_path / f"{name}.pem", "--cert-key", tmp_path / f"{name}.key"

    with (
        Mosquitto(tmp_path, *lines, "require_certificate true", "allow_anonymous true") as broker,
        Device(broker, lambda client: client.tls_set(*files)) as device,
    ):
        url = broker.url.replace("mqtt://", "mqtts://")
        for flags in (trust, shown("stranger")):
            with bridge(url, server.url, id, *flags) as refused:
                assert refused.wait() == 1 and "--cert" in refused.output
        with bridge(url, server.url, id, *shown("own"), *PUBLISH).start().says("Subscribed"):
            device.send("cars/van/gps", {"t": 0, "zx": 1})
            assert device.hear(1)[0][0] == "cars/van/estimate"


def test_websockets_and_one_target(server, tmp_path):
    id, port = server.create(model="growth"), free_port()
    lines = f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"
    with Mosquitto(tmp_path, *lines, "allow_anonymous true") as broker, Device(broker) as device:
        flags = "--one-target", "--publish", "cars/all/estimate"
        with bridge(f"ws://127.0.0.1:{port}", server.url, id, *flags).start().says("Subscribed"):
            device.send("cars/a/gps", {"y": 1})
            assert device.hear(1)[0][1]["index"] == 1


def test_many_things_are_not_tracked_as_one(server, tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        bridge(broker.url, server.url, server.create(model="growth")) as refused,
    ):
        assert refused.wait() == 1 and "is no fleet" in refused.output


@pytest.mark.parametrize(
    ("topic", "publish"),
    [("a/#", "a/{key}/out"), ("a/+/+", "a/{key}/out"), ("a+", None), ("a", "b/+")],
)
def test_topics_that_would_loop_or_are_malformed_are_refused(topic, publish):
    with pytest.raises(NestrackError):
        Topics([topic], publish)


def test_the_key_is_at_the_first_plus_also_in_a_shared_subscription():
    assert Topics(["$share/all/a/+/+/#"], None).key_in("a/b/c/d/e") == "b"
