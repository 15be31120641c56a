"""History by time and by event number, `keep`, and erasing a member, on a running service."""

import asyncio
import json
import random
import shutil
import time
from contextlib import asynccontextmanager

import pytest

from nestrack import Tracker
from nestrack_server.common.errors import NotFound
from nestrack_server.common.options import Options
from nestrack_server.live.member_history import Member
from nestrack_server.live.member_reruns import SmoothedMember
from nestrack_server.live.placement import Placement
from nestrack_server.live.reruns import SmoothedRows
from nestrack_server.live.service import Service
from nestrack_server.store import records
from nestrack_server.store.sqlite import SQLiteStore
from nestrack_server.store.zones import Span
from tests.server.samples import SAMPLES

pytestmark = pytest.mark.anyio
KEY = "local", "a"
ONE = {"model": "constant-velocity", "seed": 1, "filter": {"kind": "kalman"}}
ALERTS = {"east": {"when": "x > 50"}, "quiet": {"silent": 30}}
FLEET = ONE | {"fleet": {}, "adapt": False, "alerts": ALERTS}
SECRET = "ship of the secret"


@pytest.fixture
def anyio_backend():
    return "asyncio"


@asynccontextmanager
async def serving(folder, settings=None, durable=True, crash=False, **options):
    """Give a service on a folder, with a new session "a" if it has `settings`."""
    await (store := SQLiteStore(folder, sync=False)).open()
    service = Service(Options(grace=60, **options), store, Placement())
    await service.start(None, None)
    if settings:
        await service.sessions.create(*KEY, Tracker.from_settings(settings), durable)
    try:
        yield service
    finally:
        for key in service.sessions.resident() if crash else ():
            service.sessions.drop(key)
        await service.drain()
        await store.close()


def fix(t, x=0.0, **more):
    return {"t": t, "values": {"zx": x, "zy": 0.0}, **more}


async def feed(session, rows, size=200):
    frames = [await session.feed(rows[at : at + size], 0) for at in range(0, len(rows), size)]
    return [json.loads(reply) for frame in frames for reply in frame]


async def estimates(session, key=None, span=None):
    member = None
    if key:
        member = await session.use(lambda _: Member(key, *session.journal.heads.of(key)))
    entries = session.journal.entries(0, session.index, member, span=span)
    return [json.loads(reply) async for _, reply in entries]


async def events(session, after=0, **query):
    return [event async for event in session.journal.events(after, **query)]


def caused_by(replies):
    return [event for reply in replies for event in reply.get("events", ())]


async def until(condition):
    async with asyncio.timeout(60):
        while not await condition():
            await asyncio.sleep(0.05)


def on_disk(folder, text):
    return any(text.encode() in file.read_bytes() for file in folder.iterdir())


@pytest.fixture
def batches_read(monkeypatch):
    seen, decode = [], records.decode
    monkeypatch.setattr(records, "decode", lambda batch: seen.append(batch.end) or decode(batch))
    return seen


async def test_a_span_finds_its_rows_however_time_runs_and_reads_few_others(tmp_path, batches_read):
    rows = [fix(t + 1e6 * (t == 900)) for t in range(3000)]
    async with serving(tmp_path, ONE | {"late": 5}, crash=True) as service:
        session = await service.sessions.get(KEY)
        replies = await feed(session, rows)
        await session.reset()
        replies += await feed(session, [*rows[1000:], fix(2995.5)])
    async with serving(tmp_path) as service:
        session, chance = await service.sessions.get(KEY), random.Random(1)
        for since in (0, 1e6, *(chance.uniform(0, 3000) for _ in range(5))):
            span = Span(since, since + 900 * (since == 1e6) + 50)
            assert await estimates(session, span=span) == [x for x in replies if span.holds(x["t"])]
        assert await estimates(session, span=Span(2995.5, 2995.5, per_second=1)) == replies[-1:]
        batches_read.clear()
        assert len(await estimates(session, span=Span(10, 20))) == 11 and len(batches_read) <= 4


@pytest.mark.parametrize("format", ["1", "2"])
async def test_an_old_store_is_indexed_and_made_able_to_shrink(tmp_path, format, batches_read):
    shutil.copy(SAMPLES / format / "nestrack.db", tmp_path)
    size = (tmp_path / "nestrack.db").stat().st_size
    async with serving(tmp_path) as service:
        session = await service.sessions.get(("local", "kalman"))
        batches_read.clear()
        assert await estimates(session, span=Span(1e9)) == batches_read == []
        assert await estimates(session, span=Span(3)) == [
            x for x in await estimates(session) if x["t"] >= 3
        ]
        # Rows with no time of arrival must not be taken for old ones.
        await session.change({"configure": {"keep": 1000}})
        await asyncio.sleep(0.1)
        assert len(await estimates(session)) == session.index
        for header in await service.store.page("local", "", 99):
            await service.sessions.delete(header[:2])
        assert (tmp_path / "nestrack.db").stat().st_size < min(size, 70_000)


def voyages(steps=120, leg=20):
    """Four ships cross a line again and again; the secret one falls silent for a while."""
    return [
        fix(t, 100.0 * ((t + 5 * n) // leg % 2), key=key, label=f"M/S {key}", seq=4 * t + n)
        for t in range(steps)
        for n, key in enumerate(["a", SECRET, "b", "c"])
        if key != SECRET or not 40 < t < 90
    ]


@pytest.mark.parametrize("durable", [True, False])
async def test_events_are_read_by_number_member_and_time(tmp_path, durable):
    async with serving(tmp_path, FLEET, durable) as service:
        session = await service.sessions.get(KEY)
        right = caused_by(await feed(session, voyages(300, 4), 50))
        assert [x["event"] for x in right] == list(range(1, len(right) + 1)) and len(right) > 220
        for after in (0, 7, len(right) - 3, len(right)):
            assert await events(session, after) == right[after:]
        wanted = [x for x in right if x["key"] == SECRET and 60 <= x["t"] <= 200]
        assert await events(session, key=SECRET, span=Span(60, 200)) == wanted
        await session.reset()
        ended = await events(session, len(right))
        assert ended and all(x["state"] == "off" for x in ended)


async def test_silence_is_noticed_once_with_no_row_no_tracker_and_no_request(tmp_path):
    settings = ONE | {"fleet": {}, "alerts": {"quiet": {"silent": 0.5}}}
    rows = [fix(0, key="a"), fix(0.1, key="b")]
    async with serving(tmp_path, settings, crash=True) as service:
        session = await service.sessions.get(KEY)
        await feed(session, rows)
        members = await session.use(lambda x: [m["latest"] for m in x.members()])

    async def has_both():
        return KEY in service.sessions.resident() and len(await found()) == 2

    async def found():
        return await events(await service.sessions.get(KEY))

    async with serving(tmp_path, crash=True) as service:
        await until(has_both)
    async with serving(tmp_path) as service:
        session = await service.sessions.get(KEY)
        assert await session.use(lambda x: [m["latest"] for m in x.members()]) == members
        assert [(x["key"], x["state"]) for x in await found()] == [("a", "on"), ("b", "on")]
        (reply,) = await feed(session, [fix(9, key="a")])
        assert [(x["event"], x["state"]) for x in reply["events"]] == [(3, "off")]


@pytest.mark.parametrize("options", [{}, {"history": 200}, {"durable": False}], ids=str)
async def test_an_erased_member_leaves_no_byte_and_changes_no_other(tmp_path, options):
    rows, tracker = voyages(), Tracker.from_settings(FLEET)
    rows.insert(99, fix(-500, key=SECRET, seq=0, source="refused"))
    rows.insert(100, fix(25, key="d", seq=1, source="refused"))

    def left(replies):
        kept = [x.copy() for x in replies[-options.get("history", 0) :] if x["key"] != SECRET]
        for reply in kept:
            if others := [x for x in reply.pop("events", ()) if x["key"] != SECRET]:
                reply["events"] = others
        return kept

    async def smoothed():
        member = await session.use(lambda _: Member("b", *session.journal.heads.of("b")))
        page = await SmoothedMember.of(session).page(member, session.index, 0, 999)
        return [x for item in map(json.loads, page.items) for x in (item["t"], item["mean"]["x"])]

    async with serving(tmp_path, FLEET, crash=True, checkpoint_rows=50, **options) as service:
        session = await service.sessions.get(KEY)
        replies = [x for x in await feed(session, rows, 7) if "index" in x]
        await session.change({"reset": SECRET})
        before = await smoothed()
        assert on_disk(tmp_path, SECRET) == session.header.durable
        await session.erase(SECRET)
        assert not on_disk(tmp_path, SECRET) and session.refusals.items == []
        assert await estimates(session) == left(replies) and not await estimates(session, SECRET)
        assert await estimates(session, "b") == [x for x in left(replies) if x["key"] == "b"]
        assert not await events(session, key=SECRET)
        # With a capped history, smoothing may now start from a later checkpoint.
        assert await smoothed() == pytest.approx(before, abs=0.05 if "history" in options else 0)
        with pytest.raises(NotFound):
            await session.erase(SECRET)
        if not session.header.durable:
            return
    tracker.update_many(rows)
    tracker.reset(SECRET)
    tracker.erase(SECRET)
    async with serving(tmp_path) as service:
        session, more = await service.sessions.get(KEY), [fix(200, key="a"), fix(200, key=SECRET)]
        assert (await feed(session, [rows[-3]]))[0]["code"] == "conflict"
        assert await feed(session, more) == tracker.update_many(more)


@pytest.mark.parametrize("settings", [ONE, FLEET], ids=["one", "fleet"])
async def test_keep_erases_rows_by_age_even_of_a_session_that_nobody_opens(tmp_path, settings):
    key, settings = {"key": "a"} if "fleet" in settings else {}, settings | {"keep": 1.0}
    rows = [fix(t, 60, truth={"x": 60.123456789}, seq=t, **key) for t in range(50)]
    tracker = Tracker.from_settings(settings)
    async with serving(tmp_path, settings, crash=True, checkpoint_rows=20) as service:
        session, start = await service.sessions.get(KEY), time.time()
        assert await feed(session, rows, 10) == tracker.update_many(rows)
        await feed(session, [fix(-5, 60.123456789, **key)])
        assert on_disk(tmp_path, "60.123456789") or time.time() > start + 1

    async def is_gone():
        return not on_disk(tmp_path, "60.123456789")

    async with serving(tmp_path, crash=True) as service:
        await until(is_gone)
    assert time.time() > start + 1
    async with serving(tmp_path) as service:
        session = await service.sessions.get(KEY)
        await session.change({"configure": {"keep": 1000}})
        assert await estimates(session) == await events(session) == session.refusals.items == []
        assert await feed(session, [fix(50, **key)]) == [tracker.update(fix(50, **key))]


async def test_a_capped_history_is_trimmed_when_most_members_are_quiet(tmp_path):
    rows = [fix(0, key=key) for key in range(1000)]
    rows += [fix(t, key=key) for t in range(1, 2001) for key in range(10)]
    async with serving(tmp_path, ONE | {"fleet": {}}, history=1000) as service:
        session = await service.sessions.get(KEY)
        for start in range(0, len(rows), 3000):  # No checkpoint is taken while one is written.
            await feed(session, rows[start : start + 3000], 500)
            await session.unload()
        first = await anext(session.journal.log.read(0))
        assert session.index - first.end.rows < 6000


async def test_the_last_rows_are_smoothed_from_a_near_checkpoint(tmp_path, batches_read):
    chance = random.Random(2)
    rows = [fix(t - 1.5 * (t % 7 == 6), chance.gauss(0, 1)) for t in range(2000)]
    async with serving(tmp_path, ONE | {"late": 2}, checkpoint_rows=50) as service:
        await feed(session := await service.sessions.get(KEY), rows, 50)
        await session.unload()
        assert len(await session.journal.log.checkpoints()) <= 7
        batches_read.clear()
        near = await SmoothedRows.of(session).page(1900, 999)
        assert min(batches_read).rows > 1000
        whole = await SmoothedRows.of(session).page(0, 9999)
        for item, right in zip(near.items, whole.items[1900:], strict=True):
            assert json.loads(item)["mean"] == pytest.approx(json.loads(right)["mean"])


async def test_refused_rows_keep_their_places_and_outlast_a_restart(tmp_path):
    async with serving(tmp_path, ONE) as service:
        await feed(await service.sessions.get(KEY), [fix(1), fix(0), fix(2), "junk", fix(3)])
    async with serving(tmp_path) as service:
        refusals = (await service.sessions.get(KEY)).refusals
        assert (refusals.count, [item["after"] for item in refusals.items]) == (2, [1, 2])
