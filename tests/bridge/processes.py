"""A real Mosquitto and real bridges, on loopback."""

import asyncio
import getpass
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from unittest.mock import patch

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from nestrack_server.cli import main
from tests.external import unavailable
from tests.server.helpers import eventually


def program(name):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    return shutil.which(name, path=path) or unavailable(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Process:
    process = None

    def __init__(self, command, env=None):
        self._command, self._env, self.output = [*map(str, command)], env or {}, ""

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *error):
        self.stop(signal.SIGKILL)

    def start(self):
        self.process = subprocess.Popen(
            self._command,
            env=os.environ | self._env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.output, self._reader = "", threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        return self

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.output += line

    def says(self, text, times=1):
        eventually(lambda: self.output.count(text) >= times or not self._reader.is_alive())
        assert self.output.count(text) >= times, self.output
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        status = self.process.wait(60)
        self._reader.join(10)
        return status


class Mosquitto(Process):
    """It keeps its sessions across restarts. `lines` are further configuration."""

    def __init__(self, folder, *lines):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        usual = [f"listener {self.port} 127.0.0.1", f"user {getpass.getuser()}"]
        usual += ["persistence true", f"persistence_location {folder}/", "set_tcp_nodelay true"]
        (folder / "broker.conf").write_text(
            "\n".join([*usual, *(lines or ["allow_anonymous true"])])
        )
        super().__init__([program("mosquitto"), "-c", folder / "broker.conf"])

    def start(self):
        return super().start().says(" running")


def bridge(broker_url, server_url, session, *flags, topic="cars/+/gps", env=None):
    command = [sys.executable, "-m", "nestrack_server.cli", "bridge", broker_url]
    return Process(
        [*command, "--url", server_url, "--session", session, "--topic", topic, *flags], env
    )


class _Command(threading.Thread):
    output, status = "", None

    def says(self, text, times=1):
        eventually(lambda: self.output.count(text) >= times or not self.is_alive())
        assert self.output.count(text) >= times, self.output

    def run(self):
        self.status = main(self.words)


@contextmanager
def in_process(*words):
    """Run `bridge` or `notify` on a thread, and stop it as a signal would."""
    command, stops = _Command(daemon=True), []
    command.words, module = [*map(str, words)], import_module(f"nestrack_server.cli.{words[0]}")

    def say(text):
        threading.current_thread().output += text + "\n"

    def on_signal(stop):
        stops.append(partial(asyncio.get_running_loop().call_soon_threadsafe, stop))

    with patch.multiple(module, say=say, on_signal=on_signal):
        command.start()
        eventually(lambda: stops or not command.is_alive())
        try:
            yield command
        finally:
            if command.is_alive():
                stops[0]()
            command.join(60)


class Device:
    """Publishes rows, and hears the estimates."""

    def __init__(self, broker, prepare=lambda client: None, hears="cars/+/estimate"):
        self._heard, subscribed = queue.SimpleQueue(), threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2, "device", clean_session=False)
        prepare(client)
        client.on_connect = lambda *_: client.subscribe(hears, 1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, m: self._heard.put((m.topic, json.loads(m.payload)))
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._client.disconnect()
        self._client.loop_stop()

    def send(self, topic, message, **options):
        payload = message if isinstance(message, bytes) else json.dumps(message)
        eventually(self._client.is_connected)
        self._client.publish(topic, payload, 1, **options).wait_for_publish(30)

    def send_all(self, messages, qos=1, **options):
        sent = [self._client.publish(x, json.dumps(y), qos, **options) for x, y in messages]
        sent[-1].wait_for_publish(60)

    def hear(self, count):
        return [self._heard.get(timeout=60) for _ in range(count)]
