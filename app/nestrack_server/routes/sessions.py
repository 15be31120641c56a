"""Creating, listing, inspecting, copying and deleting sessions."""

import asyncio
import re
from typing import Annotated, Any

from fastapi import Query, Request, Response

from nestrack import Tracker
from nestrack.model.language.tables import with_tables
from nestrack.settings import Changes, Settings
from nestrack_server.common import limits
from nestrack_server.common.errors import Damaged, OverLimit, Refusal
from nestrack_server.common.options import MIB
from nestrack_server.common.wire import dumps
from nestrack_server.live.checkpoints import restore
from nestrack_server.live.summary import Summary
from nestrack_server.network.gateway import TENANT
from nestrack_server.protocol.messages import (
    ID_PATTERN,
    ID_RULE,
    Forecast,
    ForecastPath,
    Modes,
    NewSession,
    PlannedRows,
    SessionPage,
    SessionState,
)
from nestrack_server.routes.common import (
    BINARY,
    MemberKey,
    SessionId,
    json_response,
    large_response,
    read_file,
    read_json,
    service_of,
    session_of,
    takes,
    while_connected,
)
from nestrack_server.routes.notes import new_router
from nestrack_server.store import Header

router = new_router("sessions")
_BYTES = {BINARY: {"schema": {"type": "string", "format": "binary"}}}
_MOST_ECHOED = 100_000  # Values of tables.


def _settings(tracker: Tracker, tables: bool) -> dict[str, Any]:
    settings, large = tracker.settings, tracker.model.large_tables
    if not tables and sum(table.values.size for table in large.values()) > _MOST_ECHOED:
        outlines = {x: {"method": t.method, "shape": t.values.shape} for x, t in large.items()}
        settings = settings.model_copy(update={"model": with_tables(settings.model, outlines)})
    return settings.model_dump()


def _state(header: Header, tracker: Tracker, tables: bool = False) -> dict[str, Any]:
    return {
        "id": header.id,
        "states": list(tracker.states),
        "index": tracker.index,
        **_settings(tracker, tables),
        "durable": header.durable,
        "created": Summary.read(header).created,
        "latest": tracker.latest,
        "sources": tracker.sources,
        **({"rotations": list(tracker.model.rotations)} if tracker.model.rotations else {}),
        **({"members": tracker.fleet.count(tracker.index)} if tracker.fleet else {}),
        **(
            {"events": tracker.event_count}
            if tracker.event_count or tracker.settings.alerts
            else {}
        ),
    }


def _check_id(id: str | None) -> None:
    if id is not None and not re.fullmatch(ID_PATTERN, id):
        raise Refusal(f"id: must be {ID_RULE}")


async def _add(request: Request, id: str | None, tracker: Tracker, durable: bool) -> Response:
    header = await service_of(request).sessions.create(request.scope[TENANT], id, tracker, durable)
    return json_response(_state(header, tracker), 201, {"Location": f"/v1/sessions/{header.id}"})


@router.post(
    "/v1/sessions", status_code=201, response_model=SessionState, openapi_extra=takes(NewSession)
)
async def create_session(request: Request) -> Response:
    """Start tracking with a model. The reply has every setting as it was resolved."""
    service = service_of(request)
    body = await read_json(request, NewSession)
    _check_id(body.id)

    def build() -> Tracker:
        given = body.model_fields_set & Settings.model_fields.keys()
        settings = Settings(**{name: getattr(body, name) for name in given})
        tracker = Tracker.from_settings(settings, limits.model_limits(service.options))
        limits.check_tracker(tracker, service.options)
        return tracker

    return await _add(request, body.id, await service.pools.chores.run(build), body.durable)


@router.get("/v1/sessions", response_model=SessionPage)
async def list_sessions(
    request: Request,
    after: Annotated[str, Query(max_length=128, description="The last page's `next`.")] = "",
    limit: Annotated[int, Query(ge=1, description="A page has at most 1,000.")] = 100,
) -> Response:
    """List this key's sessions."""
    service, limit = service_of(request), min(limit, 1000)

    async def brief(header: Header) -> dict[str, Any]:
        item: dict[str, Any] = {"id": header.id, "durable": header.durable}
        try:
            summary = await service.sessions.summary(header)
            index = await service.sessions.index(header)
        except Damaged:
            return item | {"states": []}
        return item | {
            "created": summary.created,
            "model": summary.model,
            "filter": {"kind": summary.kind},
            "states": summary.states,
            "index": elsewhere.get(header[:2], index),
            **({"fleet": True} if summary.fleet else {}),
            **({"targets": True} if summary.targets else {}),
        }

    headers = await service.store.page(request.scope[TENANT], after, limit + 1)
    in_memory = [header[:2] for header in headers if not header.durable]
    elsewhere = await service.placement.indices(in_memory)
    items = await asyncio.gather(*map(brief, headers[:limit]))
    following = items[-1]["id"] if len(headers) > limit else None
    return await large_response(request, dumps({"items": items, "next": following}))


@router.get("/v1/sessions/{id}", response_model=SessionState)
async def inspect_session(
    request: Request,
    id: SessionId,
    tables: Annotated[bool, Query(description="Give even the largest tables in full.")] = False,
) -> Response:
    """Return the settings, the latest estimate and each source's last `seq`."""
    session = await session_of(request, id)
    body = await session.use(
        lambda tracker: dumps(_state(session.header, tracker, tables)), quick=not tables
    )
    return await large_response(request, body)


@router.patch("/v1/sessions/{id}", response_model=SessionState, openapi_extra=takes(Changes))
async def configure_session(request: Request, id: SessionId) -> Response:
    """Change the model or some settings, after the rows that are queued."""
    options = service_of(request).options
    await session_of(request, id)
    changes = await read_json(request, Changes)

    def check(tracker: Tracker) -> None:
        settings = tracker.settings_after(changes)[0]
        settings = settings.model_copy(update={"regions": None, "alerts": None})
        limits.check_tracker(Tracker.from_settings(settings, limits.model_limits(options)), options)

    session = await session_of(request, id)
    if changes.late or changes.tuning or changes.model:  # These may need more memory.
        await session.use(check)
    await session.change({"configure": changes.model_dump()})
    return await inspect_session(request, id)


@router.delete("/v1/sessions/{id}", status_code=204)
async def delete_session(request: Request, id: SessionId) -> Response:
    """Remove a session and its history, and close its sockets."""
    await service_of(request).sessions.delete((request.scope[TENANT], id))
    return Response(status_code=204)


@router.post("/v1/sessions/{id}/reset", response_model=SessionState)
async def reset_session(request: Request, id: SessionId, key: MemberKey = None) -> Response:
    """Go back to the prior, the clock included. History, `index` and each `seq` go on.

    A fleet forgets all its members, unless `key` picks the one to reset.
    """
    session = await session_of(request, id)
    await (session.reset() if key is None else session.change({"reset": key}))
    return await inspect_session(request, id)


@router.get("/v1/sessions/{id}/forecast", response_model=Forecast)
async def forecast(
    request: Request,
    id: SessionId,
    horizon: Annotated[float, Query(ge=0, allow_inf_nan=False, description="Seconds ahead.")] = 1,
    key: MemberKey = None,
) -> Response:
    """Predict the state. Later estimates are unchanged by it."""
    limit = service_of(request).options.max_horizon
    session = await session_of(request, id)
    if horizon > limit:
        raise OverLimit(f"the horizon is {horizon:g} s; the limit is {limit:g} (--max-horizon)")
    ahead = session.use(lambda tracker: tracker.forecast(horizon, key))
    return json_response(await while_connected(request, ahead))


@router.post(
    "/v1/sessions/{id}/forecast", response_model=ForecastPath, openapi_extra=takes(PlannedRows)
)
async def forecast_along(request: Request, id: SessionId, key: MemberKey = None) -> Response:
    """Predict the state and the readings under known inputs. It changes no later estimate."""
    options, session = service_of(request).options, await session_of(request, id)
    rows = (await read_json(request, PlannedRows)).rows
    limits.check_reply(len(rows) * len(session.summary.states) * 4 * limits.NUMBER_BYTES, options)

    def look(tracker: Tracker) -> bytes:
        items, limit = tracker.forecast(rows=rows, key=key), options.max_horizon
        if items and (span := items[-1]["t"] - items[0]["t"]) > limit:
            raise OverLimit(f"the rows span {span:g} s; the limit is {limit:g} (--max-horizon)")
        return dumps({"items": items})

    return await large_response(request, await while_connected(request, session.use(look)))


@router.get("/v1/sessions/{id}/particles", response_model=dict[str, list[float]])
async def sample_particles(
    request: Request,
    id: SessionId,
    n: Annotated[int, Query(ge=1, description="The size of the sample.")] = 100,
    key: MemberKey = None,
) -> Response:
    """Return an equally weighted sample of each state. Later estimates are unchanged by it."""
    session = await session_of(request, id)
    # The sample passes through Python's floats, which take more room than its text.
    size = n * len(session.summary.states) * 4 * limits.NUMBER_BYTES
    limits.check_reply(min(size, 2**80), service_of(request).options)
    body = await session.use(lambda tracker: dumps(tracker.particles(n, key)))
    return await large_response(request, body)


@router.get("/v1/sessions/{id}/modes", response_model=Modes)
async def list_modes(request: Request, id: SessionId, key: MemberKey = None) -> Response:
    """List the separate places where the target may be. Later estimates are unchanged by it."""
    session = await session_of(request, id)
    body = await session.use(lambda tracker: dumps({"items": tracker.modes(key)}))
    return await large_response(request, body)


@router.get(
    "/v1/sessions/{id}/snapshot", response_class=Response, responses={200: {"content": _BYTES}}
)
async def export_snapshot(request: Request, id: SessionId) -> Response:
    """Return the session's whole state, without its history."""
    data = await (await session_of(request, id)).use(lambda tracker: tracker.snapshot())
    name = {"Content-Disposition": f'attachment; filename="{id}.nestrack"'}
    return await large_response(request, data, BINARY, name)


@router.post(
    "/v1/snapshots",
    status_code=201,
    response_model=SessionState,
    openapi_extra={"requestBody": {"required": True, "content": _BYTES}},
)
async def import_snapshot(
    request: Request,
    id: Annotated[str | None, Query(description="The new id; random if left out.")] = None,
    durable: bool = True,
) -> Response:
    """Make a new session that goes on exactly as the exported one would."""
    service = service_of(request)
    _check_id(id)
    file, size = await read_file(request)
    with file:
        if size > service.options.max_memory:
            raise OverLimit("the snapshot is larger than the server's memory (--max-memory)")
        pool = service.pools.heavy if size > 16 * MIB else service.pools.chores
        tracker = await pool.run(lambda: restore(file.read(), service.options))
    return await _add(request, id, tracker, durable)
