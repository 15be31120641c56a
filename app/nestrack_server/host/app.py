"""The FastAPI application, and the layers around it."""

from functools import cache, partial
from importlib import metadata

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from nestrack.errors import NestrackError
from nestrack_server import dashboard
from nestrack_server.common.errors import Refusal
from nestrack_server.live.service import Service
from nestrack_server.network.access import Browsers, Keys
from nestrack_server.network.gateway import ACCESS_HEADER, Gateway
from nestrack_server.network.proxies import Prefixed
from nestrack_server.protocol import descriptions, problems
from nestrack_server.routes import (
    documents,
    events,
    hindsight,
    members,
    models,
    operations,
    reference,
    rows,
    sessions,
    sockets,
)


def create_app(service: Service) -> FastAPI:
    """Return the routes. They check no access: serve them through `guard`."""
    app = FastAPI(
        title="Nestrack",
        version=metadata.version("nestrack"),
        description="Streaming state estimation. The WebSockets are described at /asyncapi.json.",
        redoc_url=None,
        docs_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for module in (
        sessions,
        rows,
        hindsight,
        members,
        events,
        sockets,
        documents,
        models,
        operations,
        reference,
    ):
        app.include_router(module.router)
    dashboard.install(app)
    for kind in (Refusal, NestrackError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _handle)
    describe = partial(descriptions.openapi, app, service.options.root_path)
    app.openapi = cache(describe)  # type: ignore[method-assign]
    return app


async def _handle(request: Request, error: Exception) -> Response:
    return problems.problem(error)


def guard(app: FastAPI, service: Service, keys: Keys, browsers: Browsers) -> ASGIApp:
    options = service.options
    guarded: ASGIApp = Gateway(app, service, keys, browsers)
    if options.allow_origins:
        shown = ["Content-Disposition", "Location", "Nestrack-Notes", "Retry-After", ACCESS_HEADER]
        guarded = CORSMiddleware(
            guarded,
            allow_origins=options.allow_origins,
            allow_methods=["GET", "POST", "PATCH", "DELETE"],
            allow_headers=["Authorization", "Content-Type"],
            expose_headers=shown,
        )
    return Prefixed(guarded, options.root_path) if options.root_path else guarded
