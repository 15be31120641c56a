import asyncio
import inspect
import itertools
import socket
import subprocess
import sys

import pytest

import nestrack_client as api
from nestrack_client import AsyncClient, AsyncSession, Client, Session
from tests.clients.python.walk import SMALL, WALK, essence, expected, walk


def test_a_session_is_created_listed_inspected_reset_and_deleted(client):
    session = client.create_session(WALK, **SMALL)
    estimate = session.update(t=5, z=1)
    assert session.states == ["x"]
    assert session.id in [item["id"] for item in client.sessions()]
    assert client.session(session.id).info()["latest"] == estimate
    assert session.forecast(4)["t"] == 9
    assert len(session.particles(7)["x"]) == 7
    session.reset()
    assert session.update(t=0).index == 2
    session.delete()
    for call in (session.info, session.update, lambda: next(session.watch(0))):
        with pytest.raises(api.NotFoundError):
            call()


def test_an_imported_snapshot_goes_on_as_the_original_would(client):
    rows = walk(20)
    original = client.create_session(WALK, **SMALL)
    original.send(rows[:10])
    copy = client.import_snapshot(original.snapshot(), durable=False)
    assert essence(copy.send(rows[10:])) == expected(rows)[10:]
    assert copy.info()["durable"] is False


def test_history_is_followed_across_pages_and_watched_from_an_index(client):
    session = client.create_session(WALK, **SMALL)
    replies = session.send(walk(1100))
    assert list(session.estimates(after=20)) == replies[20:]
    assert list(itertools.islice(session.watch(after=1090), 10)) == replies[1090:]
    from_now = session.watch()
    assert session.update(z=1) == next(from_now)


def test_a_file_is_uploaded_and_its_remarks_are_heard(client, tmp_path):
    (tmp_path / "log.csv").write_text("ms;height;note\n0;0,5;a\n500;1,5;b\n")
    session = client.create_session(WALK, **SMALL)
    with pytest.warns(api.NestrackWarning, match="ignoring the column 'note'"):
        replies = session.upload(
            tmp_path / "log.csv", columns={"t": "ms", "z": "height"}, time_unit="ms"
        )
    assert essence(replies) == expected(
        [{"t": 0, "values": {"z": 0.5}}, {"t": 0.5, "values": {"z": 1.5}}]
    )
    with pytest.raises(api.InvalidError, match="no column matches"):
        session.upload(b"a,b\n1,2\n")


def test_models_and_the_servers_state_can_be_asked_for(client):
    assert "growth" in [model["name"] for model in client.models()]
    assert client.simulate(client.model("growth"), 3, seed=2) == client.simulate(
        "growth", 3, seed=2
    )
    assert client.check_model(WALK)["states"] == ["x"]
    assert client.health() == {"status": "ok"}
    assert "# TYPE nestrack_" in client.metrics()


def test_errors_are_typed(client):
    with pytest.raises(api.ModelError) as caught:
        client.create_session(WALK | {"transition": {"x": "x + speed"}})
    error = caught.value
    assert (error.equation, error.position, error.text) == ("transition.x", 4, "x + speed")
    taken = client.create_session(WALK).id
    for kind, call in [
        (api.ConflictError, lambda: client.create_session(WALK, id=taken)),
        (api.InvalidError, lambda: client.create_session(WALK, partciles=3)),
        (api.InvalidError, lambda: client.import_snapshot(b"not a snapshot")),
        (api.InvalidError, lambda: Client("ftp://127.0.0.1")),
        (api.LimitError, lambda: client.session(taken).forecast(1e300)),
        (api.NotFoundError, lambda: client.model("nothing")),
    ]:
        with pytest.raises(kind):
            call()


@pytest.mark.parametrize("name", ["", "..", "a/b", "a?b", "a#b", "é"])
def test_an_odd_id_stays_an_id(client, name):
    with pytest.raises(api.NotFoundError):
        client.session(name)


def test_an_address_with_no_server_says_so():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        client = Client(f"127.0.0.1:{reserved.getsockname()[1]}", retry_for=0.1)
        with client, pytest.raises(api.UnavailableError, match="is `nestrack serve` running"):
            client.create_session(WALK)


def test_the_async_client_gives_the_same_replies(open_server):
    rows = walk(900)

    async def sensor():
        for row in rows[400:800]:
            await asyncio.sleep(0)
            yield row

    async def main():
        async with AsyncClient(open_server.url) as client:
            session = await client.create_session(WALK, **SMALL)
            replies = await asyncio.gather(*map(session.update, rows[:10]))
            replies += await session.send(rows[10:400])
            replies += [reply async for reply in session.stream(sensor())]
            replies += [reply async for reply in session.stream(rows[800:])]
            assert [estimate async for estimate in session.estimates()] == replies
            assert await anext(session.watch(after=5)) == replies[5]
            with pytest.raises(api.RowError, match="before"):
                await anext(session.stream(rows))
        return replies

    assert essence(asyncio.run(main())) == expected(rows)


def test_an_async_stream_answers_a_row_before_its_source_has_the_next(open_server):
    async def main():
        answered = asyncio.Queue()

        async def sensor():
            for row in walk(3):
                yield row
                await answered.get()
            raise OSError("unplugged")

        async with AsyncClient(open_server.url) as client:
            async for reply in (await client.create_session(WALK, **SMALL)).stream(sensor()):
                answered.put_nowait(reply)

    with pytest.raises(OSError, match="unplugged"):
        asyncio.run(main())


@pytest.mark.parametrize(("blocking", "other"), [(Client, AsyncClient), (Session, AsyncSession)])
def test_both_clients_have_the_same_methods(blocking, other):
    def methods(kind):
        return {
            name: [
                (p.name, p.kind, p.default) for p in inspect.signature(method).parameters.values()
            ]
            for name, method in vars(kind).items()
            if not name.startswith("_")
        }

    assert methods(blocking) == methods(other)


def test_the_client_imports_nothing_heavy():
    heavy = "{'nestrack', 'nestrack_server', 'numba', 'numpy', 'pandas', 'pydantic'}"
    check = f"import sys, nestrack_client; sys.exit(sorted({heavy} & set(sys.modules)) or None)"
    subprocess.run([sys.executable, "-c", check], check=True)
