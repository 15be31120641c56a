"""What real clients send, which uvicorn's own protocols mishandle."""

import json
import socket
from http.client import HTTPResponse

import pytest

from tests.server.helpers import SMALL, ask, expected, history, rows, stream

H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("piece", [7, 2**20])
def test_a_request_that_offers_http2_keeps_its_body_and_its_connection(server, chunked, piece):
    id, some = server.create(**SMALL), rows(3)
    with socket.create_connection(("127.0.0.1", server.port), 60) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for row, reply in zip(some, expected(SMALL, some), strict=True):
            body = json.dumps(row)
            framed = f"Content-Length: {len(body)}\r\n\r\n{body}"
            if chunked:
                framed = f"Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n{body}\r\n0\r\n\r\n"
            line = f"POST /v1/sessions/{id}/observations HTTP/1.1\r\nHost: localhost\r\n"
            data = (line + H2C + framed).encode()
            for start in range(0, len(data), piece):
                client.sendall(data[start : start + piece])
            response = HTTPResponse(client)
            response.begin()
            assert json.loads(response.read()) == reply
    assert len(history(server, id)) == 3


@pytest.mark.parametrize(
    "headers", [{"Cookie": "a=" + "x" * 60_000}, {f"X-{n}": "1" for n in range(300)}]
)
def test_requests_and_sockets_take_headers_up_to_the_limit(server, headers):
    id = server.create(**SMALL)
    assert server.http.get(f"/v1/sessions/{id}", headers=headers).status_code == 200
    with stream(server, id, additional_headers=headers) as opened:
        assert ask(opened, {})["index"] == 1
