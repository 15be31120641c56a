"""Reading a session back, and changing its settings."""

import asyncio

import pytest

from nestrack_client import AsyncClient, InvalidError, to_frame

CONSTANT = {
    "params": {"r": 1},
    "initial": {"x": "normal(0, 1)"},
    "transition": {"x": "x"},
    "observe": {"y": "normal(x, r)"},
}


def test_a_session_is_read_back_smoothed_diagnosed_and_changed(client):
    session = client.create_session(model=CONSTANT)
    session.send([*({"t": t, "y": 4} for t in range(1500)), {"t": 0}], strict=False)
    assert [row["values"] for row in session.observations()] == [{"y": 4}] * 1500
    frame = to_frame(session.smoothed(after=100))
    assert list(frame) == ["t", "x", "x_std"]
    assert list(frame.x) == pytest.approx([4 * 1500 / 1501] * 1400)
    assert next(session.innovations(1))["innovations"]["y"]["predicted"] == pytest.approx(2)
    assert "Lower the sd of y (r)" in " ".join(session.diagnostics()["advice"])
    assert session.refused()["count"] == 1
    assert session.configure(params={"r": 0.1})["params"] == {"r": 0.1}
    with pytest.raises(InvalidError, match="seed can't change"):
        session.configure(seed=1)


def test_the_same_with_asyncio(open_server):
    async def main():
        async with AsyncClient(open_server.url) as client:
            session = await client.create_session(model=CONSTANT)
            await session.configure(params={"r": 2})
            await session.send([{"y": 3}, {"y": 3}])
            return [item["mean"]["x"] async for item in session.smoothed()]

    assert asyncio.run(main()) == pytest.approx([1, 1])
