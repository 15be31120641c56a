"""The OpenAPI and AsyncAPI documents, both generated from the models in `messages`."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from nestrack.rows import Row
from nestrack.settings import Changes
from nestrack_server.protocol.messages import (
    Error,
    Estimate,
    Event,
    ModelQuery,
    NewSession,
    PlannedRows,
    Problem,
    Ready,
    Simulation,
)
from nestrack_server.protocol.problems import MEDIA_TYPE

_BEARER = {"bearer": {"type": "http", "scheme": "bearer", "description": "An API key."}}
_CLOSING = """
A browser, which can't set headers, offers the subprotocols `nestrack.v1` and
`nestrack.key.<the key in base64url, unpadded>`. A socket that can't be served gets an `error` and
is closed: 4401 for the key, 4403 for a stream with a read-only key, 4404 for no such session, 4409
for a damaged one, 1009 for too large a frame, and 1012 or 1013 when it is worth
reconnecting."""


def _schemas(*models: type[BaseModel]) -> dict[str, Any]:
    wanted: Any = [(model, "validation") for model in models]
    _, top = models_json_schema(wanted, ref_template="#/components/schemas/{model}")
    return dict(top["$defs"])


def _to(*path: str) -> dict[str, str]:
    return {"$ref": "/".join(["#", *path])}


def openapi(app: FastAPI, prefix: str) -> dict[str, Any]:
    """Return FastAPI's document, with the bodies that routes read themselves, and our errors."""
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=app.description,
        routes=app.routes,
        servers=[{"url": prefix}] if prefix else None,
        separate_input_output_schemas=False,
    )
    components = document["components"]
    components["schemas"] |= _schemas(
        NewSession, Changes, ModelQuery, Simulation, PlannedRows, Row, Problem
    )
    for name in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(name, None)
    components["securitySchemes"] = _BEARER
    problem = {MEDIA_TYPE: {"schema": _to("components", "schemas", "Problem")}}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            responses = operation["responses"]
            responses.pop("422", None)
            responses["4XX"] = {"description": "Refused; see `code`.", "content": problem}
            responses["503"] = {"description": "Worth retrying.", "content": problem}
            if path.startswith(("/v1/", "/metrics")):
                operation["security"] = [{"bearer": []}, {}]
    return document


def asyncapi(version: str, host: str, secure: bool, prefix: str = "") -> dict[str, Any]:
    """Return the AsyncAPI 3.0 document. Its actions are the server's."""
    row, estimate, error, ready = (
        _to("components", "schemas", name) for name in ("Row", "Estimate", "Error", "Ready")
    )
    messages = {
        "ready": ("The session is loaded; rows may follow.", ready),
        "row": ("One row. It gets one estimate or error.", row),
        "rows": ("Rows that are stored all or none.", {"type": "array", "items": row}),
        "estimate": ("The state after a row.", estimate),
        "error": ("A refused row or frame, or the reason for closing.", error),
        "replies": (
            "A reply for each row.",
            {"type": "array", "items": {"oneOf": [estimate, error]}},
        ),
    }

    streamed = list(messages)
    messages["event"] = ("An alert turned on or off.", _to("components", "schemas", "Event"))

    def channel(name: str, description: str, *carried: str) -> dict[str, Any]:
        return {
            "address": f"/v1/sessions/{{id}}/{name}",
            "description": description + "\n" + _CLOSING,
            "parameters": {"id": {"description": "The session's id."}},
            "messages": {message: _to("components", "messages", message) for message in carried},
        }

    def traffic(name: str, *carried: str) -> dict[str, Any]:
        return {
            "channel": _to("channels", name),
            "messages": [_to("channels", name, "messages", message) for message in carried],
        }

    after = {"type": "integer", "minimum": 0, "description": "By default, the newest."}
    key = {"type": "string", "description": "In a fleet, follow only this member."}
    query = {"type": "object", "properties": {"after": after, "key": key}}
    answers = traffic("stream", "estimate", "error", "replies")
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Nestrack's WebSockets", "version": version},
        "defaultContentType": "application/json",
        "servers": {
            "this": {
                "host": host,
                **({"pathname": prefix} if prefix else {}),
                "protocol": "wss" if secure else "ws",
                "security": [_to("components", "securitySchemes", "bearer")],
            }
        },
        "channels": {
            "stream": channel("stream", "Rows in, one reply each out, in order.", *streamed),
            "watch": channel("watch", "The estimates after an index.", "estimate", "error")
            | {"bindings": {"ws": {"query": query}}},
            "events": channel("events", "The events after a number.", "event", "error")
            | {"bindings": {"ws": {"query": query}}},
        },
        "operations": {
            "greet": {"action": "send", **traffic("stream", "ready")},
            "filter": {"action": "receive", **traffic("stream", "row", "rows"), "reply": answers},
            "follow": {"action": "send", **traffic("watch", "estimate", "error")},
            "alert": {"action": "send", **traffic("events", "event", "error")},
        },
        "components": {
            "securitySchemes": _BEARER,
            "messages": {
                name: {"name": name, "summary": summary, "payload": payload}
                for name, (summary, payload) in messages.items()
            },
            "schemas": _schemas(Row, Ready, Estimate, Event, Error),
        },
    }
