"""WebSocket clients that add as little as they can to what is measured, and a bare echo server."""

import socket
import subprocess
import sys
from collections import deque
from contextlib import contextmanager

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri


class Wire:
    """The protocol, with no I/O of its own."""

    def __init__(self, url, write):
        self._protocol, self._write = ClientProtocol(parse_uri(url), max_size=None), write
        self._protocol.send_request(self._protocol.connect())
        self._flush()

    @property
    def is_open(self):
        return self._protocol.state.name == "OPEN"

    def send(self, text):
        self._protocol.send_text(text)
        self._flush()

    def take(self, data):
        """Return the messages that these bytes complete."""
        if not data:
            raise ConnectionError("the server closed the socket")
        self._protocol.receive_data(data)
        self._flush()
        frames = [x for x in self._protocol.events_received() if isinstance(x, Frame)]
        return [bytes(frame.data) for frame in frames if frame.opcode is Opcode.TEXT]

    def _flush(self):
        for data in self._protocol.data_to_send():
            self._write(data)


class Client:
    """A blocking client on loopback, with no thread behind it."""

    def __init__(self, port, path):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._wire = Wire(f"ws://127.0.0.1:{port}{path}", self._socket.sendall)
        self._messages = deque(self._wire.take(self._socket.recv(2**16)))
        while not self._wire.is_open:
            self._messages += self._wire.take(self._socket.recv(2**16))
        self.send = self._wire.send

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._socket.close()

    def receive(self):
        while not self._messages:
            self._messages += self._wire.take(self._socket.recv(2**16))
        return self._messages.popleft()


@contextmanager
def echo_server():
    """Run the echo in a process of its own, and give its port."""
    process = subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE)
    try:
        yield int(process.stdout.readline())
    finally:
        process.kill()
        process.communicate()


def serve_echo():
    """FastAPI under uvicorn, with the same fast options as Nestrack's server."""
    import uvicorn
    from fastapi import FastAPI, WebSocket

    app = FastAPI()

    @app.websocket("/")
    async def echo(websocket: WebSocket):
        await websocket.accept()
        async for text in websocket.iter_text():
            await websocket.send_text(text)

    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    options = {"ws": "websockets-sansio", "ws_per_message_deflate": False, "log_level": "error"}
    uvicorn.Server(uvicorn.Config(app, **options)).run([listener])


if __name__ == "__main__":
    serve_echo()
