"""A server of plain map tiles on loopback, for the dashboard's tests and its benchmark."""

import struct
import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def _png(colour):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">2I5B", 256, 256, 8, 2, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress((b"\0" + bytes(colour) * 256) * 256))
    return b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b"")


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(tuple(map(int, self.path.removesuffix(".png").split("/")[1:])))
        self.send_response(503 if self.server.failing else 200)
        self.send_header("Access-Control-Allow-Origin", "*")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Type", "image/png")
        self.end_headers()
        self.wfile.write(_png((170, 211, 223)))

    def log_message(self, *_):
        pass


class TileServer(ThreadingHTTPServer):
    """`asked` lists each request's z, x and y."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.template = f"http://127.0.0.1:{self.server_port}/{{z}}/{{x}}/{{y}}.png"
        self.asked, self.failing = [], False
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """The map hangs up on tiles that it no longer needs."""
