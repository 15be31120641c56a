"""Probes, metrics and the description of the sockets."""

from fastapi import Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.responses import PlainTextResponse

from nestrack_server.protocol import descriptions
from nestrack_server.protocol.messages import Health
from nestrack_server.routes.common import json_response, service_of
from nestrack_server.routes.notes import new_router

router = new_router("operations")


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", response_model=Health)
async def health() -> Response:
    """Answer if the process is alive. Needs no key."""
    return json_response({"status": "ok"})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", response_model=Health)
async def readiness(request: Request) -> Response:
    """Answer 200 when the kernels are loaded and the store is open, or else 503. Needs no key."""
    await service_of(request).check_ready()
    return json_response({"status": "ok"})


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(request: Request) -> Response:
    """Return the metrics in Prometheus's text format."""
    metrics = await service_of(request).placement.metrics()
    return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)


@router.get("/asyncapi.json")
async def describe_sockets(request: Request) -> Response:
    """Return the AsyncAPI description of the WebSockets. Needs no key."""
    secure = request.scope["scheme"] == "https"
    host = request.headers.get("host", "localhost")
    prefix = service_of(request).options.root_path
    return json_response(descriptions.asyncapi(request.app.version, host, secure, prefix))
