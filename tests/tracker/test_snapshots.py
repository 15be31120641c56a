"""A restored tracker goes on bit for bit, and no bytes can make a broken one."""

import contextlib
import json
import random
import struct
import zlib

import pytest

from nestrack import RowError, SnapshotError, Tracker, simulate

LEARN = {"params": {"sensor_sd": [0.01, 100]}}
SMALL = {"outer": 12, "inner": 6}
SETTINGS = {
    "bootstrap": {"filter": {"particles": 80}, "tuning": LEARN | {"proposal": "guided"}},
    "dpf": {"filter": {"kind": "dpf", "proposal": "gaussian", **SMALL}, "tuning": LEARN},
    "la-dpf": {"filter": SMALL, "tuning": LEARN | {"cost": "mse"}, "covariance": True},
    "hedge": {
        "filter": SMALL | {"candidate_inner": 3},
        "ordering": {"policy": "hedge", "reward": "prediction"},
    },
    "ea-rbpf": {"filter": {"kind": "ea-rbpf", **SMALL}},
    "rbpf": {
        "filter": {"kind": "rbpf", "outer": 20},
        "ordering": {"splits": [["x"]]},
        "tuning": LEARN,
    },
    "mpf": {"filter": {"kind": "mpf", "particles": 50}, "tuning": LEARN},
    "kalman": {"filter": {"kind": "kalman"}, "tuning": LEARN},
}


def eventful():
    """Return rows with missing channels, late rows, an outlier and a jump."""
    rows = list(simulate("constant-velocity", 60, seed=1))
    for number, row in enumerate(rows):
        row["values"]["zx"] += 300 * (number >= 35) + 1e4 * (number == 12)
        if number % 7 == 3:
            del row["values"]["zy"]
    for number in (8, 22, 41):
        rows[number], rows[number + 1] = rows[number + 1], rows[number]
    return [row | {"seq": number, "source": "a"} for number, row in enumerate(rows)]


def make(name):
    return Tracker("constant-velocity", seed=1, late=3, **SETTINGS[name])


@pytest.mark.parametrize("name", SETTINGS)
def test_restoring_at_any_row_changes_no_reply(name):
    unbroken, broken = make(name), make(name)
    for number, row in enumerate(eventful()):
        if number % 3 == 0:
            broken = Tracker.restore(broken.snapshot())
            assert broken.latest == unbroken.latest
        assert broken.update(row) == unbroken.update(row)
    assert broken.snapshot() == unbroken.snapshot()
    assert Tracker.restore(broken.snapshot()).update(row) == unbroken.latest


@pytest.mark.parametrize("seed", range(6))
def test_whatever_the_stream_every_snapshot_restores(seed):
    rng = random.Random(seed)
    settings = SETTINGS[rng.choice(["bootstrap", "la-dpf", "ea-rbpf", "kalman"])]
    tracker, t = Tracker("constant-velocity", seed=seed, late=1e6, **settings), 0.0
    for number in range(130):
        t += rng.choice([0, 1e-9, 1, 1, 1, 50])
        size = rng.choice([1] * 20 + [30, 1e9, 1e300])
        values = {name: rng.gauss(0, size) for name in ("zx", "zy") if rng.random() < 0.8}
        row = {"t": t - rng.choice([0, 0, 0, 0.5, 4, 20]), "values": values}
        twin = Tracker.restore(tracker.snapshot()) if number % 5 == 0 else None
        reply = tracker.update(row)
        json.dumps(reply, allow_nan=False)
        assert twin is None or twin.update(row) == reply


def test_a_restored_angle_and_held_input_go_on_alike():
    rows = list(simulate("wheeled-robot", 30, seed=1))
    tracker = Tracker("wheeled-robot", seed=1, filter=SMALL)
    for row in rows[:15]:
        tracker.update(row)
    twin = Tracker.restore(tracker.snapshot())
    assert [twin.update(row) for row in rows[15:]] == [tracker.update(row) for row in rows[15:]]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a Nestrack snapshot"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[:99] + b"?" + data[100:], "damaged"),
        (lambda data: data[:8] + b"\x63" + data[9:], "format 99"),
    ],
)
def test_damage_is_named(damage, cause):
    with pytest.raises(SnapshotError, match=cause):
        Tracker.restore(damage(make("bootstrap").snapshot()))


def places(tree):
    for key in tree.keys() if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


@pytest.mark.parametrize("name", ["la-dpf", "hedge", "bootstrap"])
def test_an_edited_snapshot_is_refused_or_works(name):
    tracker, rows, rng = make(name), eventful(), random.Random(1)
    for row in rows[:20]:
        tracker.update(row)
    data = tracker.snapshot()
    end = 24 + struct.unpack_from("<Q", data, 16)[0]
    odd = [None, -1, 0, 1, 3, 10**9, 1e308, -1e308, 0.5, "x", [], {}, True, [[1]]]
    refused = 0
    for _ in range(60):
        header = json.loads(data[24:end])
        parent, key = rng.choice([*places(header["engine"]), *places(header["shapes"])])
        parent[key] = rng.choice(odd)
        text = json.dumps(header).encode()
        body = struct.pack("<Q", len(text)) + text + data[end:]
        try:
            edited = Tracker.restore(data[:12] + struct.pack("<I", zlib.crc32(body)) + body)
        except SnapshotError:
            refused += 1
            continue
        for row in rows[20:27]:
            with contextlib.suppress(RowError):
                json.dumps(edited.update(row), allow_nan=False)
    assert 10 < refused < 55
