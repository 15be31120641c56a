"""The built-in models, and what can be asked about any model without a session."""

from collections.abc import Iterator
from functools import cache
from typing import Annotated

from fastapi import Path, Request, Response

from nestrack.model import ModelSpec, builtin_names, builtin_spec, load_model
from nestrack.simulation import simulate
from nestrack.suitability import ModelReport, check_model
from nestrack_server.common import limits
from nestrack_server.common.errors import NotFound
from nestrack_server.common.wire import array, dumps
from nestrack_server.protocol.messages import ModelPage, ModelQuery, RowPage, Simulation
from nestrack_server.routes.common import (
    JSON,
    json_response,
    large_response,
    read_json,
    service_of,
    takes,
)
from nestrack_server.routes.notes import new_router

router = new_router("models")


@cache
def _catalogue() -> bytes:
    models = {name: load_model(name) for name in builtin_names()}
    items = [
        {
            "name": name,
            "description": model.spec.description,
            "states": list(model.states),
            "observations": [x for x in model.observations if x not in model.constraints],
        }
        for name, model in models.items()
    ]
    return dumps({"items": items, "next": None})


@router.get("/v1/models", response_model=ModelPage)
async def list_models(request: Request) -> Response:
    """List the built-in models."""
    return Response(await service_of(request).pools.chores.run(_catalogue), media_type=JSON)


@router.post("/v1/models/check", response_model=ModelReport, openapi_extra=takes(ModelQuery))
async def check(request: Request) -> Response:
    """Validate a model, and say which filters and splits suit it and why the others don't."""
    service = service_of(request)
    body = await read_json(request, ModelQuery)
    bounds = limits.model_limits(service.options)
    report = await service.pools.chores.run(lambda: check_model(body.model, bounds))
    return await large_response(request, dumps(report.model_dump(mode="json")))


@router.post("/v1/models/simulate", response_model=RowPage, openapi_extra=takes(Simulation))
async def simulate_rows(request: Request) -> Response:
    """Draw rows from a model, each with the true state, ready to send to a session."""
    service = service_of(request)
    body = await read_json(request, Simulation)
    options = service.options
    rows: list[bytes] = []

    def draw() -> Iterator[None]:
        limits.check_rows(min(body.steps, 2**63), 0, options)
        size = 0
        how = body.model_dump(include={"steps", "seed", "dt", "params"})
        how["targets"] = body.targets  # Only the keys that were given replace the model's.
        for row in simulate(body.model, **how, limits=limits.model_limits(options)):
            rows.append(dumps(row))
            size += len(rows[-1])
            limits.check_reply(body.steps * size // len(rows), options)
            yield

    await service.pools.chores.exhaust(draw())
    return await large_response(request, b'{"items":%s}' % array(rows))


@router.get("/v1/models/{name}", response_model=ModelSpec)
async def read_model(name: Annotated[str, Path(examples=["dpf-2d"])]) -> Response:
    """Return a built-in model as an object, to use or to edit."""
    if name not in builtin_names():
        raise NotFound(f"there is no built-in model called {name[:100]!a}; see /v1/models")
    return json_response(builtin_spec(name))
