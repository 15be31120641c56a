"""Which rows are filtered on the event loop, by a clock that the test moves."""

import asyncio
import threading

import pytest

from nestrack_server.live import shortcut
from nestrack_server.live.intake import Frame
from nestrack_server.live.pools import Pool

pytestmark = pytest.mark.anyio
CHEAP = 30e-6


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def on_loop(monkeypatch):
    """Return a function that filters a frame of a given cost, and says if the loop did it."""
    state = {"now": 0.0, "rows": 0}
    monkeypatch.setattr(shortcut, "_clock", lambda: state["now"])
    monkeypatch.setattr(shortcut, "is_warm", lambda: True)
    chooser, pool = shortcut.Shortcut(lambda: state["rows"]), Pool("test", 1)

    async def run(cost, rows=1, accepted=True):
        def work():
            state["now"] += cost * rows
            state["thread"] = threading.current_thread()
            frame = Frame([{}] * rows, 0, None)
            frame.accepted = [(b"", b"")] * rows * accepted
            return [frame]

        state["rows"], done = rows, asyncio.Event()
        chooser.submit(work, pool, lambda frames, error: done.set())
        await done.wait()
        return state["thread"] is threading.current_thread()

    return run


async def test_cheap_rows_earn_the_shortcut_but_a_long_frame_of_them_does_not_take_it(on_loop):
    places = [await on_loop(CHEAP) for _ in range(50)]
    assert not places[0] and all(places[30:])
    assert not await on_loop(CHEAP, rows=1000)
    assert await on_loop(CHEAP, rows=5)


async def test_no_row_takes_it_while_a_kernel_may_yet_need_compiling(on_loop, monkeypatch):
    monkeypatch.setattr(shortcut, "is_warm", lambda: False)
    assert not any([await on_loop(CHEAP) for _ in range(50)])


async def test_repeats_do_not_earn_it(on_loop):
    assert not any([await on_loop(CHEAP, accepted=False) for _ in range(200)])


async def test_a_filter_that_turns_dearer_leaves_the_loop_and_comes_back(on_loop):
    await on_loop(CHEAP, rows=100)
    assert [await on_loop(0.002) for _ in range(3)] == [True, False, False]
    assert [await on_loop(CHEAP) for _ in range(30)][-1]


async def test_rare_long_rows_stall_the_loop_only_once(on_loop):
    stalls = 0
    for _ in range(5):
        await on_loop(CHEAP, rows=500)
        stalls += await on_loop(1.0)
    assert stalls == 1
