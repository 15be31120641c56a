"""Long work holds up nobody else, and stops when it is no longer wanted."""

import asyncio
import json
import threading
import time

import numpy as np
import pytest

from nestrack import Tracker
from nestrack.kernels.core import interrupts
from nestrack_server.common.errors import Malformed, NotFound
from nestrack_server.common.wire import loads_large
from tests.server.live.test_history import ONE, feed, fix, serving, until

pytestmark = pytest.mark.anyio
SWINGING = {
    "model": {
        "initial": {"x": "normal(1, 0.1)", "v": "normal(0, 0.1)"},
        "rates": {"x": "v", "v": "-sin(x)"},
        "observe": {"zx": "normal(x, 1)"},
    },
    "filter": {"kind": "bootstrap", "particles": 50},
}


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def endless(monkeypatch):
    """Once `on`, a step of the rates lasts until it is interrupted. It lists the busy threads."""
    check, busy = interrupts.check, []

    def stall():
        if stall.on and threading.current_thread() is not threading.main_thread():
            busy.append(threading.current_thread())
            try:
                while stall.on:
                    check()
                    time.sleep(0.01)
            finally:
                busy.remove(threading.current_thread())

    stall.on, stall.busy = False, busy
    monkeypatch.setattr(interrupts, "check", stall)
    yield stall
    stall.on = False


@pytest.mark.parametrize("work", ["rows", "forecasts"])
async def test_long_jobs_leave_room_for_others_and_stop_when_unwanted(tmp_path, endless, work):
    async def are_busy(count):
        return len(endless.busy) == count

    async with serving(tmp_path, threads=2) as service:
        registry, jobs, keys = service.sessions, [], [("local", f"heavy{n}") for n in range(5)]
        for key in keys:
            await registry.create(*key, Tracker.from_settings(SWINGING), True)
            await feed(await registry.get(key), [fix(n / 100) for n in range(60)], 1)
        endless.on = True
        for key in keys:
            session = await registry.get(key)
            job = (
                feed(session, [fix(99)]) if work == "rows" else session.use(lambda x: x.forecast(9))
            )
            jobs.append(asyncio.create_task(job))
        await until(lambda: are_busy(5))
        small = Tracker.from_settings(ONE | {"filter": {"kind": "auto"}})
        await service.pools.chores.run(small.snapshot)
        if work == "rows":
            await asyncio.gather(*map(registry.delete, keys))
            assert all(
                type(x) is NotFound for x in await asyncio.gather(*jobs, return_exceptions=True)
            )
        for job in jobs:
            job.cancel()
        await until(lambda: are_busy(0))
        endless.on = False
        if work == "forecasts":
            assert (await feed(session, [fix(1)]))[0]["index"] == 61


def test_a_large_table_is_read_as_an_array_and_a_faulty_one_is_left_to_the_model():
    values = np.arange(300_000).reshape(600, 500) / 8
    table = {"axes": [], "values": values.tolist()}
    assert np.array_equal(loads_large(json.dumps(table).encode())["values"], values)
    assert isinstance(loads_large(json.dumps(table).encode())["values"], np.ndarray)
    for last in ([1], [None] * 500, ["1"] * 500):
        table["values"][-1] = last
        assert loads_large(json.dumps(table).encode()) == table
    with pytest.raises(Malformed):
        loads_large(b'{"values": [1,')
