"""A session whose model changes: its checkpoints, its summary, and smoothing on either side."""

import json

import pytest

from nestrack import Tracker
from nestrack_server.live.member_history import Member
from nestrack_server.live.member_reruns import SmoothedMember
from nestrack_server.live.reruns import SmoothedRows
from tests.server.live.test_history import KEY, estimates, feed, serving

pytestmark = pytest.mark.anyio


def on_a_slope(slope, **more):
    curve = {"axes": [list(range(-2000, 2001))], "values": [slope * n for n in range(-2000, 2001)]}
    return {
        "tables": {"height": curve},
        "initial": {"x": "normal(0, 9)"} | dict.fromkeys(more, "normal(0, 1)"),
        "transition": {"x": "normal(x, 1)"} | more,
        "observe": {"y": "normal(height(x), 1)"},
    }


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.parametrize("fleet", [False, True])
@pytest.mark.parametrize("history", [0, 25])
async def test_each_model_keeps_its_tables_and_its_own_smoothing(tmp_path, fleet, history):
    models = [on_a_slope(1.0, a="normal(a, 1)"), on_a_slope(2.0, b="normal(b, 1)"), on_a_slope(3.0)]
    settings, key = {"model": models[0], "seed": 1, "filter": {"kind": "ukf"}}, {}
    alone, right = Tracker.from_settings(settings), []
    if fleet:
        settings, key = settings | {"fleet": {}}, {"key": "a"}
    tracker, replies = Tracker.from_settings(settings), []

    for number, model in enumerate(models):
        options = {"crash": True, "checkpoint_rows": 5, "history": history}
        async with serving(tmp_path, None if number else settings, **options) as service:
            session = await service.sessions.get(KEY)
            if number:
                await session.change({"configure": {"model": model}})
                tracker.configure(model=model)
                alone.configure(model=model)
            rows = [{"t": 20 * number + n, "values": {"y": n % 3}} for n in range(20)]
            replies += await feed(session, [row | key for row in rows], 5)
            assert replies[-20:] == [tracker.update(row | key) for row in rows]
            with alone.smoother() as smoother:
                alone.update_many(rows)
                right += smoother.estimates()

    async with serving(tmp_path, history=history) as service:
        summary = await service.sessions.summary(await service.store.get(*KEY))
        assert (summary.states, summary.all_states) == (["x"], ["x", "b", "a"])
        session = await service.sessions.get(KEY)
        assert await estimates(session) == replies[-history:]
        member = fleet and await session.use(lambda _: Member("a", *session.journal.heads.of("a")))
        for _ in range(2):
            items, after = [], 0
            while after is not None:
                if fleet:
                    page = await SmoothedMember.of(session).page(member, 60, after, 7)
                else:
                    page = await SmoothedRows.of(session).page(after, 7)
                items, after = [*items, *map(json.loads, page.items)], page.next
            for item, wanted in zip(items, right[-history:], strict=True):
                assert item["index"] == wanted["index"]
                assert item["mean"] == pytest.approx(wanted["mean"])
