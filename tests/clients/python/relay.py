"""A loopback relay in front of a test's own server, which can lose replies and connections."""

import select
import socket
import socketserver
import threading
from contextlib import suppress


class Relay(socketserver.ThreadingTCPServer):
    """Cuts each connection once the server has sent `budget` bytes, or all of them while `down`."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.target = ("127.0.0.1", port)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.budget = float("inf")
        self.down = False
        self.cuts = 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.down = True
        self.shutdown()
        self.server_close()

    def finish_request(self, near, address):
        with suppress(OSError), socket.create_connection(self.target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            passed = 0
            while not self.down:
                for end in select.select([near, far], [], [], 0.05)[0]:
                    data = end.recv(8192)
                    if not data or self.down:
                        return
                    passed += len(data) * (end is far)
                    if end is far and passed > self.budget:
                        self.cuts += 1
                        return
                    (near if end is far else far).sendall(data)
